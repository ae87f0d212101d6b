"""Sums over a fit's frames, on the device."""
