"""Warn of values and covariates that would make the scores misleading, at most once for each cause."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from ..._aldg.depth_effect import DepthEffect, measure_depth_effect, sample_genes
from ..._counts.expression import Expression
from ..._messages import listing, warn
from ..._strata import is_numeric
from ..._typing import Array
from ..read.blocks import read_columns
from ..read.matrices import probe_given, stale_totals
from ..read.values import read_groups
from ..select.cells import DEPTH_COLUMNS, Group, obs_column, subsample
from ..select.genes import gene_labels
from ..select.selection import Selection
from .gate import problem_for_scores

# The effect of depth is measured in a sample of the cells of the largest groups
_SAMPLED_GROUPS = 3
_SAMPLED_CELLS = 600  # of each


def read_checked_groups(selection: Selection, *, thinned: Collection[str] = ()) -> Iterator[tuple[Group, Expression]]:
    """Yield each kept group with its values, and warn of what is wrong with them.

    The main warning comes once the first values have been read and accepted, and so before the long work. A warning of
    outliers comes after the last group. `thinned` is as in `warn_of_main_problem`.
    """
    has_outliers: dict[str, Array] = {}
    for group, expression in read_groups(selection):
        if not has_outliers:
            warn_of_main_problem(selection, thinned=thinned)
        has_outliers[group.name] = find_outliers(selection, expression)
        yield group, expression
    warn_of_outliers(selection, has_outliers)


def find_outliers(selection: Selection, expression: Expression) -> Array:
    """Return a mask of a group's genes that owe nearly all their variance to a few cells, if that harms the score."""
    if not selection.method.follows_sd:
        return np.zeros(expression.values.shape[1], bool)
    return expression.swamped()


def warn_of_nothing_scored(selection: Selection, scored: Mapping[str, Array]) -> None:
    """Warn of groups with no pair of genes to score. `scored` holds a mask of the scored genes for each group."""
    empty_groups = [name for name, is_scored in scored.items() if is_scored.sum() < 2]
    if not empty_groups:
        return
    cause = "are constant there"
    if selection.method.min_detected:
        cause += f", or seen in fewer cells than `min_detected={selection.method.min_detected!r}`"
    warn(f"No pair of genes is left to score in {listing(empty_groups, 20)}: the chosen genes {cause}. Choose others.")


def warn_of_outliers(selection: Selection, by_group: Mapping[str, Array]) -> None:
    """Warn of the genes that `find_outliers` marked in any group. Raw counts have had a warning of their own."""
    has_outliers = np.zeros(selection.adata.n_vars, bool)
    for name, is_marked in by_group.items():
        has_outliers[selection.genes_by_group[name]] |= is_marked
    if not has_outliers.any() or probe_given(selection, {}).probe.is_counts:
        return
    labels = gene_labels(selection.adata, selection.params["gene_symbols"])[has_outliers]
    warn(
        f"A few far outliers widen the windows of {listing(labels)}, so their {selection.method.label} scores are "
        "unreliable. Drop those cells, or clip or log-transform the values. "
        "The network uses ranks, and is not harmed."
    )


def warn_of_main_problem(
    selection: Selection,
    known_problem: str | None = None,
    remarks: list[str] | None = None,
    thinned: Collection[str] = (),
) -> None:
    """Warn of the first that holds: raw counts, the known problem, stale totals, or scores that depth inflates.

    Parameters
    ----------
    known_problem
        A message on what is already known to be wrong with the values. It replaces the checks of depth.
    remarks
        If given, the message that depth inflates the scores is added to this list and not warned of. That suits a run
        with a network, which depth does not harm.
    thinned
        The names of groups whose counts will be thinned. Their strata go by the depths after thinning.
    """
    problem = problem_for_scores(selection, known_problem) or _stale_totals_message(selection)
    if problem is not None:
        warn(problem)
        return
    inflation = _inflated_scores_message(selection, thinned)
    if inflation is None:
        return
    if remarks is None:
        warn(inflation)
    else:
        remarks.append(inflation)


def _stale_totals_message(selection: Selection) -> str | None:
    """Return a message if `adjust_for` names totals that were computed after normalising, and otherwise None."""
    for name in selection.covariates:
        if name.lower() not in DEPTH_COLUMNS:
            continue
        problem = stale_totals(selection, name)
        if problem:
            return (
                f"{problem} `adjust_for` therefore leaves depth in the scores. Compute the totals on the "
                "counts, before `sc.pp.normalize_total`. The network finds the true depth by itself."
            )
    return None


def _inflated_scores_message(selection: Selection, thinned: Collection[str]) -> str | None:
    """Return a message if depth inflates the scores in spite of the run's adjustment, and otherwise None."""
    # The strata of a thinned group do not fit the stored values
    groups = [group for group in selection.kept_groups if group.strata is None or group.name not in thinned]
    if not groups or not selection.method.counts_cells:
        return None

    depth_column = _find_depth_column(selection)
    effects = _depth_effects(selection, groups, depth_column)
    inflated_groups = [name for name, effect in effects.items() if effect.is_large]
    if not inflated_groups:
        return None

    worst = max(inflated_groups, key=lambda name: effects[name].excess)
    effect = effects[worst]
    return (
        f"Sequencing depth inflates the {selection.method.label} scores. In a sample of pairs of group {worst!r}, "
        f"depth alone gives a mean of {effect.depth_only:.3f}, against {effect.observed:.3f} observed and "
        f"{effect.shuffled:.3f} for shuffled genes. {_depth_remedy(selection.covariates, depth_column)}."
    )


def _depth_remedy(covariates: list[str], depth_column: str | None) -> str:
    """Return advice on how to take depth out of the scores of a run that adjusts for `covariates`."""
    if depth_column in covariates:
        return (
            f"`adjust_for={covariates}` leaves too few cells in each stratum to take it out. "
            'The network adjusts for all of them at once: see `get.network`, or `method="network"` between conditions'
        )
    remedy = f'To free the scores of it, pass `adjust_for="{depth_column or "total_counts"}"`'
    if covariates:
        remedy += " as well"
    if depth_column is None:
        remedy += ", after `sc.pp.calculate_qc_metrics(adata, inplace=True)` on the counts"
    return remedy


def _find_depth_column(selection: Selection) -> str | None:
    """Return the first numeric column of `obs` that is named like the cells' total counts, if there is one."""
    for name in selection.adata.obs.columns:
        if str(name).lower() in DEPTH_COLUMNS and is_numeric(obs_column(selection.adata, name)):
            return str(name)
    return None


def _depth_effects(selection: Selection, groups: list[Group], depth_column: str | None) -> dict[str, DepthEffect]:
    """Read a sample of the largest of these groups, and return the effect of depth in each where it can be measured."""
    method = selection.method
    matrix = selection.stored.matrix
    genes = sample_genes(selection.columns, matrix.shape[1], method.rng, is_depth_known=depth_column is not None)
    if genes is None:
        return {}
    depth = None
    if depth_column is not None:
        depth = obs_column(selection.adata, depth_column).to_numpy(float, na_value=np.nan)

    # One read serves all the groups, since each read may go through a whole file
    largest = sorted(groups, key=lambda group: -len(group.cells))[:_SAMPLED_GROUPS]
    cells_by_group = [subsample(group.cells, _SAMPLED_CELLS, method.rng, "depth check") for group in largest]
    all_cells = np.sort(np.concatenate(cells_by_group))
    values = read_columns(matrix, all_cells, genes.columns)

    effects = {}
    for group, cells in zip(largest, cells_by_group, strict=True):
        if depth is not None:
            cells = cells[np.isfinite(depth[cells])]
        effect = measure_depth_effect(
            values[np.searchsorted(all_cells, cells)],
            genes,
            depth=None if depth is None else depth[cells],
            method=method,
            strata=None if group.strata is None else group.strata[np.searchsorted(group.cells, cells)],
        )
        if effect is not None:
            effects[group.name] = effect
    return effects
