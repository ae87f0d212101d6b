"""File formats. `tables/` opens a collection of utterances, and `formats/` decodes each one."""
