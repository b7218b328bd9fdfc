"""Simulated data with a known truth. Nothing is downloaded."""

from ._bivariate import RELATIONSHIPS, bivariate
from ._planted import planted_modules

__all__ = ["RELATIONSHIPS", "bivariate", "planted_modules"]
