from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from .._anndata.reopen import revisit_scored, revisited_networks
from .._anndata.select.genes import as_names, find_genes
from .._anndata.store.edges import STRENGTH
from .._anndata.store.reader import Record
from .._anndata.threads import threads
from .._modules.on_network import Settings, connected_genes, network_modules
from .._run.runner import open_runner
from .._typing import Array
from ._stored import module_numbers, signed_strengths

_FIRST_SHARE = 5  # genes that a module gets before any gets more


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


def genes_to_draw(groups: list[tuple[Record, str]], genes: Any, gene_symbols: str | None) -> Array:
    """The genes asked for, or all that any of the groups scored."""
    record = groups[0][0]
    if genes is not None:
        return find_genes(record.adata, as_names(genes, "genes"), record.symbols(gene_symbols))
    scored = np.unique(np.concatenate([record.scored(name) for record, name in groups]))
    if not len(scored):
        raise ValueError("No gene was scored in these groups, so there is nothing to draw. Choose others.")
    return scored


def cluster_order(strength: Array) -> Array:
    """Average linkage, with strong pairs close."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    upper = np.sqrt(np.maximum(np.nan_to_num(strength[np.triu_indices(len(strength), 1)]), 0))
    if len(strength) < 3:
        return np.arange(len(strength))
    return np.asarray(leaves_list(linkage(upper.max() - upper, "average", optimal_ordering=len(strength) <= 200)))


def strongest_genes(strength: Array, count: int) -> Array:
    """The genes with the largest summed squares."""
    return np.sort(np.argsort(-np.nansum(strength**2, axis=1), kind="stable")[:count])
