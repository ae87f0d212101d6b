"""A trained system on new speech."""
