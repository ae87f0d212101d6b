"""jaxnorm's own saved objects."""
