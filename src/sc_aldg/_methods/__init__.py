"""The methods, one object each. A new one is one file, and one entry in `METHODS`."""

from .aldg import Aldg
from .avgcsn import AvgCsn
from .local import LocalMethod
from .measure import Measure
from .registry import METHODS, NETWORK, from_params, make_method

__all__ = ["METHODS", "NETWORK", "Aldg", "AvgCsn", "LocalMethod", "Measure", "from_params", "make_method"]
