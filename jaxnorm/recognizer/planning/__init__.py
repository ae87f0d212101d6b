"""What a recipe may say, and what is known of a system before it is trained."""
