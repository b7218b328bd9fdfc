"""From the matrices of an AnnData to plain arrays, a group at a time."""
