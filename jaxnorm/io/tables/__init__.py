"""Collections of utterances by key: archives, scp lists, folders and data directories."""
