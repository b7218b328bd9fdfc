from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.log import Log
from .._anndata.read.counts import CountsReader, read_networks
from .._anndata.reopen import revisit, revisited_counts, values_changed
from .._anndata.select.conditions import report_untestable
from .._anndata.select.samples import Contrast, Samples, read_contrasts
from .._anndata.select.selection import Selection
from .._anndata.store.modules import is_projected, read_modules, stored_modules, titles
from .._anndata.store.writer import Draft
from .._anndata.threads import threads
from .._differential.comparison import Untestable
from .._differential.linear import fit_effect
from .._fdr import benjamini_hochberg
from .._messages import check_count
from .._modules.changes import activities, sample_cohesions
from .._modules.module import Module
from .._run.runner import Runner, open_runner
from .._run.seeds import base_seed, gene_seeds
from .._typing import Array, Label, Labels, Seed


def differential_modules(
    adata: AnnData,
    condition: str,
    *,
    reference: Label | None = None,
    case: Labels | None = None,
    sample_key: str,
    pair_key: str | None = None,
    covariates: str | Iterable[str] | None = None,
    key: str = "aldg",
    groups: Labels | None = None,
    min_cells: int = 10,
    rng: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Test whether a condition changes each module's activity, and its cohesion, with samples as the units.

    Activity is how high the module's genes are. Cohesion is how tightly they go together, once depths and means are
    matched. A module is tested in its own group, and a projected one in every group.

    Parameters
    ----------
    adata
        Holds the results of :func:`modules` or :func:`project_modules`, and still the same cells and values.
    condition
        A column of ``obs``. With no ``reference``, a numeric one is a trait such as age, and only activity is tested.
    reference, case
        Its labels. By default the first is the reference, and every other is tested against it.
    sample_key
        A column of ``obs`` that names the samples. If its levels have cells in both conditions, they are paired.
    pair_key
        A column of ``obs``, such as the donor, that pairs samples.
    covariates
        Columns of ``obs`` with one value for each sample, such as sex or batch, that the linear model adjusts for.
    key
        The key of the modules. A rerun replaces the former test.
    groups
        Only these groups.
    min_cells
        A sample with fewer cells in a group is left out there.
    rng, n_jobs, copy
        As in :func:`coexpression`.

    Returns
    -------
    A copy if ``copy``, else None. Either way ``uns["<key>"]["differential_modules"]`` is set, with each sample's
    numbers; read the tests with :func:`sc_aldg.get.differential_modules`.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(600, n_cell_types=1, mean_count=10)
    >>> sc_aldg.tl.project_modules(adata, {"gained": ["COND1", "COND2", "COND3", "COND4"]})
    >>> sc_aldg.tl.differential_modules(adata, "condition", reference="ctrl", sample_key="donor", key="projected")
    >>> sc_aldg.get.differential_modules(adata, key="projected").query("pval_adj < 0.05")["measure"].tolist()
    ['cohesion']
    """
    check_count("min_cells", min_cells, 3)
    record, seed = read_modules(adata, key, check_cells=False), base_seed(rng)
    contrasts = read_contrasts(adata, condition, reference, case, sample_key, pair_key, covariates)
    modules = stored_modules(record, None if is_projected(record) else groups)
    if is_projected(record):
        modules = [each._replace(name=title) for each, title in zip(modules, titles(record, modules), strict=True)]
    modules = [each for each in modules if len(each.genes) > 1]
    if not modules:
        raise ValueError(f"{key!r} has no module to test. It may take more cells, or `sc_aldg.pp.informative_genes`.")
    names = [name for name in record.group_names(groups) if is_projected(record) or name in {m.group for m in modules}]
    selection = revisit(record, np.unique(np.concatenate([each.genes for each in modules])), names)
    reader = revisited_counts(record, selection)
    if reader is None:
        raise values_changed(record)
    draft = Draft(adata, key, copy, "differential_modules", record.uns)

    tests, numbers, reasons = [], [], {}
    log = Log(f"the changes of {len(modules):,} modules with {condition!r}")
    with open_runner(threads(n_jobs), None, "differential modules") as runner:
        part = runner.part(1 / len(names) / len(contrasts))
        for group, contrast in ((group, contrast) for group in selection.kept for contrast in contrasts):
            own = [each for each in modules if is_projected(record) or each.group == group.name]
            genes = np.unique(np.concatenate([each.genes for each in own]))
            try:
                samples = contrast.samples(group.cells, min_cells)
                fit_effect(np.zeros((len(samples.effect), 0)), *_model(samples))  # refuses before the long work
            except Untestable as reason:
                reasons[f"{group.name}, {contrast.case}"] = str(reason)
                continue
            alone = replace(selection, groups=(replace(group, cells=samples.cells, genes=genes),))
            measures = _measure(alone, reader, contrast, samples, own, seed, part)
            where = {"group": group.name, "module": [each.name for each in own], "case": contrast.case}
            for measure, values in measures.items():
                difference, pval = fit_effect(values, *_model(samples))
                tests.append(pd.DataFrame(where | {"measure": measure, "difference": difference, "pval": pval}))
            numbers.append(
                pd.DataFrame(where)
                .merge(samples.table, "cross")
                .assign(**{name: each.T.ravel() for name, each in measures.items()})
            )
    report_untestable(reasons, any_left=bool(tests))

    table = pd.concat(tests, ignore_index=True).dropna(subset="pval").reset_index(drop=True)
    table["pval_adj"] = table.groupby("measure")["pval"].transform(lambda each: benjamini_hochberg(each.to_numpy()))
    params = {
        "condition": condition,
        "reference": contrasts[0].reference,
        "sample_key": sample_key,
        "pair_key": pair_key,
    }
    params |= {"covariates": contrasts[0].covariates or None, "min_cells": min_cells, "rng": seed}  # type: ignore[dict-item]
    draft.record["differential_modules"] = {
        "params": params,
        "tests": table,
        "samples": pd.concat(numbers, ignore_index=True),
    }
    return log.finish(draft, copy)


def _model(samples: Samples) -> tuple[Array, pd.DataFrame, Array]:
    return samples.effect, samples.nuisance, samples.table["n_cells"].to_numpy()


def _measure(
    selection: Selection,
    reader: CountsReader,
    contrast: Contrast,
    samples: Samples,
    modules: list[Module],
    seed: int,
    runner: Runner,
) -> dict[str, Array]:
    """Samples x modules for each measure, in the selection's one group."""
    genes = selection.of(selection.kept[0])
    places = [np.searchsorted(genes.genes, each.genes) for each in modules]
    # With nothing adjusted for, the genes that a condition moves count little towards the size
    unadjusted = replace(selection, params={**selection.params, "adjust_for": None})
    network = next(read_networks(reader, unadjusted))
    measures = {"activity": activities(network, places, samples.design.unit_of_cell)}
    if contrast.reference is not None:
        network = next(read_networks(reader, selection, contrast.is_case))
        sets = [(own, each.is_trendless) for own, each in zip(places, modules, strict=True)]
        measures["cohesion"] = sample_cohesions(network, sets, samples.design, gene_seeds(seed, genes.names), runner)
    return measures
