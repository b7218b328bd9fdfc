"""Simulated data with a known truth. Nothing is downloaded."""

from ._planted import planted_modules

__all__ = ["planted_modules"]
