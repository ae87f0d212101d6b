"""Linear algebra, normal tails and the precision policy."""
