"""Test whether a condition changes modules, with samples as the units.

Each sample gives two numbers for a module: its **activity**, which is how high the genes are, and its **cohesion**,
which is how tightly they go together. Each goes into a linear model. See "What changed" in docs/reference/modules.md.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._differential.design import Design
from .._differential.linear import fit_effect, fit_effects
from .._differential.matching.network import Thinned, match_conditions
from .._differential.on_network import split_conditions
from .._differential.unit_terms import Side
from .._fdr import benjamini_hochberg
from .._network.features import cell_chunks, leading_features
from .._network.group import NetworkGroup
from .._run.runner import Runner
from .._typing import Array
from .cohesion import cell_cohesion
from .module import Members

# The units of a difference
LOG2 = "log2 fold change"
STANDARD_DEVIATIONS = "standard deviations"
CORRELATION = "correlation"
SHARE = "share of cells"


class Measure(NamedTuple):
    """The activity, the cohesion or the share of called cells of some modules."""

    values: Array  # samples x modules; NaN where a sample cannot tell
    unit: str


class SampleModel(NamedTuple):
    """What the linear model knows of each sample."""

    effect: Array  # 1 for a case and 0 for the reference, or the value of a numeric trait
    nuisance: pd.DataFrame  # the covariates and the pairs
    n_cells: Array


class ModuleChanges(NamedTuple):
    """The tests of some modules, and the numbers that they rest on."""

    tests: pd.DataFrame  # a row for each measure and module
    samples: pd.DataFrame  # a row for each module and sample, and a column for each measure


def check_testable(model: SampleModel) -> None:
    """Raise `Untestable` if these samples could not show an effect, whatever is measured in them."""
    no_change = np.zeros(len(model.effect))
    fit_effect(no_change, model.effect, model.nuisance, model.n_cells)


def sample_cohesions(
    group: NetworkGroup, modules: list[Members], design: Design, seeds: Array, runner: Runner
) -> Array:
    """Return samples x modules: the cohesion, once the two conditions' depths and means are matched.

    `seeds` has each gene's seed for thinning. A module with fewer than two testable genes gets NaN.
    """
    match = match_conditions(group, design.cell_is_case, design.cell_block, seeds, depths=True, means=True)
    testable = {}  # by the module's position
    for index, module in enumerate(modules):
        columns = module.columns[match.is_testable[module.columns]]
        if len(columns) > 1:
            testable[index] = module._replace(columns=columns)

    genes = np.arange(len(seeds))
    n_samples = len(design.block)
    summed_cohesions = np.zeros((n_samples, len(modules)))
    n_cells = np.zeros(n_samples)
    sides = split_conditions(match, genes, group.covariates, design)
    for side in sides:
        n_cells += side.effective_cells(n_samples)
        _add_cell_cohesions(summed_cohesions, side, genes, testable, runner.part(1 / len(sides)))

    cohesions = summed_cohesions / np.maximum(n_cells, 1e-9)[:, None]
    is_testable = [index in testable for index in range(len(modules))]
    return np.where(is_testable, cohesions, np.nan)


def fit_changes(
    measures: Mapping[str, Measure], model: SampleModel, module_rows: pd.DataFrame, sample_rows: pd.DataFrame
) -> ModuleChanges:
    """Return the condition's effect on each measure of each module, in one group.

    `measures` is keyed by name. `module_rows` and `sample_rows` describe the modules and the samples, and become the
    first columns of the tables.
    """
    tests = []
    samples = module_rows.merge(sample_rows, how="cross")
    for name, measure in measures.items():
        difference, pval = fit_effects(measure.values, model.effect, model.nuisance, model.n_cells)
        tests.append(module_rows.assign(measure=name, difference=difference, pval=pval, unit=measure.unit))
        samples[name] = measure.values.T.ravel()
    return ModuleChanges(pd.concat(tests, ignore_index=True), samples)


def combine_changes(all_changes: list[ModuleChanges]) -> ModuleChanges:
    """Return the changes of all groups and cases together, with the false discovery rate inside each measure."""
    tests = pd.concat([changes.tests for changes in all_changes], ignore_index=True)
    tests = tests.dropna(subset="pval").reset_index(drop=True)
    tests["pval_adj"] = tests.groupby("measure")["pval"].transform(lambda pvals: benjamini_hochberg(pvals.to_numpy()))
    tests["unit"] = tests.pop("unit")  # after the released columns
    samples = pd.concat([changes.samples for changes in all_changes], ignore_index=True)
    return ModuleChanges(tests, samples)


def _add_cell_cohesions(sums: Array, side: Side, genes: Array, modules: Mapping[int, Members], runner: Runner) -> None:
    """Add the cohesions of one condition's cells to `sums`, which is samples x modules.

    `genes` are all the side's columns, and `modules` are keyed by their column of `sums`.
    """
    n_samples = len(sums)
    blocks = side.fit_blocks(genes, runner)
    for cells in cell_chunks(len(side.unit_of_cell)):
        features = leading_features(blocks, side.adjustment.basis, cells)
        for index, module in modules.items():
            by_cell = cell_cohesion(features[module.degree, module.columns])
            sums[:, index] += np.bincount(side.unit_of_cell[cells], weights=by_cell, minlength=n_samples)

    if not isinstance(side.values, Thinned):
        return
    # The cells' sizes lack the noise of thinning, which biases the trends of thinned genes: see `Thinned.missing_trend`
    first_feature_variances = np.concatenate([block.variances[:, 0] for block in blocks])
    n_cells = side.effective_cells(n_samples)
    for index, module in modules.items():
        if not module.is_trendless:
            gene_a, gene_b = np.triu_indices(len(module.columns), 1)
            missing = side.values.missing_trend(first_feature_variances, module.columns[gene_a], module.columns[gene_b])
            sums[:, index] += n_cells * missing.mean()
