"""What a plot shows when it is left to choose: the network's genes and edges, module by module."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from .._anndata.reopen import revisit_scored, revisited_networks
from .._anndata.store.edges import STRENGTH, has_network, require_network
from .._anndata.store.modules import stored_modules
from .._anndata.store.reader import Record
from .._anndata.threads import threads
from .._messages import check_choice, listing
from .._modules.module import module_name
from .._modules.on_network import Settings, connected_genes, network_modules
from .._network.discovery import FALLING
from .._run.runner import open_runner
from .._typing import Array, Labels
from ._figure import PALETTE, default_colours

VALUES = ("strength", "score")
SHAPE_COLOURS = {"rising": "#D55E00", "falling": "#0072B2", "non-monotone": "#009E73"}
_FIRST_SHARE = 5  # genes that a module gets before any gets more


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


def module_colours(names: list[str]) -> dict[str | None, Any]:
    """A module has the same colour in every plot."""
    numbers = {name: int(name[1:]) for name in names if name != module_name(0)}
    palette = [*PALETTE[:7], *default_colours(20)[3:], *default_colours(102)[5:]]
    return {name: palette[(number - 1) % len(palette)] for name, number in numbers.items()}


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


def gene_sets(record: Record, group: str) -> list[Array]:
    """A group's modules and then its other connected genes, each with its best connected first.

    Where `tl.modules` has not run, its modules are found now. They serve for order, and are not named.
    """
    signed = signed_strengths(record, group)
    number = module_numbers(record, group)
    linked = connected_genes(abs(signed))
    if number is None:
        number = np.zeros(signed.shape[0], int)
        with suppress(ValueError), open_runner(threads(None), None, "modules") as runner:  # the values may have changed
            selection = revisit_scored(record, [group])
            network = next(revisited_networks(record, selection))
            strength = record.matrix(group, STRENGTH)[selection.genes][:, selection.genes]
            modules = network_modules(network, strength, Settings(), runner, with_stability=False)
            number[selection.genes] = modules.number
    sets = [np.flatnonzero(number == each) for each in np.unique(number[number > 0])]
    sets = [genes[np.argsort(-_row_sums(signed[genes][:, genes]), kind="stable")] for genes in sets]
    rest = linked[number[linked] == 0]
    strongest = abs(signed[rest]).max(axis=1).toarray().ravel() if len(rest) else np.zeros(0)
    return [*sets, rest[np.argsort(-strongest, kind="stable")]]


def share_out(sets_by_group: list[list[Array]], count: int, first_share: int = _FIRST_SHARE) -> Array:
    """Up to `count` genes, set by set. Every group's largest module is served first, and genes of no module last."""
    in_order = [genes for sets in sets_by_group for genes in sets]
    tiers = [(tier, tier == len(sets) - 1) for sets in sets_by_group for tier in range(len(sets))]
    modules = sorted((number for number, (_, is_rest) in enumerate(tiers) if not is_rest), key=tiers.__getitem__)
    rests = [number for number, (_, is_rest) in enumerate(tiers) if is_rest]
    owner: dict[int, int] = {}  # each chosen gene's set

    def serve(number: int, places: slice) -> None:
        for gene in in_order[number][places].tolist():
            if len(owner) < count:
                owner.setdefault(gene, number)

    for numbers, share in ((modules, first_share), (rests, 0)):
        for number in numbers:
            serve(number, slice(share))
        for place in range(share, count):
            for number in numbers:
                serve(number, slice(place, place + 1))
    return np.array(
        [gene for number, genes in enumerate(in_order) for gene in genes.tolist() if owner.get(gene) == number], int
    )


def _row_sums(matrix: sparse.csr_matrix) -> Array:
    return np.asarray(abs(matrix).sum(axis=1)).ravel()
