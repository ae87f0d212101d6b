"""Recipes, sweeps, statistics and the report."""
