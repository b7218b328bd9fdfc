"""The one place that knows the keys and the stored format, which docs/reference/storage.md describes."""

from .._modules.module import module_name
from .keys import CELL_NETWORKS, COEXPRESSION, DIFFERENTIAL
from .reader import Record, read, values_at
from .writer import Draft, of_pairs, over_var

__all__ = [
    "CELL_NETWORKS",
    "COEXPRESSION",
    "DIFFERENTIAL",
    "Draft",
    "Record",
    "module_name",
    "of_pairs",
    "over_var",
    "read",
    "values_at",
]
