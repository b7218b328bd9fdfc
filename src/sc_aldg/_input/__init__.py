"""The input gate: the one place that selects and checks cells, genes and values."""

from .cells import Group, obs_column, read_labels
from .genes import as_names, as_pairs, find_genes, gene_labels
from .selection import Selection, select

__all__ = [
    "Group",
    "Selection",
    "as_names",
    "as_pairs",
    "find_genes",
    "gene_labels",
    "obs_column",
    "read_labels",
    "select",
]
