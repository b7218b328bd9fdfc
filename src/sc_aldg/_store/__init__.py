"""The one place that knows the keys and the stored format, which docs/storage.md describes."""

from .keys import CELL_NETWORKS, COEXPRESSION, DIFFERENTIAL, SCORES
from .reader import Record, read, values_at
from .writer import Draft, output_of, over_var

__all__ = [
    "CELL_NETWORKS",
    "COEXPRESSION",
    "DIFFERENTIAL",
    "SCORES",
    "Draft",
    "Record",
    "output_of",
    "over_var",
    "read",
    "values_at",
]
