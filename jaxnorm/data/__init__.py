"""Corpora, noise, synthesis, batching and sharding."""
