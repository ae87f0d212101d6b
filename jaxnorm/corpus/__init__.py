"""Where speech comes from: data directories, noise and synthesis."""
