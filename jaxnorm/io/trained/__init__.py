"""What another toolkit has trained: its models, alignments and statistics."""
