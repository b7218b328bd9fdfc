"""Compiled code: windows, joint counts and their reductions. See docs/contributing.md."""
