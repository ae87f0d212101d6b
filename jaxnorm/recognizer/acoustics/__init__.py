"""The acoustic model, and how it scores frames."""
