"""Kernels that recover counts and take covariates out of them."""
