"""Recipes, sweeps, gradient checks and the report."""
