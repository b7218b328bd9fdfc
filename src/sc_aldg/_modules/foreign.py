"""Mark the modules that look like another group's RNA.

Neighbouring cells, doublets and ambient RNA make a tight module of genes that are far higher in the group that they
came from.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array
from .module import Module

_FOREIGN_RATIO = 10  # how many times as high a module's hubs must be in another group
_JUDGING_HUBS = 10  # the module's best connected genes, which decide


class GroupRates(NamedTuple):
    """How high some genes are in every group, whether it was analysed or not."""

    groups: list[str]
    genes: Array  # increasing positions in `var`
    rates: Array  # groups x genes: the gene's share of the group's RNA


def mark_foreign(module: Module, source_of_gene: Array, group_rates: GroupRates) -> Module:
    """Return the module with `foreign_to` set, if half its hubs are foreign genes, or most are far higher elsewhere.

    `source_of_gene` has, for every gene of `var`, the name of its source in the module's group, or None.
    """
    hub_sources = pd.Series(source_of_gene[module.genes[:_JUDGING_HUBS]])
    if hub_sources.notna().mean() >= 0.5:
        return module._replace(foreign_to=hub_sources.value_counts().idxmax())

    # This rule needs no counts, and also sees a source that is only in a few of the group's cells
    hubs = np.searchsorted(group_rates.genes, module.genes[:_JUDGING_HUBS])
    hub_rates = group_rates.rates[:, hubs]
    in_own_group = hub_rates[group_rates.groups.index(module.group)]
    ratios = np.median(hub_rates / np.maximum(in_own_group, 1e-12), axis=1)  # by group
    if ratios.max() > _FOREIGN_RATIO:
        return module._replace(foreign_to=group_rates.groups[ratios.argmax()])
    return module
