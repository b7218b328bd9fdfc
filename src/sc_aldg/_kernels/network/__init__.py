"""Kernels of the network's test: rank features and their products."""
