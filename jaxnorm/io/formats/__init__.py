"""The bytes of one matrix or one recording, in each format."""
