"""From some speakers' audio to the features that a model sees."""
