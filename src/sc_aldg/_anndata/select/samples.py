"""The comparisons that a test over samples makes: each case against the reference, or along a numeric trait."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._differential.comparison import Untestable
from ..._differential.design import Design
from ..._messages import not_found, warn
from ..._strata import is_missing, is_numeric
from ..._typing import Array
from .cells import obs_column, read_labels
from .conditions import Conditions
from .genes import as_names


class Samples(NamedTuple):
    """Those of one group in one comparison."""

    cells: Array
    design: Design
    table: pd.DataFrame  # by unit: "sample", "pair", "level" and "n_cells"
    effect: Array
    nuisance: pd.DataFrame


@dataclass(frozen=True)
class Contrast:
    adata: AnnData
    condition: str
    case: str
    reference: str | None  # None for a trait
    usable: Array
    is_case: Array
    sample_key: str
    pair_key: str | None
    covariates: list[str]

    def samples(self, cells: Array, min_cells: int) -> Samples:
        """Among a group's cells, without the samples that have too few."""
        cells = cells[self.usable[cells]]
        sample, names = read_labels(self.adata, self.sample_key)
        units = 2 * sample[cells] + self.is_case[cells]
        cells = cells[np.bincount(units)[units] >= min_cells]
        if len(np.unique(self.is_case[cells])) < (1 if self.reference is None else 2):
            raise Untestable(f"a condition has no sample with `min_cells={min_cells}` cells there")
        pair = None if self.pair_key is None else read_labels(self.adata, self.pair_key)[0][cells]
        design = Design.of_samples(self.is_case[cells], sample[cells], pair)
        trait = [self.condition] * (self.reference is None)
        values = pd.DataFrame({name: self._by_sample(name, cells, design) for name in trait + self.covariates})
        effect = values.pop(self.condition).to_numpy(float) if trait else design.is_case.astype(float)
        first = np.unique(design.unit_of_cell, return_index=True)[1]
        paired = np.bincount(owner := (sample[cells] if pair is None else pair)[first])[owner] > 1
        table = {
            "sample": np.array(names, object)[sample[cells[first]]],
            "pair": np.where(paired, design.block, -1),
            "level": effect,
            "n_cells": np.bincount(design.unit_of_cell),
        }
        nuisance = values.reindex(range(len(first))).assign(**{"/pair": pd.Categorical(design.block)})
        return Samples(cells, design, pd.DataFrame(table), effect, nuisance)

    def _by_sample(self, name: str, cells: Array, design: Design) -> pd.Series:
        by_unit = obs_column(self.adata, name).iloc[cells].groupby(design.unit_of_cell)
        if (by_unit.nunique() > 1).any():
            raise ValueError(
                f"`obs[{name!r}]` varies inside a sample of {self.sample_key!r}, and this test takes one value for "
                "each. Use its mean by sample, or pass it as `adjust_for` when the modules are found."
            )
        return by_unit.first()


def read_contrasts(
    adata: AnnData, condition: str, reference: Any, case: Any, sample_key: str, pair_key: str | None, covariates: Any
) -> list[Contrast]:
    """With no `reference`, a numeric column is a trait, and the first of any other's labels is the reference."""
    names = [] if covariates is None else as_names(covariates, "covariates")
    is_trait = reference is None and case is None and is_numeric(obs_column(adata, condition))
    if condition in names:
        raise ValueError(f"{condition!r} is the condition. Leave it out of `covariates`.")
    known = np.ones(adata.n_obs, bool)
    for name in [*names, *([condition, sample_key, *filter(None, [pair_key])] if is_trait else [])]:
        if (missing := is_missing(obs_column(adata, name)) & known).any():
            warn(f"{missing.sum()} cells have no value of {name!r} and are left out.")
            known &= ~missing
    if is_trait:
        return [Contrast(adata, condition, condition, None, known, ~np.ones_like(known), sample_key, pair_key, names)]
    labels = read_labels(adata, condition)[1]
    cases: Iterable[str] = labels if case is None else as_names(case, "case")
    if reference is None:
        reference = next((label for label in labels if case is None or label not in cases), None)
    if str(reference) not in labels:
        raise KeyError(not_found(f"label of {condition!r}", reference, labels))
    cases = [label for label in cases if case is not None or label != str(reference)]
    if not cases:
        raise ValueError(f"`obs[{condition!r}]` has the one label {labels[0]!r}, so there is nothing to compare.")
    pairs = [Conditions.read(adata, condition, label, reference, sample_key, pair_key) for label in cases]
    return [
        Contrast(adata, condition, *each.names, each.usable & known, each.is_case, sample_key, pair_key, names)
        for each in pairs
    ]
