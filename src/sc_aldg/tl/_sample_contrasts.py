"""Which samples a test of modules compares: each case against the reference, or all along a numeric trait."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.select.cells import covariate, find_label, obs_column, read_labels
from .._anndata.select.genes import as_names
from .._differential.comparison import Untestable
from .._differential.design import Design
from .._modules.changes import SampleModel
from .._strata import is_missing, is_numeric
from .._typing import Array
from ._conditions import Conditions

_MOST_CODES = 12  # unless they run from 0 or 1, more distinct numbers than this are amounts
_SAMPLES_PER_CODE = 4  # scattered numbers that repeat less often are amounts
_SAMPLES_PER_CLOSE_CODE = 1.5  # the same for numbers that lie close together
_AGE = re.compile(r"((?<![A-Za-z])age|Age|(?<![A-Z])AGE)(?![a-z])")  # but not "stage" or "passage"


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
    covariates: dict[str, pd.Series]  # by cell of the AnnData, as categories where they are labels
    case: str  # for a trait, the name of its column
    reference: str | None  # None for a trait
    is_usable: Array  # by cell of the AnnData: whether it takes part, and has all the values that are needed
    is_case: Array  # by cell of the AnnData; all False for a trait
    left_out: dict[str, Array]  # masks of the cells that lack something, by words such as "no value of 'age'"

    @property
    def is_trait(self) -> bool:
        """Return whether the condition is a number, such as age."""
        return self.reference is None

    @property
    def readings(self) -> list[str]:
        """Return a line for the log on how a trait and each covariate were read."""
        lines = []
        if self.is_trait:
            lines.append(f"{self.columns.condition!r} is read as a number; with `reference=` its values are labels")
        for name, column in self.covariates.items():
            if is_numeric(column):
                lines.append(f"{name!r} is read as a number; make it categorical if its values are labels")
            else:
                lines.append(f"{name!r} is read as {column.nunique()} labels")
        return lines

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
            effect = self._sample_values(obs_column(self.adata, self.columns.condition), cells, design).to_numpy(float)
        else:
            effect = design.is_case.astype(float)
        covariates = {name: self._sample_values(column, cells, design) for name, column in self.covariates.items()}
        nuisance = pd.DataFrame(covariates, index=range(len(effect)))
        nuisance["/pair"] = pd.Categorical(design.block)  # the slash keeps it from clashing with a covariate
        return SampleModel(effect, nuisance, n_cells=np.bincount(design.unit_of_cell))

    def _sample_values(self, column: pd.Series, cells: Array, design: Design) -> pd.Series:
        """Return each sample's value in a column of `obs`, and refuse a column that varies inside a sample."""
        by_sample = column.iloc[cells].groupby(design.unit_of_cell)
        if (by_sample.nunique() > 1).any():
            fix = "pass it as `adjust_for` when the modules are found"
            if column.name == self.columns.condition:
                fix = "pass `reference=` if its values are labels"
            raise ValueError(
                f"`obs[{column.name!r}]` varies inside a sample of {self.columns.sample_key!r}, and this test takes "
                f"one value for each. Use its mean by sample, or {fix}."
            )
        return by_sample.first()


def read_sample_contrasts(
    adata: AnnData, condition: str, *, reference: Any, case: Any, sample_key: str, pair_key: str | None, covariates: Any
) -> list[SampleContrast]:
    """Return a contrast for each case, or one for a trait. The arguments are those of `tl.differential_modules`."""
    covariate_names = [] if covariates is None else as_names(covariates, "covariates")
    columns = SampleColumns(condition, sample_key, pair_key, covariate_names)
    is_trait = reference is None and case is None and _is_trait(obs_column(adata, condition))
    if condition in covariate_names:
        raise ValueError(f"{condition!r} is the condition. Leave it out of `covariates`.")
    covariate_columns = {name: _read_covariate(adata, name, sample_key) for name in covariate_names}
    if is_trait:
        return [_trait_contrast(adata, columns, covariate_columns)]

    has_covariates, lacking = _has_values(adata, covariate_names)
    reference, cases = _reference_and_cases(adata, condition, reference, case)
    contrasts = []
    for case_name in cases:
        conditions = Conditions.read(adata, condition, case_name, reference, sample_key, pair_key)
        contrast = SampleContrast(
            adata=adata,
            columns=columns,
            covariates=covariate_columns,
            case=case_name,
            reference=reference,
            is_usable=conditions.usable & has_covariates,
            is_case=conditions.is_case,
            left_out=lacking | {f"no {name!r} label": cells for name, cells in conditions.unlabelled.items()},
        )
        contrasts.append(contrast)
    return contrasts


def _is_trait(condition: pd.Series) -> bool:
    """Return whether a condition is an amount. Two whole numbers in a row, such as 0 and 1, are labels."""
    if not is_numeric(condition):
        return False
    levels = np.unique(condition[~is_missing(condition)].to_numpy(float))
    are_two_codes = len(levels) == 2 and levels[0] % 1 == 0 and levels[1] == levels[0] + 1
    return not are_two_codes


def _read_covariate(adata: AnnData, name: str, sample_key: str) -> pd.Series:
    """Return a column of `obs` as `adjust_for` reads it, except that an amount such as age stays a number.

    Among cells every age repeats as a code does, so it takes the samples to tell the two apart.
    """
    given = obs_column(adata, name)
    as_adjusted = covariate(adata, name)
    if is_numeric(as_adjusted) or not is_numeric(given):
        return as_adjusted
    if _AGE.search(name):
        return given

    has_value = ~is_missing(given)
    levels = np.unique(given[has_value].to_numpy(float))
    n_samples = len(np.unique(read_labels(adata, sample_key).codes[has_value]))
    span = levels[-1] - levels[0] + 1
    is_numbering = levels[0] in (0, 1) and span == len(levels)
    are_close_together = span <= 2 * len(levels) and n_samples >= _SAMPLES_PER_CLOSE_CODE * len(levels)
    are_shared = n_samples >= _SAMPLES_PER_CODE * len(levels)
    are_codes = is_numbering or (len(levels) <= _MOST_CODES and (are_close_together or are_shared))
    return as_adjusted if are_codes else given


def _trait_contrast(adata: AnnData, columns: SampleColumns, covariates: dict[str, pd.Series]) -> SampleContrast:
    """Return the contrast along a numeric condition."""
    needed = [*columns.covariates, columns.condition, columns.sample_key]
    if columns.pair_key:
        needed.append(columns.pair_key)
    is_usable, lacking = _has_values(adata, needed)
    return SampleContrast(
        adata=adata,
        columns=columns,
        covariates=covariates,
        case=columns.condition,
        reference=None,
        is_usable=is_usable,
        is_case=np.zeros(adata.n_obs, bool),
        left_out=lacking,
    )


def _reference_and_cases(adata: AnnData, condition: str, reference: Any, case: Any) -> tuple[str, list[str]]:
    """Return the label of the reference, and those of the cases.

    By default the reference is the first label that is not a case, and the cases are all the other labels.
    """
    _, labels = read_labels(adata, condition)
    cases = []
    if case is not None:
        cases = [find_label(name, labels, condition) for name in as_names(case, "case")]
    if reference is None:
        reference = next((label for label in labels if label not in cases), None)
    reference = find_label(reference, labels, condition)
    if case is None:
        cases = [label for label in labels if label != reference]
    if not cases:
        raise ValueError(f"`obs[{condition!r}]` has the one label {labels[0]!r}, so there is nothing to compare.")
    return reference, cases


def _has_values(adata: AnnData, names: list[str]) -> tuple[Array, dict[str, Array]]:
    """Return whether each cell has a value in all these columns of `obs`, and the others as in `left_out`."""
    has_values = np.ones(adata.n_obs, bool)
    lacking = {}
    for name in dict.fromkeys(names):
        is_dropped = is_missing(obs_column(adata, name)) & has_values
        lacking[f"no value of {name!r}"] = is_dropped
        has_values &= ~is_dropped
    return has_values, lacking
