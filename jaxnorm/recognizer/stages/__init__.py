"""Training stages. Each is a table of a recipe, whose `run` takes one `Fit` to the next."""
