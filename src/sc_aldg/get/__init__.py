"""Stored results as tables and graphs."""

from ._edges import edges
from ._matrix import matrix

__all__ = ["edges", "matrix"]
