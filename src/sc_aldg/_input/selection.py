"""A call's genes, groups and values, checked and ready to read."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import warn
from .._typing import Array
from ..stats._arrays import check_values
from ..stats._cost import matrix_bytes, matrix_seconds
from ..stats._estimator import Estimator
from ..stats._limits import check_size
from ..stats._sample import Sample
from .blocks import read_columns
from .cells import Group, form_groups, obs_column
from .genes import as_names, check_unique, choose_genes, find_genes, gene_labels, source_columns, source_matrix

READ_ENTRIES = 15_000_000  # groups are read together, in one pass, up to this many non-zeros
_PROBE = 256


@dataclass
class Selection:
    adata: AnnData
    estimator: Estimator
    params: dict[str, Any]
    genes: Array  # increasing positions in `var`
    anchors: Array | None  # positions in `genes`
    groups: list[Group]
    quiet: bool

    def __post_init__(self) -> None:
        check_unique(self.adata.var_names[self.genes])
        self.names = self.adata.var_names[self.genes].to_numpy(object)
        self.matrix = source_matrix(self.adata, self.params["layer"], self.params["use_raw"])
        self.columns = source_columns(self.adata, self.genes, self.params["use_raw"])

    @classmethod
    def restore(
        cls, adata: AnnData, params: Mapping[str, Any], genes: Array, groups: Iterable[str] | None
    ) -> "Selection":
        """The selection of a stored run, for some of its groups and any genes."""
        params = dict(params, groups=None if params["groupby"] is None or groups is None else list(groups))
        formed = _groups(adata, params, np.ones(adata.n_obs, bool), quiet=True)
        return cls(adata, Estimator.from_params(params), params, np.unique(genes), None, formed, quiet=True)

    @property
    def kept(self) -> list[Group]:
        return [group for group in self.groups if not group.skipped]

    @cached_property
    def density(self) -> float:
        """The share of non-zeros, in a few cells of the largest group."""
        cells = max(self.kept, key=lambda group: len(group.cells)).cells
        middle = max(len(cells) - _PROBE, 0) // 2
        probe = read_columns(
            self.matrix, cells[middle : middle + _PROBE], self.columns[:: len(self.columns) // _PROBE + 1]
        )
        limit = self.estimator.min_expression
        return float((probe.nnz if limit is None else (probe.data > limit).sum()) / np.prod(probe.shape))

    def seconds(self, n_cells: int, strata: Array | None = None, passes: float | None = None) -> float:
        """Estimated core seconds for `passes` over this many cells; by default those of the scores."""
        n_rows = len(self.genes if self.anchors is None else self.anchors)
        n_strata = 1 if strata is None else int(strata.max()) + 1
        return matrix_seconds(self.estimator, n_cells, n_rows, len(self.genes), self.density, n_strata, passes)

    def plan(self, workers: int, allow_large: bool, seconds: list[float] | None = None) -> dict[str, float]:
        """Refuse too large a run, and return each kept group's share of the work."""
        seconds = seconds or [self.seconds(len(group.cells), group.strata) for group in self.kept]
        sizes, n_genes = [len(group.cells) for group in self.kept], len(self.genes)
        n_rows = n_genes if self.anchors is None else len(self.anchors)
        if not allow_large:
            check_size(
                f"{self.estimator.method} on {n_genes:,} genes x {sum(sizes):,} cells",
                sum(seconds) / workers,
                matrix_bytes(max(sizes), n_rows, n_genes, self.density, len(sizes)),
                "Select genes with `sc.pp.highly_variable_genes`, `genes=` or `mask_var=`, use `max_cells=`",
            )
        return {group.name: part / sum(seconds) for group, part in zip(self.kept, seconds, strict=True)}

    def samples(self) -> Iterator[tuple[Group, Sample]]:
        batches: list[list[Group]] = []
        held = np.inf
        for group in self.kept:
            entries = len(group.cells) * len(self.genes) * max(self.density, 0.02)
            if held + entries > READ_ENTRIES:
                batches.append([])
                held = 0
            batches[-1].append(group)
            held += entries
        for batch in batches:
            cells = np.sort(np.concatenate([group.cells for group in batch]))
            values = self.read(cells)
            values = values if len(batch) == 1 else values.tocsr()
            for group in batch:
                own = values if len(batch) == 1 else values[np.searchsorted(cells, group.cells)].tocsc()
                columns = {
                    name: obs_column(self.adata, name).array[group.cells] for name in self.params["adjust_for"] or ()
                }
                covariates = pd.DataFrame(columns) if columns else None
                yield group, Sample(own, self.names, group.strata, covariates)

    def read(self, cells: Array) -> sparse.csc_matrix:
        values = read_columns(self.matrix, cells, self.columns)
        labels = gene_labels(self.adata, self.params["gene_symbols"])[self.genes]
        fix = "Point `layer=` or `use_raw=` at log-normalised values."
        check_values(values, labels, self.estimator.needs_true_zeros, fix)
        probe = values.data[:: len(values.data) // 10_000 + 1]
        if not self.quiet and len(probe) and probe.min() > 0 and probe.max() > 1 and not (probe % 1).any():
            self.quiet = True
            warn(
                "The values look like raw counts, in which every gene follows sequencing depth. Normalise "
                "first (`sc.pp.normalize_total`, `sc.pp.log1p`), or point `layer=` at normalised values."
            )
        return values


def _groups(adata: AnnData, params: Mapping[str, Any], usable: Array, quiet: bool) -> list[Group]:
    covariates = [] if params["adjust_for"] is None else list(params["adjust_for"])
    sizes = params["min_cells"], params["max_cells"]
    return form_groups(adata, params["groupby"], params["groups"], covariates, usable, *sizes, params["rng"], quiet)


def select(
    adata: AnnData,
    estimator: Estimator,
    *,
    groupby: str | None = None,
    groups: Any = None,
    genes: Any = None,
    mask_var: Any = None,
    anchors: Any = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    adjust_for: Any = None,
    min_cells: int | None = None,
    max_cells: int | None = None,
    extra_genes: Iterable[str] = (),
    usable: Array | None = None,
) -> Selection:
    """Anchors and `extra_genes` join the chosen genes; cells outside `usable` join no group.

    Without `min_cells` no group is skipped.
    """
    if not isinstance(adata, AnnData):
        raise TypeError(f"Pass an AnnData, not a {type(adata).__name__}. `sc_aldg.stats` takes plain arrays.")
    if adjust_for is not None:
        estimator.check_adjustable("adjust_for")
    anchored = find_genes(adata, [] if anchors is None else as_names(anchors, "anchors"), gene_symbols)
    added = np.concatenate([anchored, find_genes(adata, extra_genes, gene_symbols)])
    chosen = np.union1d(choose_genes(adata, genes, mask_var, gene_symbols), added)
    if len(chosen) < 2:
        raise ValueError(f"A pair needs 2 genes, and {len(chosen)} is chosen. Widen `genes` or `mask_var`.")
    params = estimator.as_params() | {
        "groupby": groupby,
        "groups": None if groups is None else as_names(groups, "groups"),
        "anchors": None if anchors is None else list(adata.var_names[anchored]),
        "gene_symbols": gene_symbols,
        "layer": layer,
        "use_raw": bool(use_raw),
        "adjust_for": None if adjust_for is None else as_names(adjust_for, "adjust_for"),
        "min_cells": min_cells,
        "max_cells": max_cells,
    }
    formed = _groups(adata, params, np.ones(adata.n_obs, bool) if usable is None else usable, quiet=False)
    rows = None if anchors is None else np.searchsorted(chosen, anchored)
    return Selection(adata, estimator, params, chosen, rows, formed, quiet=False)
