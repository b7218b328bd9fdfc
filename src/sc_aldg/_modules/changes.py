"""Each sample's two numbers for a module: how high its genes are, and how tightly they go together."""

import numpy as np
from scipy import sparse

from .._differential.design import Design
from .._differential.matching.network import Thinned, matched
from .._differential.on_network import sides_of
from .._network.features import cell_chunks, leading_features
from .._network.group import NetworkGroup
from .._run.runner import Runner
from .._typing import Array
from .cohesion import cell_cohesion


def activities(group: NetworkGroup, modules: list[Array], sample: Array) -> Array:
    """Samples x modules: log2 of the genes' mean rate, each relative to its own in all samples.

    Sums of counts do not depend on depth, as means of logarithms do. With no counts it is their standardised mean.
    """
    measured, n_cells = group.measured, len(sample)
    member = sparse.csr_matrix((np.ones(n_cells), (sample, np.arange(n_cells))))
    sums, size = (member @ measured.values).toarray(), np.ones(n_cells)
    if not measured.are_counts:
        mean = sums.sum(axis=0) / n_cells
        sd = np.sqrt(np.maximum(np.ravel(measured.values.power(2).mean(axis=0)) - mean**2, 1e-12))
        standard = (sums / (member @ size)[:, None] - mean) / sd
        return np.column_stack([standard[:, genes].mean(axis=1) for genes in modules])
    sizes = member @ (size if measured.size is None else measured.size)
    weights = 1 / (sums.sum(axis=0) + n_cells)  # so that genes count alike, but for those that are mostly noise
    columns = []
    for genes in modules:
        # Half a count keeps a sample with none finite
        observed = sums[:, genes] @ weights[genes] + 0.5 * weights[genes].mean()
        columns.append(np.log2(observed / sizes * sizes.sum() / observed.sum()))
    return np.column_stack(columns)


def sample_cohesions(
    group: NetworkGroup, modules: list[tuple[Array, bool]], design: Design, seeds: Array, runner: Runner
) -> Array:
    """Units x modules: the mean adjusted correlation of the genes, once depths and means are matched."""
    match = matched(group, design.cell_is_case, design.cell_block, seeds, depths=True, means=True)
    n_genes, n_units = len(seeds), len(design.block)
    members = [(genes[match.testable[genes]], int(is_trendless)) for genes, is_trendless in modules]
    sums, cells = np.zeros((n_units, len(modules))), np.zeros(n_units)
    for side in sides_of(match, np.arange(n_genes), group.covariates, design):
        blocks = side.blocks(np.arange(n_genes), runner.part(0.5))
        cells += (own := side.effective_cells(n_units))
        for chunk in cell_chunks(len(side.units)):
            features = leading_features(blocks, side.adjustment.basis, chunk)
            for at, (genes, degree) in enumerate(members):
                if len(genes) > 1:
                    sums[:, at] += np.bincount(side.units[chunk], cell_cohesion(features[degree, genes]), n_units)
        variances = np.concatenate([block.variances[:, 0] for block in blocks])
        for at, (genes, degree) in enumerate(members):
            if isinstance(side.values, Thinned) and len(genes) > 1 and not degree:
                sums[:, at] += (
                    own * side.values.missing_trend(variances, *genes[np.array(np.triu_indices(len(genes), 1))]).mean()
                )
    return np.where([len(genes) > 1 for genes, _ in members], sums / np.maximum(cells, 1e-9)[:, None], np.nan)
