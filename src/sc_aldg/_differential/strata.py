"""Keep the strata of `adjust_for` from passing for a condition, in a test that swaps whole samples or batches."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._strata import is_numeric, make_strata, members
from .._typing import Array
from .comparison import Untestable
from .design import Design

BATCHES = 32  # that stand in for samples where cells are permuted
_FEWEST_BATCHES = 4
_BY_CHANCE = 0.01


def within_batches(design: Design, covariates: pd.DataFrame) -> tuple[Design, Array]:
    """Unpaired samples swap only inside a label that holds whole samples. Also gives the cells' strata."""
    strata, block = [np.zeros(len(covariates), bool)], design.block
    first_cell = np.unique(design.unit_of_cell, return_index=True)[1]
    for name, column in covariates.items():
        if is_numeric(column):
            continue
        codes = pd.factorize(column)[0]
        level = codes[first_cell]
        if (level[design.unit_of_cell] != codes).any():
            strata.append(column)
        elif len(np.unique(level)) < len(level):  # or else it only names the samples
            if replace(design, block=level).count() == 1:
                raise Untestable(
                    f"no level of {name!r} holds both conditions, so its effect cannot be told from theirs"
                )
            if not design.block.any():
                block = make_strata(pd.Categorical(block), pd.Categorical(level))
                strata.append(column)
    if (design := replace(design, block=block)).count() == 1:
        raise Untestable("no combination of `adjust_for` holds both conditions; pass fewer columns")
    return design, make_strata(*strata)


def balanced_cells(is_case: Array, strata: Array, rng: np.random.Generator) -> Array:
    """The most telling cells among which both conditions have the same mix of strata; all, if they nearly have."""
    from scipy.stats import chi2_contingency

    table = np.bincount(2 * strata + is_case, minlength=2 * strata.max() + 2).reshape(-1, 2)
    if len(table) == 1 or chi2_contingency(table[table.any(axis=1)]).pvalue > _BY_CHANCE:
        return np.arange(len(strata))
    if not (shared := table[table.all(axis=1)]).size:
        raise Untestable("no stratum of `adjust_for` holds both conditions; drop the column that parts them")
    mixes = shared / shared.sum(axis=1, keepdims=True)
    totals = (table / mixes[:, None]).min(axis=2)  # mixes x strata: the cells that each could give
    best = (totals.sum(axis=1) * mixes.prod(axis=1)).argmax()
    wanted = np.rint(np.outer(totals[best], mixes[best])).astype(int).ravel()
    parts = members(2 * strata + is_case)
    return np.sort(
        np.concatenate([rng.permutation(cells)[:count] for cells, count in zip(parts, wanted, strict=False)])
    )


def batches(is_case: Array, strata: Array, rng: np.random.Generator) -> Design:
    """Deal each condition's cells, stratum by stratum, into batches that are alike. Swapping those swaps cells."""
    n_case = int(np.clip(round(BATCHES * is_case.mean()), _FEWEST_BATCHES, BATCHES - _FEWEST_BATCHES))
    order, batch = np.lexsort((rng.random(len(strata)), strata)), np.zeros(len(strata), int)
    for side, first, count in ((is_case, 0, n_case), (~is_case, n_case, BATCHES - n_case)):
        batch[order[side[order]]] = first + np.arange(side.sum()) % count
    return replace(Design.of_samples(is_case, batch, None), by_sample=False)
