"""The two methods that test each cell's window, aLDG and avgCSN, and the registry of all methods by name."""
