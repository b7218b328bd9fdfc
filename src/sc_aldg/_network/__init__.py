"""The network: which pairs of genes depend on each other beyond depth and covariates. See docs/reference/network.md."""

from .._counts.adjustment import Adjustment
from .discovery import SHAPES, Edges, find_edges
from .group import NetworkGroup

__all__ = ["SHAPES", "Adjustment", "Edges", "NetworkGroup", "find_edges"]
