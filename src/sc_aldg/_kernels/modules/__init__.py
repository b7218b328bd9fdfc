"""Compiled code for programmes of a few cells: how surprising a count is, and the search for blocks."""
