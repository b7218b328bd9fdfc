"""Tools that compute on an AnnData and store their results in it."""

from ._cell_networks import cell_networks
from ._coexpression import coexpression
from ._differential_coexpression import differential_coexpression
from ._differential_modules import differential_modules
from ._dynamic_coexpression import dynamic_coexpression
from ._edge_significance import edge_significance
from ._module_cells import module_cells
from ._modules import modules
from ._project_modules import project_modules
from ._rare_modules import rare_modules

__all__ = [
    "cell_networks",
    "coexpression",
    "differential_coexpression",
    "differential_modules",
    "dynamic_coexpression",
    "edge_significance",
    "module_cells",
    "modules",
    "project_modules",
    "rare_modules",
]
