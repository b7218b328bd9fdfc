"""Find values and covariates that would make the scores misleading."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import sparse

from ..._aldg.depth_effect import DepthEffect, measure_depth_effect, sample_genes
from ..._counts.expression import Expression
from ..._messages import listing
from ..._run.method import Method
from ..._strata import is_numeric
from ..._typing import Array
from ..read.blocks import read_columns
from ..read.matrices import probe_given, stale_totals
from ..select.cells import DEPTH_COLUMNS, Group, obs_column, subsample
from ..select.selection import Selection
from .findings import Finding, in_groups

# The effect of depth is measured in a sample of the cells of the largest groups
_SAMPLED_GROUPS = 3
_SAMPLED_CELLS = 600  # of each


def refuse_bad_values(selection: Selection) -> None:
    """Refuse values that no group's work would take, before any of it begins, as far as that is quick to see."""
    matrix = selection.stored.matrix
    probed = selection.stored.probed_values[:, selection.stored.column_of_gene[selection.genes]]
    selection.values.check(probed.tocsc(), selection.genes)

    stored_values = matrix.data if sparse.issparse(matrix) else matrix
    if isinstance(stored_values, np.ndarray) and stored_values.dtype.kind == "f":
        with np.errstate(over="ignore", invalid="ignore"):
            is_finite = np.isfinite(stored_values.sum())
        if not is_finite:  # which matters only in a group's own cells and genes
            for group in selection:
                group.values.read(group.cells, group.genes)


def check_raw_counts(selection: Selection) -> list[Finding]:
    """Return a finding for every group if the values, from which the tool computes scores, are raw counts."""
    if not probe_given(selection).is_counts:
        return []
    problem = (
        "The values look like raw counts, whose scores all follow sequencing depth. Normalise "
        "first (`sc.pp.normalize_total`, `sc.pp.log1p`), or point `layer=` at normalised values."
    )
    return in_groups("raw_counts", selection.names, problem)


def check_depth_in_scores(selection: Selection, *, warns: bool = True, thinned: Collection[str] = ()) -> list[Finding]:
    """Return findings on why depth stays in the scores: raw counts, stale totals, or else too little adjustment.

    The last is only listed unless `warns`, which suits a run with a network. `thinned` names the groups whose counts
    will be thinned, and whose strata go by the depths after that.
    """
    return check_raw_counts(selection) or _check_totals(selection) or _check_inflation(selection, warns, thinned)


def check_clipping(selection: Selection) -> list[Finding]:
    """Return a finding for every group if the counts are read from scaled values of which some were clipped."""
    probe = None if selection.counts_reader is None else selection.counts_reader.source.used
    if probe is None or probe.coding is None or not probe.coding.is_clipped(probe.values):
        return []
    problem = (
        f"The counts are recovered from `{probe.name}`, which `sc.pp.scale` has clipped. The highest counts of rare "
        "genes are lost, so some weak edges differ. To avoid that, keep the counts in a layer or set `.raw` first."
    )
    return in_groups("clipped", selection.names, problem, warns=False)


def find_outliers(method: Method, expression: Expression) -> Array:
    """Return a mask of a group's genes that owe nearly all their variance to a few cells, if that harms the score."""
    if not method.follows_sd:
        return np.zeros(expression.values.shape[1], bool)
    return expression.swamped()


def check_outliers(selection: Selection, has_outliers: Mapping[str, Array]) -> list[Finding]:
    """Return a finding for each group in which `find_outliers` marked genes. Raw counts have one of their own."""
    genes = {name: selection.genes_by_group[name][mask] for name, mask in has_outliers.items() if mask.any()}
    if not genes or probe_given(selection).is_counts:
        return []

    def describe(genes: Array, where: str) -> str:
        """Return the message for these positions in `var`."""
        return (
            f"A few far outliers{where} widen the windows of {listing(selection.values.labels[genes])}, so their "
            f"{selection.method.label} scores are unreliable. Drop those cells, or clip or log-transform the values. "
            "The network uses ranks, and is not harmed."
        )

    warning = describe(np.unique(np.concatenate(list(genes.values()))), selection.where("in", genes))
    return [Finding(name, "outliers", describe(group_genes, ""), warning) for name, group_genes in genes.items()]


def check_nothing_scored(selection: Selection, scored: Mapping[str, Array]) -> list[Finding]:
    """Return a finding for each group with no pair of genes to score, from a mask of its scored genes."""
    cause = "are constant there"
    if selection.method.min_detected:
        cause += f", or seen in fewer cells than `min_detected={selection.method.min_detected!r}`"
    problem = f"No pair of genes is left to score in {{groups}}: the chosen genes {cause}. Choose others."
    return in_groups("no_pairs", [name for name, is_scored in scored.items() if is_scored.sum() < 2], problem)


def _check_totals(selection: Selection) -> list[Finding]:
    """Return a finding for every group if `adjust_for` names totals that were computed after normalising."""
    for name in selection.covariates:
        problem = stale_totals(selection, name) if name.lower() in DEPTH_COLUMNS else None
        if problem:
            problem += (
                " `adjust_for` therefore leaves depth in the scores. Compute the totals on the counts, before "
                "`sc.pp.normalize_total`. The network finds the true depth by itself."
            )
            return in_groups("stale_totals", selection.names, problem)
    return []


def _check_inflation(selection: Selection, warns: bool, thinned: Collection[str]) -> list[Finding]:
    """Return a finding for each of the largest groups whose scores depth inflates in spite of the run's adjustment."""
    # The strata of a thinned group do not fit the stored values
    groups = [group for group in selection.kept_groups if group.strata is None or group.name not in thinned]
    if not groups or not selection.method.counts_cells:
        return []

    depth_column = _find_depth_column(selection)
    effects = _depth_effects(selection, groups, depth_column)
    inflated = {name: effect for name, effect in effects.items() if effect.is_large}
    if not inflated:
        return []

    def describe(effect: DepthEffect, where: str, sampled: str) -> str:
        """Return the message with one group's figures."""
        return (
            f"Sequencing depth inflates the {selection.method.label} scores{where}. In a sample of pairs{sampled}, "
            f"depth alone gives a mean of {effect.depth_only:.3f}, against {effect.observed:.3f} observed and "
            f"{effect.shuffled:.3f} for shuffled genes. {_depth_remedy(selection.covariates, depth_column)}."
        )

    worst = max(inflated, key=lambda name: inflated[name].excess)
    warning = describe(inflated[worst], selection.where("in", inflated), selection.where("of", [worst]))
    return [Finding(name, "depth", describe(inflated[name], "", ""), warning if warns else "") for name in inflated]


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
    columns = selection.stored.column_of_gene[selection.genes]
    genes = sample_genes(columns, matrix.shape[1], method.rng, is_depth_known=depth_column is not None)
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
