"""Our differential test of one group, on the terms of the network's test.

The products of the genes' features are summed once for each unit (`unit_terms`), and a labelling only weighs those sums
again (`weighing`). This file runs the steps and holds the global test; `changes` tests the single edges.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.adjustment import Adjustment
from .._counts.expression import Expression
from .._network.group import NetworkGroup
from .._run.cost import Cost
from .._run.runner import Job, Runner
from .._run.seeds import gene_seeds
from .._strata import make_strata
from .._typing import Array
from .changes import Changes, find_changes
from .comparison import TIE, Comparison, GroupSettings
from .design import Design
from .matching.network import Matched, Thinned, match_conditions
from .sled import QUICK, Leader, sparse_leader
from .strata import N_PSEUDO_SAMPLES, balanced_cells, deal_pseudo_samples, restrict_to_batches
from .unit_terms import Side, UnitTerms, unit_terms
from .weighing import Weighing, cautious_variance, combine_units, noise_imbalance, pooled_variance

_LEAST_RESIDUAL_SHARE = 0.1  # of the expected sum of squares, taken to be left once the difference is fitted

# Shares of the progress bar
_TERMS_SHARE = 0.4
_PERMUTATIONS_SHARE = 0.6

# For the estimate of a run's time on one core
_SECONDS_PER_PAIR_AND_CELL = 1.5e-9
_SECONDS_PER_ENTRY_AND_LABELLING = 4e-7  # an entry of the genes x genes matrix that sLED searches


def compare_networks(
    group: NetworkGroup,
    gene_names: Array,
    design: Design,
    settings: GroupSettings,
    runner: Runner,
    *,
    match_depth: bool,
    match_means: bool,
    min_detected: int | str,
) -> Comparison:
    """Return the test of whether a group's network differs between the conditions, or raise `Untestable`.

    `group` holds the cells of both conditions. `gene_names` seed the thinning and fix the order of the work, so that
    the result does not depend on the order in which the genes come.
    """
    group, design, strata = _make_comparable(group, design, settings)
    is_case = design.cell_is_case
    seeds = gene_seeds(settings.seed, gene_names)
    match = match_conditions(group, is_case, strata, seeds, depths=match_depth, means=match_means)

    is_tested = match.is_testable
    if min_detected:
        is_tested = is_tested & _is_detected_on_both_sides(group.values, is_case, min_detected)
    settings = settings.for_tested_genes(is_tested)

    # The search for the leading genes depends on their order, so the terms have the genes sorted by name
    genes = np.flatnonzero(is_tested)
    n_genes = len(genes)
    by_name = np.argsort(gene_names[genes])
    place_by_name = np.argsort(by_name)
    anchors = None if settings.anchors is None else place_by_name[settings.anchors]
    sides = split_conditions(match, genes[by_name], group.covariates, design)
    terms = unit_terms(sides, n_genes, design.n_units, anchors, runner.part(_TERMS_SHARE))

    leaders = _leaders_of_labellings(terms, n_genes, design, settings, runner.part(_PERMUTATIONS_SHARE))
    observed = leaders[0]
    reaches_observed = [leader.statistic >= observed.statistic * TIE for leader in leaders]
    changes = find_changes(terms, design)

    return Comparison(
        is_tested=is_tested,
        matrices=_change_matrices(changes, by_name[terms.first], by_name[terms.second], n_genes),
        leader=Leader(observed.value, observed.vector[place_by_name]),
        pval=float(np.mean(reaches_observed)),
        n_perms=len(leaders) - 1,
        smallest_pval=design.smallest_pvalue(settings.n_perms),
        n_case=int(is_case.sum()),
        n_reference=int((~is_case).sum()),
        log_fold_change=match.log_fold_change,
        depth_ratio=match.depth_ratio,
        depth_matched=match.depth_matched,
    )


def _make_comparable(
    group: NetworkGroup, design: Design, settings: GroupSettings
) -> tuple[NetworkGroup, Design, Array]:
    """Return the group cut to the cells that are used, the design to permute, and each cell's stratum for matching."""
    if design.by_sample:
        design, strata = restrict_to_batches(design, group.covariates)
    else:
        strata = design.cell_block

    cells = balanced_cells(design.cell_is_case, strata, settings.generator("strata"))
    if len(cells) < len(strata):
        group = group.subset_cells(cells)
        design = design.subset_cells(cells)
        strata = strata[cells]

    # Crossed with the blocks, so that paired samples are matched inside each pair
    strata = make_strata(pd.Categorical(strata), pd.Categorical(design.cell_block))
    if not design.by_sample:
        rng = settings.generator("batches")  # the word is part of the seed: another would change the results
        design = deal_pseudo_samples(design.cell_is_case, strata, rng)
    return group, design, strata


def _is_detected_on_both_sides(values: sparse.csc_matrix, is_case: Array, min_detected: int | str) -> Array:
    """Return which genes meet `min_detected` in each condition. Otherwise the smaller side would seem to lose edges."""
    in_case = Expression(values[is_case]).scorable(min_detected)
    in_reference = Expression(values[~is_case]).scorable(min_detected)
    return np.asarray(in_case & in_reference)


def split_conditions(match: Matched, genes: Array, covariates: pd.DataFrame, design: Design) -> list[Side]:
    """Return the case and then the reference, in these genes, each with its own adjustment for size and covariates."""
    if design.by_sample:  # a shift of two genes between samples is no edge
        # The slash keeps this name apart from the user's columns
        covariates = covariates.assign(**{"/unit": pd.Categorical(design.unit_of_cell)})
    cells_by_unit = np.argsort(design.unit_of_cell, kind="stable")
    is_case = design.cell_is_case[cells_by_unit]

    sides = []
    for side_number, cells in enumerate([cells_by_unit[is_case], cells_by_unit[~is_case]]):
        values = match.values[:, genes][cells, :]
        if isinstance(values, Thinned):  # the two sides must not share a gene's random draws
            values = replace(values, seeds=values.seeds ^ np.uint64(side_number))
        size = None if match.size is None else match.size[cells]
        adjustment = Adjustment.for_cells(len(cells), size, covariates.iloc[cells])
        sides.append(Side(values, adjustment, unit_of_cell=design.unit_of_cell[cells]))
    return sides


class _StandardisedDifferences:
    """Each pair's difference over its standard error, under any labelling. The global test searches these.

        z = difference / sqrt(sampling variance for products of variance 1 x (pooled variance + scatter) / 2)

    The pooled variance of a cell's product is sampling noise alone, and the scatter is that same variance as the
    differences between units show it. Without the scatter, a programme that swings between donors would drown a change
    that they all share. Without the first factor, lopsided labellings would look larger for being noisier.
    """

    def __init__(self, terms: UnitTerms, design: Design) -> None:
        """Compute all that is the same under every labelling."""
        self._terms = terms
        self._design = design
        self._weighing = Weighing(terms, design)
        self._pooled_variance = pooled_variance(terms)
        to_residuals = self._weighing.block_residuals()
        self._squares = self._weighing.sum_of_squares(to_residuals, terms.sums).astype(np.float32)
        self._expected_squares = self._weighing.expected_sum_of_squares(to_residuals)

    def observed(self) -> Array:
        """Return z under the real labelling, as channels x pairs. It pays two penalties that permutations do not."""
        terms = self._terms
        design = self._design

        # Where one condition is noisier, the real labelling's scatter rests on fewer samples than a permutation's,
        # so less of it is put down to the difference. That cannot happen inside pairs, and pseudo-samples are many.
        has_unpaired_samples = design.by_sample and np.bincount(design.block).max() > 2
        explained_share = 1 - noise_imbalance(terms, design) if has_unpaired_samples else 1.0
        z = self.under(design.is_case, explained_share)

        # A few cells of a small condition can make a large product, which no permutation weighs as heavily
        shrinkage = np.sqrt(self._pooled_variance / cautious_variance(terms, design))
        return np.asarray(z * shrinkage)

    def under(self, is_case: Array, explained_share: Array | float = 1.0) -> Array:
        """Return z under a labelling of the units, as channels x pairs.

        `explained_share` is how much of the difference's own sum of squares is taken out of the scatter.
        """
        coefficients = self._weighing.difference_coefficients(is_case)
        difference = combine_units(coefficients, self._terms.sums, np.float32)
        sampling_variance = self._weighing.sampling_variance(coefficients)
        information = self._weighing.information(is_case)

        # Fitting the difference takes information x difference^2 from the sum of squares inside blocks. The scatter is
        # what is left, over what would be left of sampling noise with variance 1.
        residual_squares = np.maximum(self._squares - information * difference**2 * explained_share, 0)
        expected_residual_squares = max(
            self._expected_squares - information * sampling_variance, _LEAST_RESIDUAL_SHARE * self._expected_squares
        )
        scatter = residual_squares / expected_residual_squares
        return np.asarray(difference / np.sqrt(sampling_variance * (self._pooled_variance + scatter) / 2))


def _leaders_of_labellings(
    terms: UnitTerms, n_genes: int, design: Design, settings: GroupSettings, runner: Runner
) -> list[Leader]:
    """Return sLED's result under the real labelling, followed by those under the null labellings."""
    null_labellings = design.null_labellings(settings.n_perms, settings.generator("labels"))
    differences = _StandardisedDifferences(terms, design)
    share_of_one = 1 / (len(null_labellings) + 1)

    def job(z: Array) -> Job:
        """Return the job that searches one labelling's differences."""
        return Job((z, terms.first, terms.second, n_genes, settings.sparsity), label=None, fraction=share_of_one)

    def jobs() -> Iterator[Job]:
        """Yield the jobs one at a time, since each holds a number for every pair."""
        yield job(differences.observed())
        for is_case in null_labellings:
            yield job(differences.under(is_case))

    return runner.in_order(_leader_of_channels, jobs())


def _leader_of_channels(z: Array, first: Array, second: Array, n_genes: int, sparsity: float) -> Leader:
    """Return sLED's result in the channel where its statistic is larger. `z` is channels x pairs."""
    leaders = []
    for channel in z:
        matrix = _symmetric_matrix(channel.astype(float), first, second, n_genes)
        leaders.append(sparse_leader(matrix, sparsity, QUICK))
    return max(leaders, key=lambda leader: leader.statistic)


def _change_matrices(changes: Changes, first: Array, second: Array, n_genes: int) -> dict[str, Array]:
    """Return each field of the changes as genes x genes. Labels count from 1 there, since 0 means no pair."""
    changes = changes._replace(change=changes.change.astype(np.int8) + 1, shape=changes.shape.astype(np.int8) + 1)
    return {name: _symmetric_matrix(values, first, second, n_genes) for name, values in changes._asdict().items()}


def _symmetric_matrix(values: Array, first: Array, second: Array, n_genes: int) -> Array:
    """Return genes x genes with each pair's value at (first, second) and at (second, first), and 0 elsewhere."""
    matrix = np.zeros((n_genes, n_genes), values.dtype)
    matrix[first, second] = values
    matrix[second, first] = values
    return matrix


def network_comparison_cost(design: Design, *, n_anchors: int, n_genes: int, n_labellings: float) -> Cost:
    """Return the rough cost of one group's test. Without anchors, `n_anchors` is the number of genes."""
    n_cells = len(design.unit_of_cell)
    n_units = design.n_units if design.by_sample else N_PSEUDO_SAMPLES

    # There are about anchors x (genes - anchors / 2) pairs
    summing_seconds = _SECONDS_PER_PAIR_AND_CELL * n_anchors * (n_genes - n_anchors / 2) * n_cells
    searching_seconds = n_labellings * _SECONDS_PER_ENTRY_AND_LABELLING * n_genes**2

    bytes_per_entry = 4 * n_units + 160  # the units' float32 sums, and the arrays of the edges' tests
    pair_bytes = bytes_per_entry * n_anchors * n_genes
    dense_bytes = 80 * n_genes**2  # about ten genes x genes matrices in float64
    stored_bytes = 48 * n_anchors * n_genes  # the sparse matrices of the result
    return Cost(summing_seconds + searching_seconds, pair_bytes + dense_bytes, stored_bytes)
