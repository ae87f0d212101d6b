"""Fixed shapes, and their spread over threads, devices and processes."""
