"""Steps before the tools, whose results they pick up."""

from ._informative_genes import informative_genes

__all__ = ["informative_genes"]
