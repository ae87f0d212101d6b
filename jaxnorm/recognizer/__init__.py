"""A system, its training stages and its adaptation passes."""
