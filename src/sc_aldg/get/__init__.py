"""Read the results that the tools stored in an AnnData, as tables and graphs."""

from ._cell_network import cell_network
from ._checks import checks
from ._differential import differential_edges, differential_genes, differential_test, untested_genes
from ._differential_modules import differential_modules
from ._dynamic import dynamic_edges, dynamic_graph, dynamic_summary
from ._edge_curves import edge_curves, edge_stretch
from ._edges import edges
from ._foreign_genes import foreign_genes
from ._graph import graph, targets
from ._matrix import matrix
from ._module_cells import module_cells
from ._module_summary import module_summary, module_terms
from ._modules import module_preservation, modules
from ._network import network

__all__ = [
    "cell_network",
    "checks",
    "differential_edges",
    "differential_genes",
    "differential_modules",
    "differential_test",
    "dynamic_edges",
    "dynamic_graph",
    "dynamic_summary",
    "edge_curves",
    "edge_stretch",
    "edges",
    "foreign_genes",
    "graph",
    "matrix",
    "module_cells",
    "module_preservation",
    "module_summary",
    "module_terms",
    "modules",
    "network",
    "targets",
    "untested_genes",
]
