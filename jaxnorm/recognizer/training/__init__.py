"""The steps that training stages share."""
