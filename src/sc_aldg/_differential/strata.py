"""Keep the strata of `adjust_for` from passing for a condition, in the test on the network.

That test swaps whole samples, so it cannot permute cells inside their strata as the test on scores does. Instead,
samples swap only inside their batch, and cells are left out until both conditions hold the strata in the same mix.
Where the user names no samples, the cells are dealt into pseudo-samples that hold every stratum alike.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._strata import is_numeric, make_strata, members
from .._typing import Array
from .comparison import Untestable
from .design import Design

N_PSEUDO_SAMPLES = 32  # in both conditions together
_FEWEST_PSEUDO_SAMPLES = 4  # in one condition, however few of the cells it has
_UNEVEN_MIX_PVALUE = 0.01  # the conditions' mixes of strata are left alone unless a chi-squared test reaches this


def restrict_to_batches(design: Design, covariates: pd.DataFrame) -> tuple[Design, Array]:
    """Return a design by sample in which unpaired samples swap only inside their batch, and each cell's stratum.

    A batch is a level of any label in `covariates` (cells x columns) that holds whole samples. The strata cross those
    batches with the labels that vary inside samples. Raises `Untestable` if the batches leave nothing to swap.
    """
    is_paired = design.block.any()
    _, first_cell_of_unit = np.unique(design.unit_of_cell, return_index=True)
    block = design.block
    stratum_labels = [np.zeros(len(covariates), bool)]  # with no other label, all cells are one stratum

    for name, column in covariates.items():
        if is_numeric(column):
            continue
        level_of_cell, _ = pd.factorize(column)
        level_of_unit = level_of_cell[first_cell_of_unit]
        varies_inside_samples = (level_of_unit[design.unit_of_cell] != level_of_cell).any()
        if varies_inside_samples:
            stratum_labels.append(column)
            continue
        only_names_samples = len(np.unique(level_of_unit)) == design.n_units
        if only_names_samples:
            continue
        if replace(design, block=level_of_unit).n_labellings() == 1:
            raise Untestable(f"no level of {name!r} holds both conditions, so its effect cannot be told from theirs")
        if not is_paired:
            block = make_strata(pd.Categorical(block), pd.Categorical(level_of_unit))
            stratum_labels.append(column)

    design = replace(design, block=block)
    if design.n_labellings() == 1:
        raise Untestable("no combination of `adjust_for` holds both conditions; pass fewer columns")
    return design, make_strata(*stratum_labels)


def balanced_cells(is_case: Array, strata: Array, rng: np.random.Generator) -> Array:
    """Return increasing cells among which both conditions have the same mix of strata; all, if they nearly have.

    `is_case` and `strata` are by cell.
    """
    from scipy.stats import chi2_contingency

    n_strata = strata.max() + 1
    stratum_and_side = 2 * strata + is_case
    n_cells = np.bincount(stratum_and_side, minlength=2 * n_strata).reshape(n_strata, 2)  # strata x (reference, case)
    if n_strata == 1 or chi2_contingency(n_cells[n_cells.any(axis=1)]).pvalue > _UNEVEN_MIX_PVALUE:
        return np.arange(len(strata))

    n_kept = _balanced_numbers(n_cells).ravel()
    kept_cells = []
    for code, cells in enumerate(members(stratum_and_side)):
        kept_cells.append(rng.permutation(cells)[: n_kept[code]])
    return np.sort(np.concatenate(kept_cells))


def _balanced_numbers(n_cells: Array) -> Array:
    """Return how many cells to keep so that the case has the same share of every stratum.

    `n_cells` and the result are strata x (reference, case). Each stratum's own split between the conditions is tried as
    the split of all, and the one that leaves the most precise comparison is taken.
    """
    with_both_conditions = n_cells[n_cells.all(axis=1)]
    if len(with_both_conditions) == 0:
        raise Untestable("no stratum of `adjust_for` holds both conditions; drop the column that parts them")
    splits = with_both_conditions / with_both_conditions.sum(axis=1, keepdims=True)  # splits x (reference, case)

    # Splits x strata: the most cells that a stratum can give at that split, before either side runs out
    stratum_cells = (n_cells / splits[:, None]).min(axis=2)
    # The precision of a difference between shares p and 1 - p of n cells is n p (1 - p)
    precision = stratum_cells.sum(axis=1) * splits.prod(axis=1)
    best = precision.argmax()
    return np.asarray(np.rint(np.outer(stratum_cells[best], splits[best])).astype(int))


def deal_pseudo_samples(is_case: Array, strata: Array, rng: np.random.Generator) -> Design:
    """Return a design whose units are pseudo-samples: sets of one condition's cells that hold every stratum alike.

    Swapping those stands in for swapping cells. `is_case` and `strata` are by cell.
    """
    in_proportion = round(N_PSEUDO_SAMPLES * is_case.mean())
    n_case = int(np.clip(in_proportion, _FEWEST_PSEUDO_SAMPLES, N_PSEUDO_SAMPLES - _FEWEST_PSEUDO_SAMPLES))
    n_reference = N_PSEUDO_SAMPLES - n_case

    # Line the cells up by stratum, at random inside each, and deal them out like cards
    cells = np.lexsort((rng.random(len(strata)), strata))
    case_cells = cells[is_case[cells]]
    reference_cells = cells[~is_case[cells]]
    pseudo_sample = np.zeros(len(strata), int)
    pseudo_sample[case_cells] = np.arange(len(case_cells)) % n_case
    pseudo_sample[reference_cells] = n_case + np.arange(len(reference_cells)) % n_reference
    return replace(Design.for_samples(is_case, pseudo_sample, donor=None), by_sample=False)
