"""The methods, one object each. A new one is one file, and one entry in `METHODS`."""

from .aldg import Aldg
from .avgcsn import AvgCsn
from .local import LocalMethod
from .measure import Measure
from .registry import (
    METHODS,
    as_params,
    check_adjustable,
    from_params,
    make_comparing_method,
    make_local_method,
    make_method,
)

__all__ = [
    "METHODS",
    "Aldg",
    "AvgCsn",
    "LocalMethod",
    "Measure",
    "as_params",
    "check_adjustable",
    "from_params",
    "make_comparing_method",
    "make_local_method",
    "make_method",
]
