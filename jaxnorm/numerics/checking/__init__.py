"""Check a derivation against automatic differentiation, and explain a failure."""
