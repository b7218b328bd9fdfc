"""Simulated data with a known truth. Nothing is downloaded."""

from ._bivariate import RELATIONSHIPS, bivariate
from ._planted import planted_modules
from ._tissue import tissue_section
from ._trajectory import trajectory

__all__ = ["RELATIONSHIPS", "bivariate", "planted_modules", "tissue_section", "trajectory"]
