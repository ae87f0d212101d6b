"""One module for each method, with its steps, stages and passes. All are found by name."""
