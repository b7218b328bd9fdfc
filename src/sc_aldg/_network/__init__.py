"""The network: which pairs of genes depend on each other beyond depth and covariates. See docs/network.md."""

from .adjustment import Adjustment
from .discovery import SHAPES, Edges, find_edges

__all__ = ["SHAPES", "Adjustment", "Edges", "find_edges"]
