"""Plots in the manner of ``sc.pl``.

Each returns None once it has shown its figure; with ``show=False``, the Axes of a single panel or else the Figure.
"""

from ._difference import difference
from ._differential_genes import differential_genes
from ._dynamic_edges import dynamic_edges
from ._edge_curves import edge_curves, edge_windows
from ._edges import edges
from ._foreign_genes import foreign_genes
from ._gene_pairs import gene_pairs
from ._heatmap import heatmap
from ._module_cells import module_cells
from ._modules import differential_modules, module_samples, modules
from ._network import network
from ._shapes import shapes
from ._threshold_curve import threshold_curve

__all__ = [
    "difference",
    "differential_genes",
    "differential_modules",
    "dynamic_edges",
    "edge_curves",
    "edge_windows",
    "edges",
    "foreign_genes",
    "gene_pairs",
    "heatmap",
    "module_cells",
    "module_samples",
    "modules",
    "network",
    "shapes",
    "threshold_curve",
]
