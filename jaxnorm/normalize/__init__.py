"""Moment and CDF normalizers, and temporal smoothing."""
