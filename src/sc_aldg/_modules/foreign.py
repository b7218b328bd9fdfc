"""Mark the modules that look like another group's RNA.

Ambient RNA and doublets make a tight module of genes that are many times higher in the group that they came from.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .module import Module

_FOREIGN_RATIO = 10  # how many times as high a module's hubs must be in another group
_JUDGING_HUBS = 10  # the module's best connected genes, whose median ratio decides


class GroupRates(NamedTuple):
    """How high some genes are in every group, whether it was analysed or not."""

    groups: list[str]
    genes: Array  # increasing positions in `var`
    rates: Array  # groups x genes: the gene's share of the group's RNA


def mark_foreign(module: Module, group_rates: GroupRates) -> Module:
    """Return the module with `foreign_to` set to the group in which its hubs are highest, if they are far higher."""
    hubs = np.searchsorted(group_rates.genes, module.genes[:_JUDGING_HUBS])
    hub_rates = group_rates.rates[:, hubs]
    in_own_group = hub_rates[group_rates.groups.index(module.group)]
    ratios = np.median(hub_rates / np.maximum(in_own_group, 1e-12), axis=1)  # by group
    if ratios.max() > _FOREIGN_RATIO:
        return module._replace(foreign_to=group_rates.groups[ratios.argmax()])
    return module
