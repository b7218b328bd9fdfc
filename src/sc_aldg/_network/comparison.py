"""The differential test of one group on the network's terms."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.thinning import depth_ratio, depths_differ, kept_shares, thin_genes
from .._designs.comparison import TIE, Comparison, Question
from .._designs.design import Design
from .._designs.sled import QUICK, Leader, sparse_leader
from .._engine.expression import Expression
from .._engine.runner import Job, Runner
from .._engine.seeds import gene_seeds
from .._messages import warn
from .._typing import Array
from .adjustment import Adjustment
from .changes import Weighing, find_changes, product_variance
from .group import NetworkGroup
from .unit_terms import Side, unit_terms

BATCHES = 32  # that stand in for samples where cells are permuted
_FEWEST_BATCHES = 4


def _batches(is_case: Array, rng: np.random.Generator) -> Design:
    """Deal each condition's cells into batches of one size. Swapping those is as valid as swapping cells."""
    n_case = int(np.clip(round(BATCHES * is_case.mean()), _FEWEST_BATCHES, BATCHES - _FEWEST_BATCHES))
    batch = np.zeros(len(is_case), int)
    batch[is_case] = rng.permutation(is_case.sum()) % n_case
    batch[~is_case] = n_case + rng.permutation((~is_case).sum()) % (BATCHES - n_case)
    return replace(Design.of_samples(is_case, batch, None), by_sample=False)


def compare_networks(
    group: NetworkGroup,
    names: Array,
    match_depth: bool,
    min_detected: int | str,
    design: Design,
    question: Question,
    runner: Runner,
) -> Comparison:
    """The products of features are summed once for each unit, and a labelling only weighs those sums anew."""
    is_case = design.is_case[design.unit_of_cell]
    if not design.by_sample:
        design = _batches(is_case, question.generator("batches"))
    facts = {"depth_ratio": np.nan, "depth_matched": False}
    if (size := group.measured.size) is not None:
        facts["depth_ratio"] = depth_ratio(size, is_case)
        if match_depth and depths_differ(size, is_case):
            if group.measured.are_counts:
                kept = kept_shares(size, is_case)
                counts = thin_genes(group.measured.values, kept, gene_seeds(question.seed, names))
                group = replace(group, measured=group.measured._replace(values=counts, size=size * kept))
                facts["depth_matched"] = True
            else:
                warn(
                    "Sequencing depth differs between the conditions, which can look like a change of network: "
                    f'{question.group} ({facts["depth_ratio"]:.2f}). Keep the counts in `layers["counts"]`.'
                )
    tested = Expression(group.values).varying()
    # A gene that is too rare on one side is left out, or the smaller side would seem to lose its edges
    for cells in (is_case, ~is_case) if min_detected else ():
        tested &= Expression(group.values[cells]).scorable(min_detected)
    question, n_genes = question.among(tested), int(tested.sum())
    relabellings = design.others(question.n_perms, question.generator("labels"))
    sides = _sides(group.values[:, tested], group.measured.size, group.covariates, design)
    terms = unit_terms(sides, len(design.block), question.anchors, runner.part(0.3))
    weighing = Weighing(terms, design)
    # Without the scatter, a programme that swings between donors would drown a change that they all share
    spread = np.sqrt((product_variance(terms) + weighing.scatter(terms.sums)) / 2)

    def job(number: int, is_case: Array) -> Job:
        contrast = weighing.contrast(is_case)
        # Lopsided labellings are noisier, and must not look larger for that
        contrast = (contrast / np.sqrt(weighing.sampling_variance(contrast))).astype(np.float32)
        z = np.tensordot(contrast, terms.sums, 1) / spread
        return Job((z, terms.first, terms.second, n_genes, question.sparsity), number, 1 / (len(relabellings) + 1))

    jobs = (job(*item) for item in enumerate([design.is_case, *relabellings]))
    leaders = dict(runner.part(0.7).run(_leader, jobs))
    reached = sum(leader.statistic >= leaders[0].statistic * TIE for leader in leaders.values())
    changes = find_changes(terms, design)._asdict()
    for label in ("change", "shape"):
        changes[label] = changes[label].astype(np.int8) + 1
    matrices = {name: _square(values, terms.first, terms.second, n_genes) for name, values in changes.items()}
    n_cells = [len(side.units) for side in sides]
    return Comparison(tested, matrices, leaders[0], reached / len(leaders), len(relabellings), n_cells, facts)


def _sides(values: sparse.csc_matrix, size: Array | None, covariates: pd.DataFrame, design: Design) -> list[Side]:
    """The case and the reference."""
    if design.by_sample:  # a shift between samples is no edge
        covariates = covariates.assign(**{"/unit": pd.Categorical(design.unit_of_cell)})
    values, by_unit = values.tocsr(), np.argsort(design.unit_of_cell, kind="stable")
    is_case = design.is_case[design.unit_of_cell[by_unit]]
    sides = []
    for cells in (by_unit[is_case], by_unit[~is_case]):
        adjustment = Adjustment.of(len(cells), None if size is None else size[cells], covariates.iloc[cells])
        sides.append(Side(values[cells].tocsc(), adjustment, design.unit_of_cell[cells]))
    return sides


def _leader(z: Array, first: Array, second: Array, n_genes: int, sparsity: float) -> Leader:
    leaders = (sparse_leader(_square(channel.astype(float), first, second, n_genes), sparsity, QUICK) for channel in z)
    return max(leaders, key=lambda leader: leader.statistic)


def _square(values: Array, first: Array, second: Array, n_genes: int) -> Array:
    matrix = np.zeros((n_genes, n_genes), values.dtype)
    matrix[first, second] = matrix[second, first] = values
    return matrix
