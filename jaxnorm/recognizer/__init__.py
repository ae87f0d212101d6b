"""Graphs, state tying, training stages, decoding passes and scoring."""
