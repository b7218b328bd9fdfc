"""Which samples a test of modules compares: each case against the reference, or all along a numeric trait."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._differential.comparison import Untestable
from ..._differential.design import Design
from ..._messages import not_found, warn
from ..._modules.changes import SampleModel
from ..._strata import is_missing, is_numeric
from ..._typing import Array
from .cells import obs_column, read_labels
from .conditions import Conditions
from .genes import as_names


class SampleColumns(NamedTuple):
    """The columns of `obs` that describe the samples, as `tl.differential_modules` was given them."""

    condition: str
    sample_key: str
    pair_key: str | None
    covariates: list[str]


class Samples(NamedTuple):
    """The samples of one group in one contrast. A sample with cells in both conditions counts as two."""

    cells: Array  # increasing positions in `obs`
    design: Design  # its units are the samples
    table: pd.DataFrame  # by sample: "sample", "pair" (-1 if unpaired), "level" (`model.effect`) and "n_cells"
    model: SampleModel


@dataclass(frozen=True, kw_only=True)
class SampleContrast:
    """One case against the reference, or one numeric trait."""

    adata: AnnData
    columns: SampleColumns
    case: str  # for a trait, the name of its column
    reference: str | None  # None for a trait
    is_usable: Array  # by cell of the AnnData: whether it takes part, and has all the values that are needed
    is_case: Array  # by cell of the AnnData; all False for a trait

    @property
    def is_trait(self) -> bool:
        """Return whether the condition is a number, such as age."""
        return self.reference is None

    def samples(self, cells: Array, min_cells: int) -> Samples:
        """Return the samples that have at least `min_cells` among a group's `cells`, or raise `Untestable`."""
        sample_codes, sample_names = read_labels(self.adata, self.columns.sample_key)
        cells = self._cells_of_large_samples(cells, sample_codes, min_cells)
        sample = sample_codes[cells]
        pair = None
        if self.columns.pair_key is not None:
            pair_codes, _ = read_labels(self.adata, self.columns.pair_key)
            pair = pair_codes[cells]
        design = Design.for_samples(self.is_case[cells], sample, pair)
        model = self._model(cells, design)

        _, first_cell = np.unique(design.unit_of_cell, return_index=True)  # of each sample
        donor = sample[first_cell] if pair is None else pair[first_cell]
        is_paired = np.bincount(donor)[donor] > 1
        table = {
            "sample": np.array(sample_names, object)[sample[first_cell]],
            "pair": np.where(is_paired, design.block, -1),
            "level": model.effect,
            "n_cells": model.n_cells,
        }
        return Samples(cells, design, pd.DataFrame(table), model)

    def _cells_of_large_samples(self, cells: Array, sample_codes: Array, min_cells: int) -> Array:
        """Return those usable `cells` whose sample has enough of them. `sample_codes` is by cell of the AnnData."""
        cells = cells[self.is_usable[cells]]
        unit = 2 * sample_codes[cells] + self.is_case[cells]  # one for each sample and condition
        cells = cells[np.bincount(unit)[unit] >= min_cells]
        n_conditions = 1 if self.is_trait else 2
        if len(np.unique(self.is_case[cells])) < n_conditions:
            raise Untestable(f"a condition has no sample with `min_cells={min_cells}` cells there")
        return cells

    def _model(self, cells: Array, design: Design) -> SampleModel:
        """Return each sample's condition, covariates, pair and number of cells."""
        if self.is_trait:
            effect = self._sample_values(self.columns.condition, cells, design).to_numpy(float)
        else:
            effect = design.is_case.astype(float)
        covariates = {name: self._sample_values(name, cells, design) for name in self.columns.covariates}
        nuisance = pd.DataFrame(covariates, index=range(len(effect)))
        nuisance["/pair"] = pd.Categorical(design.block)  # the slash keeps it from clashing with a covariate
        return SampleModel(effect, nuisance, n_cells=np.bincount(design.unit_of_cell))

    def _sample_values(self, name: str, cells: Array, design: Design) -> pd.Series:
        """Return each sample's value in a column of `obs`, and refuse a column that varies inside a sample."""
        by_sample = obs_column(self.adata, name).iloc[cells].groupby(design.unit_of_cell)
        if (by_sample.nunique() > 1).any():
            raise ValueError(
                f"`obs[{name!r}]` varies inside a sample of {self.columns.sample_key!r}, and this test takes one value "
                "for each. Use its mean by sample, or pass it as `adjust_for` when the modules are found."
            )
        return by_sample.first()


def read_sample_contrasts(
    adata: AnnData, condition: str, *, reference: Any, case: Any, sample_key: str, pair_key: str | None, covariates: Any
) -> list[SampleContrast]:
    """Return a contrast for each case, or one for a trait. The arguments are those of `tl.differential_modules`."""
    covariate_names = [] if covariates is None else as_names(covariates, "covariates")
    columns = SampleColumns(condition, sample_key, pair_key, covariate_names)
    is_trait = reference is None and case is None and is_numeric(obs_column(adata, condition))
    if condition in covariate_names:
        raise ValueError(f"{condition!r} is the condition. Leave it out of `covariates`.")
    if is_trait:
        return [_trait_contrast(adata, columns)]

    has_covariates = _has_values(adata, covariate_names)
    reference, cases = _reference_and_cases(adata, condition, reference, case)
    contrasts = []
    for case_name in cases:
        conditions = Conditions.read(adata, condition, case_name, reference, sample_key, pair_key)
        contrast = SampleContrast(
            adata=adata,
            columns=columns,
            case=case_name,
            reference=reference,
            is_usable=conditions.usable & has_covariates,
            is_case=conditions.is_case,
        )
        contrasts.append(contrast)
    return contrasts


def _trait_contrast(adata: AnnData, columns: SampleColumns) -> SampleContrast:
    """Return the contrast along a numeric condition."""
    needed = [*columns.covariates, columns.condition, columns.sample_key]
    if columns.pair_key:
        needed.append(columns.pair_key)
    return SampleContrast(
        adata=adata,
        columns=columns,
        case=columns.condition,
        reference=None,
        is_usable=_has_values(adata, needed),
        is_case=np.zeros(adata.n_obs, bool),
    )


def _reference_and_cases(adata: AnnData, condition: str, reference: Any, case: Any) -> tuple[str, list[str]]:
    """Return the label of the reference, and those of the cases.

    By default the reference is the first label that is not a case, and the cases are all the other labels.
    """
    _, labels = read_labels(adata, condition)
    cases = [] if case is None else as_names(case, "case")
    if reference is None:
        reference = next((label for label in labels if label not in cases), None)
    if str(reference) not in labels:
        raise KeyError(not_found(f"label of {condition!r}", reference, labels))
    if case is None:
        cases = [label for label in labels if label != str(reference)]
    if not cases:
        raise ValueError(f"`obs[{condition!r}]` has the one label {labels[0]!r}, so there is nothing to compare.")
    return str(reference), cases


def _has_values(adata: AnnData, names: list[str]) -> Array:
    """Return whether each cell has a value in all these columns of `obs`, and warn of the cells that do not."""
    has_values = np.ones(adata.n_obs, bool)
    for name in names:
        is_dropped = is_missing(obs_column(adata, name)) & has_values
        if is_dropped.any():
            warn(f"{is_dropped.sum()} cells have no value of {name!r} and are left out.")
            has_values &= ~is_dropped
    return has_values
