from scipy import sparse

from .._aldg.scores import score_matrix
from .._anndata.read.values import read_groups
from .._anndata.reopen import revisit, revisited_networks
from .._anndata.store.edges import STRENGTH, has_network, require_network
from .._anndata.store.modules import stored_modules
from .._anndata.store.reader import Record
from .._messages import check_choice, listing
from .._network.all_pairs import PairMatrices, all_pairs
from .._network.discovery import FALLING
from .._typing import Array, Labels

VALUES = ("strength", "score")


def uses_network(record: Record, network: bool | None, value: str | None = None) -> tuple[bool, bool]:
    """Whether a plot chooses from the network, and whether it draws strengths."""
    if value is not None:
        check_choice("value", value, VALUES)
    if network or value == "strength":
        require_network(record)
    chooses = has_network(record) if network is None else bool(network)
    by_strength = chooses if value is None else value == "strength"
    if not by_strength:
        record.require_scores()
    return chooses, by_strength


def with_edges(record: Record, groups: Labels | None) -> list[str]:
    """The groups asked for, or by default those that have a supported edge; an error if none of them has."""
    names = record.group_names(groups)
    having = [name for name in names if record.matrix(name, STRENGTH).nnz]
    if not having:
        raise ValueError(
            f"No edge is supported in {listing(names)}, so there is nothing to draw. Merge groups or raise `fdr`; "
            "some plots can show the raw scores with `network=False`."
        )
    return having if groups is None else names


def signed_strengths(record: Record, group: str) -> sparse.csr_matrix:
    """Over all of `var`, negative for a falling edge."""
    strength = record.matrix(group, STRENGTH)
    return sparse.csr_matrix(strength - 2 * strength.multiply(record.matrix(group, "edge_shape") == FALLING + 1))


def module_numbers(record: Record, group: str) -> Array | None:
    """Over all of `var`, if `tl.modules` has run on the group."""
    part = record.uns.get("modules")
    return None if part is None or group not in part["groups"] else record.by_gene(part["module_key"], group)


def foreign_modules(record: Record, group: str) -> dict[str, str]:
    """The group that each such module looks like."""
    found = [] if module_numbers(record, group) is None else stored_modules(record, group)
    return {module.name: module.foreign_to for module in found if module.foreign_to}


def rescored(record: Record, groups: list[str], genes: Array) -> list[Array]:
    """Return each group's score of every pair of `genes`, which are increasing positions in `var`."""
    selection = revisit(record, genes, groups)
    scores = {group.name: score_matrix(expr, record.method) for group, expr in read_groups(selection)}
    return [scores[name] for name in groups]


def retested(record: Record, groups: list[str], genes: Array) -> list[PairMatrices]:
    """Return each group's strength and trend of every pair of `genes`, which are increasing positions in `var`."""
    selection = revisit(record, genes, groups)
    networks = zip(selection.kept, revisited_networks(record, selection), strict=True)
    matrices = {group.name: all_pairs(network) for group, network in networks}
    return [matrices[name] for name in groups]
