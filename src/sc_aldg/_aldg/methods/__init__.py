"""aLDG and avgCSN, and the list of all methods."""
