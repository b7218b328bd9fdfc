"""Nonlinear and local gene co-expression, and cell-specific networks, for scanpy."""

from importlib.metadata import version

from . import datasets, get, stats, tl
from ._messages import AldgWarning

__version__ = version("sc_aldg")
__all__ = ["AldgWarning", "__version__", "datasets", "get", "stats", "tl"]
