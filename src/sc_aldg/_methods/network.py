"""The network's terms, as a method of the differential test. The work is in `_network`, which reads whole genes."""

from typing import NoReturn

from .._engine.method import Kernel, Load, Method
from .._engine.tile import Tile
from .._typing import Array
from .measure import DENSE

ONLY_COMPARES = (
    'method="network" belongs to `tl.differential_coexpression`. To build a network, use `tl.coexpression` with its '
    "default method, or `stats.network`."
)


class NetworkTerms(Method):
    name = "network"
    label = "trend"
    signed = True
    adjustable = True
    compares_terms = True

    def pass_seconds(self, load: Load) -> dict[Kernel, float]:
        return {DENSE: 1e-9 * 1.5 * load.pairs * load.n_cells}

    def scores(self, tile: Tile, level: Array, shuffles: Array) -> NoReturn:
        raise ValueError(ONLY_COMPARES)
