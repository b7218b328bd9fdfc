"""The measures that the paper compares with aLDG. A new one is one file and one line here."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._typing import Array
from .correlation import pearson, spearman
from .dcor import dcor
from .hhg import hhg
from .hoeffding import hoeffding
from .hsic import hsic
from .kendall import kendall
from .mic import mic
from .mrank import mrank
from .taustar import taustar


@dataclass(frozen=True)
class Measure:
    """`score(values, first, second)` takes genes x cells, none constant, and pairs of rows.

    An adjustable measure takes the bounds of the strata as well.
    """

    label: str
    score: Callable[..., Array]
    nanoseconds: Callable[[int], float]  # a pair, on one core, by the number of cells
    signed: bool = False
    adjustable: bool = False
    fewest_cells: int = 2
    gene_cost: float = 0.0  # of preparing a gene, in pairs


MEASURES = {
    "pearson": Measure("Pearson", pearson, lambda n: 0.2 * n, signed=True, adjustable=True),
    "spearman": Measure("Spearman", spearman, lambda n: 0.2 * n, signed=True, adjustable=True, gene_cost=300),
    "kendall": Measure("Kendall", kendall, lambda n: 8 * n**1.15, signed=True, gene_cost=3),
    "taustar": Measure("tau*", taustar, lambda n: 2 * n**2, fewest_cells=4),
    "dcor": Measure("dCor", dcor, lambda n: 15 * n**1.15, gene_cost=3),
    "hsic": Measure("HSIC", hsic, lambda n: 0.15 * n**2, gene_cost=80),
    "hoeffding": Measure("Hoeffding", hoeffding, lambda n: 12 * n**1.15, fewest_cells=5, gene_cost=3),
    "hhg": Measure("HHG", hhg, lambda n: 25 * n**2, fewest_cells=4),
    "mic": Measure("MIC", mic, lambda n: 150 * n**1.6, fewest_cells=4),
    "mrank": Measure("MRank", mrank, lambda n: 30 * n**1.15, fewest_cells=5, gene_cost=3),
}
