"""From audio samples to cepstra and their temporal context."""
