"""Kernels of the tests between conditions."""
