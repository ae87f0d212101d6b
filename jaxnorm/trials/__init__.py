"""A whole experiment as pytrees and pure functions, from features to word errors."""
