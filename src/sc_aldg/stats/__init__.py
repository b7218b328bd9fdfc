"""The methods on plain arrays."""

from ._independence import IndependenceResult, independence_test
from ._network import network
from ._pair import AldgResult, CsnResult, aldg, csn
from ._pairwise import dependence, pairwise
from ._sled import SledResult, sled
from ._strata import make_strata

__all__ = [
    "AldgResult",
    "CsnResult",
    "IndependenceResult",
    "SledResult",
    "aldg",
    "csn",
    "dependence",
    "independence_test",
    "make_strata",
    "network",
    "pairwise",
    "sled",
]
