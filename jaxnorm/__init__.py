"""Feature normalization and speaker adaptation for speech, in JAX."""
