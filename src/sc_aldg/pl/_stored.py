"""What the plots read from a stored run, and the few numbers that they compute again from its cells."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._aldg.scores import score_matrix
from .._anndata.reopen import reopen_counts, reopen_groups
from .._anndata.store.edges import STRENGTH, has_network, require_network
from .._anndata.store.foreign import read_sources_of_genes
from .._anndata.store.modules import stored_modules
from .._anndata.store.record import Record
from .._messages import check_choice, listing
from .._network.all_pairs import PairMatrices, all_pairs
from .._network.discovery import SHAPES
from .._typing import Array, Labels

# The codes in a stored matrix of shapes. They start at 1, because 0 stands for no edge.
SHAPE_CODES = {shape: code for code, shape in enumerate(SHAPES, start=1)}


class NetworkUse(NamedTuple):
    """What a plot takes from the network. For the rest, it uses the scores."""

    chooses_edges: bool  # the network decides which genes and pairs are drawn
    draws_strength: bool  # the numbers drawn are the strengths of its edges


def resolve_network_use(record: Record, network: bool | None, value: str | None = None) -> NetworkUse:
    """Return what a plot's arguments `network` and `value` ask for, and raise if the run does not have it."""
    if value is not None:
        check_choice("value", value, ("strength", "score"))
    if network or value == "strength":
        require_network(record)
    chooses_edges = has_network(record) if network is None else bool(network)
    draws_strength = chooses_edges if value is None else value == "strength"
    if not draws_strength:
        record.require_scores()
    return NetworkUse(chooses_edges, draws_strength)


def groups_with_edges(record: Record, groups: Labels | None) -> list[str]:
    """Return the groups asked for, or by default those that have an edge. Raise if none of them has one."""
    group_names = record.group_names(groups)
    with_edges = [group for group in group_names if record.matrix(group, STRENGTH).nnz]
    if not with_edges:
        raise ValueError(
            f"No edge is supported in {listing(group_names)}, so there is nothing to draw. Merge groups or raise "
            "`fdr`; some plots can show the raw scores with `network=False`."
        )
    return with_edges if groups is None else group_names


def signed_strengths(record: Record, group: str) -> sparse.csr_matrix:
    """Return the strengths of a group's edges, negative for falling ones, as genes x genes over all of `var`."""
    strength = record.matrix(group, STRENGTH)
    is_falling = record.matrix(group, "edge_shape") == SHAPE_CODES["falling"]
    return sparse.csr_matrix(strength - 2 * strength.multiply(is_falling))


def module_numbers(record: Record, group: str) -> Array | None:
    """Return the module number (0 for none) of each gene of `var`, or None if `tl.modules` has not run on the group."""
    modules = record.uns.get("modules")
    if modules is None or group not in modules["groups"]:
        return None
    return record.by_gene(modules["module_key"], group)


def is_foreign_gene(record: Record, group: str) -> Array:
    """Return a mask over `var` of the genes that are largely another group's RNA in this group."""
    return np.asarray(pd.notna(read_sources_of_genes(record, group)))


def foreign_modules(record: Record, group: str) -> dict[str, str]:
    """Return the name of each module that looks like another group's RNA, with the name of that group."""
    if module_numbers(record, group) is None:
        return {}
    return {module.name: module.foreign_to for module in stored_modules(record, group) if module.foreign_to}


def recompute_scores(record: Record, groups: list[str], genes: Array) -> list[Array]:
    """Return each group's score of every pair of `genes`, which are increasing positions in `var`."""
    return [score_matrix(group.expression, record.method) for group in reopen_groups(record, groups, genes)]


def recompute_network(record: Record, groups: list[str], genes: Array) -> list[PairMatrices]:
    """Return each group's strength and trend of every pair of `genes`, which are increasing positions in `var`."""
    return [all_pairs(group.network) for group in reopen_counts(record, reopen_groups(record, groups, genes))]
