"""Tools that compute on an AnnData and store their results in it."""

from ._coexpression import coexpression
from ._edge_significance import edge_significance

__all__ = ["coexpression", "edge_significance"]
