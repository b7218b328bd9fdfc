"""Kernels of the paper's score: windows, joint counts and their reductions."""
