"""Steps before the tools, whose results they pick up."""

from ._foreign_genes import foreign_genes
from ._informative_genes import informative_genes

__all__ = ["foreign_genes", "informative_genes"]
