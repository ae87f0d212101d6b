"""The files in which jaxnorm saves what it has fitted: normalizers, transforms and systems."""
