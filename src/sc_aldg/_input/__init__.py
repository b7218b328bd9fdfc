"""The input gate: the one place that selects and checks cells, genes and values."""

from .budget import plan_run
from .cells import Group, obs_column, read_labels
from .genes import as_names, as_pairs, check_tables, find_genes, gene_labels
from .reading import read_groups, read_values
from .selection import Selection, restore, select
from .vetting import vetted_groups

__all__ = [
    "Group",
    "Selection",
    "as_names",
    "as_pairs",
    "check_tables",
    "find_genes",
    "gene_labels",
    "obs_column",
    "plan_run",
    "read_groups",
    "read_labels",
    "read_values",
    "restore",
    "select",
    "vetted_groups",
]
