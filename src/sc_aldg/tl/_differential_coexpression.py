from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._analysis.differential import Comparison, Contrast, compare
from .._analysis.significance import benjamini_hochberg
from .._engine.cost import Workload
from .._engine.runner import open_runner
from .._engine.seeds import generator
from .._input import Group, Selection, plan_run, select, vetted_samples
from .._input.conditions import Conditions
from .._messages import check_count, check_number, listing, warn
from .._methods import make_method
from .._store import DIFFERENTIAL, Draft, over_var
from .._typing import Array, Label, Labels, Seed
from ._docs import shared_parameters

if TYPE_CHECKING:
    from distributed import Client


@shared_parameters
def differential_coexpression(
    adata: AnnData,
    condition: str,
    *,
    case: Label,
    reference: Label,
    groupby: str | None = None,
    sample_key: str | None = None,
    pair_key: str | None = None,
    n_perms: int = 200,
    sparsity: float = 0.2,
    drop_hollow: bool = True,
    groups: Labels | None = None,
    genes: Iterable[str] | None = None,
    mask_var: str | Array | None = None,
    anchors: Iterable[str] | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    method: str = "aldg",
    threshold: str | float = "uniform_error",
    bandwidth: float = 1.0,
    min_expression: float | None = None,
    window: str = "bandwidth",
    alpha: float | str = 0.01,
    adjust_for: str | Iterable[str] | None = None,
    min_detected: int | str = 0,
    min_cells: int = 20,
    max_cells: int | None = None,
    key_added: str = "aldg_diff",
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    allow_large: bool = False,
    copy: bool = False,
) -> AnnData | None:
    """Test whether each group's network differs between two conditions (sLED).

    Without ``sample_key`` cells are permuted, inside the strata of ``adjust_for``. That tells whether these two
    sets of cells differ, which donors alone can cause. ``min_cells``, ``max_cells`` and ``min_detected``
    apply to each condition; a gene too rare in one has no edges there.

    Parameters
    ----------
    adata
        Log-normalised data: in memory, backed, or held in Dask arrays.
    condition
        A column of ``obs``. It may be the cell type, to compare two types.
    case, reference
        Two of its labels. Differences are case minus reference.
    sample_key
        A column of ``obs``: permute whole samples. If its levels have cells in both conditions they are taken
        for donors, and each donor's two conditions are swapped.
    pair_key
        A column of ``obs``, such as the donor, inside whose levels samples are permuted.
    n_perms
        The number of permutations. If there are no more labellings than that, each is used once.
    sparsity
        See :func:`sc_aldg.stats.sled`.
    drop_hollow
        For aLDG, count as 0 a pair of rarely detected genes that owes its score to the cells expressing neither.
        Such scores jump between 0 and 1 by chance, and drown real changes.
    {selection}
    anchors
        Compare only the edges of these genes.
    method
        ``"aldg"``, or another measure of :func:`sc_aldg.stats.pairwise`.
    {estimator}
    key_added
        The key of the results. A rerun replaces them whole.
    {running}

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set; read them with
    :func:`~sc_aldg.get.differential_test`, :func:`~sc_aldg.get.differential_genes` and
    :func:`~sc_aldg.get.differential_edges`.

    ``varp["<key>_<group>"]``
        The difference. ``"<key>_case_<group>"`` and ``"<key>_reference_<group>"`` hold its two terms, and
        ``"<key>_pval_<group>"`` and ``"<key>_pval_adj_<group>"`` each edge's p-values.
    ``varm["<key>"]``, ``varm["<key>_leverage"]``
        Which genes were scored, and their leverage.
    ``uns["<key>"]``
        The parameters, and the table of groups with each one's test.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(600, n_cell_types=1, mean_count=10)
    >>> sc_aldg.tl.differential_coexpression(
    ...     adata, "condition", case="stim", reference="ctrl", adjust_for="total_counts", n_perms=19
    ... )
    >>> sc_aldg.get.differential_test(adata)["pval"].tolist()
    [0.05]
    """
    check_count("n_perms", n_perms)
    check_number("sparsity", sparsity, 0, 1, above=True)
    if groupby == condition:
        raise ValueError(
            "`groupby` and `condition` are the same column. To compare two cell types, leave out `groupby`."
        )
    scorer = make_method(
        method,
        threshold=threshold,
        bandwidth=bandwidth,
        min_expression=min_expression,
        window=window,
        alpha=alpha,
        min_detected=min_detected,
        rng=rng,
    )
    conditions = Conditions.read(adata, condition, case, reference, sample_key, pair_key)
    selection = select(
        adata,
        scorer,
        groupby=groupby,
        groups=groups,
        genes=genes,
        mask_var=mask_var,
        anchors=anchors,
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        adjust_for=adjust_for,
        min_cells=None,
        usable=conditions.usable,
    )
    selection = conditions.with_sizes(selection, min_cells, max_cells)
    designs = {group.name: conditions.design(group) for group in selection.kept}
    smallest = {name: design.smallest_pvalue(n_perms) for name, design in designs.items()}
    if hopeless := [f"{name} (p >= {p:.3g})" for name, p in smallest.items() if p > 0.05]:
        cause = "Too few samples" if sample_key is not None and n_perms >= 19 else "Too few permutations"
        warn(f"{cause} for a p-value of 0.05, whatever the data. The smallest possible: {listing(hopeless, 50)}.")
    draft = Draft(adata, key_added, copy)
    names = dict(zip(("case", "reference"), conditions.names, strict=True))
    test = {"sample_key": sample_key, "pair_key": pair_key, "n_perms": n_perms, "sparsity": sparsity}
    draft.describe(DIFFERENTIAL, selection, condition=condition, drop_hollow=drop_hollow, **names, **test)

    def seconds_of(work: Workload, group: Group) -> float:
        labellings = min(n_perms + 1, designs[group.name].count())
        return 2 * labellings * work.seconds(len(group.cells) // 2, group.strata)

    matrices: dict[str | None, dict[str, Any]] = {}
    rows, scored, leverage = {}, {}, {}
    with open_runner(n_jobs, client, "differential test") as runner:
        shares = plan_run(selection, runner.workers, allow_large, seconds_of)
        for group, sample in vetted_samples(selection):
            name = group.name
            design = designs[name]
            is_case = conditions.is_case[group.cells]
            scored[name] = sample.varying()
            used = np.flatnonzero(scored[name])
            anchored = None if selection.anchors is None else np.flatnonzero(np.isin(used, selection.anchors))
            others = design.others(n_perms, generator(scorer.rng, f"labels of {name}"))
            contrast = Contrast(
                sample.of_genes(used), scorer, anchored, _workable(sparsity, len(used), name), drop_hollow
            )
            result = compare(contrast, is_case, others, design.unit_of_cell, runner.part(shares[name]))
            for field, matrix in _matrices(result).items():
                matrices.setdefault(field, {})[name] = over_var(matrix, selection.genes[used], adata.n_vars)
            leverage[name] = np.full(len(selection.genes), np.nan)
            leverage[name][used] = result.sled.leverage * (result.sled.statistic > 0)
            rows[name] = {
                "statistic": result.sled.statistic,
                "pval": result.pvalue,
                "smallest_pval": smallest[name],
                "n_perms": len(others),
                "n_case": int(is_case.sum()),
                "n_reference": int((~is_case).sum()),
            }
    for field, by_group in matrices.items():
        draft.put_matrices(by_group, field)
    _put_tests(draft, selection, pd.DataFrame.from_dict(rows, "index"), scored, leverage)
    return draft.commit(copy)


def _workable(sparsity: float, n_genes: int, group: str) -> float:
    """An L1 bound of 1 admits one gene, and with it no edge: the statistic would always be 0."""
    if n_genes < 2:
        raise ValueError(f"Fewer than 2 of the chosen genes vary in group {group!r}. Choose other genes or `groups`.")
    if sparsity * np.sqrt(n_genes) > 1:
        return sparsity
    least = float(np.sqrt(2 / n_genes))
    warn(f"`sparsity={sparsity}` admits no edge among {n_genes} genes, so group {group!r} uses {least:.3f}.")
    return least


def _matrices(result: Comparison) -> dict[str | None, Array]:
    return {
        None: (result.case - result.reference).astype(np.float32),
        "case": result.case.astype(np.float32),
        "reference": result.reference.astype(np.float32),
        "pval": result.edge_pvalues * (result.edge_pvalues < 1),
        "pval_adj": result.edge_pvalues_adjusted * (result.edge_pvalues_adjusted < 1),
    }


def _put_tests(
    draft: Draft, selection: Selection, tests: pd.DataFrame, scored: dict[str, Array], leverage: dict[str, Array]
) -> None:
    tests["pval_adj"] = benjamini_hochberg(tests["pval"].to_numpy())
    for column in tests:
        draft.annotate(column, tests[column].to_dict(), 0 if column.startswith("n_") else np.nan)
    draft.put_scored(selection.genes, scored)
    draft.record["leverage_key"] = draft.put_by_gene("leverage", selection.genes, leverage, np.nan)
