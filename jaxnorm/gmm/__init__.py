"""Gaussian mixtures: densities, statistics and updates."""
