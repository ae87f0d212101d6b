"""Collections by key: archives, lists, folders and data directories."""
