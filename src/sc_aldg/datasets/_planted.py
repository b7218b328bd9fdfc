"""Simulated single-cell counts in which the modules, and so the true edges, are known."""

from string import ascii_uppercase
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import check_count, check_number
from .._typing import Array, Seed

MODULES = ("linear", "non_monotone", "subpopulation", "condition")
_NO_MODULE = "none"
_GENE_PREFIXES = {
    "linear": "LIN",
    "non_monotone": "FOLD",
    "subpopulation": "SUB",
    "condition": "COND",
    _NO_MODULE: "NOISE",
}

_EFFECT_SD = 0.9  # of the effect of a gene's state on its log rate
_CELL_TYPE_SD = 0.3  # of a gene's log level between cell types
_SUBPOPULATION_SHARE = 0.3  # of the cells
_TARGET_SUM = 1e4  # the total that each cell is normalised to

# A cell's total also has background counts, from genes that are not simulated. There are so many of those genes that
# the simulated ones do not drive the total.
_FEWEST_BACKGROUND_GENES = 3000
_BACKGROUND_GENES_PER_GENE = 20


class _Cells(NamedTuple):
    """The labels of the simulated cells, as one array by cell each."""

    cell_type: Array  # numbered from 0
    donor: Array  # numbered from 0
    is_stimulated: Array
    in_subpopulation: Array


def planted_modules(
    n_cells: int = 500,
    *,
    n_genes: int = 100,
    module_size: int = 8,
    n_cell_types: int = 2,
    n_donors: int = 4,
    mean_count: float = 2.0,
    depth_sd: float = 0.4,
    donor_sd: float = 0.0,
    condition_effect: float = 1.0,
    paired: bool = True,
    rng: Seed = 0,
) -> AnnData:
    """Simulate UMI counts with known modules of co-expressed genes.

    Counts are Poisson, with a rate of depth x the gene's level in the cell type x exp(effect). Each module
    has a hidden standard normal state per cell, and every cell type has these four:

    ``linear``
        Every gene's log rate follows the state.
    ``non_monotone``
        Half the genes follow the state. The others peak in its middle, placed so that the two halves are
        uncorrelated.
    ``subpopulation``
        The genes share their state in 30% of the cells, and have independent states in the rest.
    ``condition``
        The genes share their state in the ``stim`` cells, and have independent states in ``ctrl``.

    Every other gene has a state of its own, so it varies as much as a module's gene but depends on no other.

    Parameters
    ----------
    n_cells
        The number of cells in each cell type.
    n_genes, module_size
        The number of genes in all, and in each module.
    n_cell_types
        The number of cell types. They are named ``A``, ``B``, ... and differ in the genes' levels.
    n_donors, paired
        The number of donors, and whether each has cells in both conditions. If not, the donors alternate
        between ``ctrl`` and ``stim``.
    mean_count
        The mean count of a typical gene in a cell.
    depth_sd
        The standard deviation of the cells' log depth.
    donor_sd
        The standard deviation of the shift in a gene's log level in each sample (one donor in one condition).
    condition_effect
        The correlation of the ``condition`` genes' states in ``stim``; 0 makes the conditions alike.
    rng
        The seed of the random draws.

    Returns
    -------
    Log-normalised values in ``X`` and counts in ``layers["counts"]``. ``obs`` has ``cell_type``,
    ``condition``, ``donor``, ``sample``, ``subpopulation`` and ``total_counts``, which includes genes that
    are not simulated. The truth is ``var["module"]`` (``"none"`` outside the modules) and
    ``uns["planted_edges"]``, a table of ``gene_a``, ``gene_b``, ``module`` and ``monotone``.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(100)
    >>> adata.shape, len(adata.uns["planted_edges"])
    ((200, 100), 112)
    """
    check_count("n_cells", n_cells)
    check_count("module_size", module_size, 2)
    check_count("n_genes", n_genes, len(MODULES) * module_size)
    check_count("n_cell_types", n_cell_types)
    check_count("n_donors", n_donors, 1 if paired else 2)
    check_number("mean_count", mean_count, 0, above=True)
    check_number("depth_sd", depth_sd, 0)
    check_number("donor_sd", donor_sd, 0)
    check_number("condition_effect", condition_effect, 0, 1)

    generator = np.random.default_rng(rng)
    cells = _draw_cells(generator, n_cells, n_cell_types, n_donors, paired=paired)
    module_of_gene, is_folded = _assign_genes(n_genes, module_size)
    background_genes = max(_FEWEST_BACKGROUND_GENES, _BACKGROUND_GENES_PER_GENE * n_genes)
    mean_background = background_genes * mean_count

    # Each gene's hidden state, and its effect on the gene's rate: cells x genes
    states = _draw_states(generator, cells, module_of_gene, condition_effect)
    peak = _find_uncorrelated_peak(mean_count, scale=_TARGET_SUM / mean_background)
    states[:, is_folded] = _fold(states[:, is_folded], peak)
    effects = np.exp(_EFFECT_SD * states)

    # Each gene's level in the cell's type and sample: cells x genes
    sample = 2 * cells.donor + cells.is_stimulated
    levels = generator.lognormal(0, _CELL_TYPE_SD, (n_cell_types, n_genes))[cells.cell_type]
    levels *= generator.lognormal(0, donor_sd, (2 * n_donors, n_genes))[sample]

    # Depth and effects are scaled to a mean of 1, so that a typical gene keeps its `mean_count`
    depth = generator.lognormal(-(depth_sd**2) / 2, depth_sd, n_cells * n_cell_types)
    counts = generator.poisson(mean_count * depth[:, None] * levels * effects / effects.mean(axis=0))
    background_counts = generator.poisson(mean_background * depth)
    totals = counts.sum(axis=1) + background_counts + 1  # the 1 keeps every total above zero

    gene_names = _name_genes(module_of_gene)
    edges = _edge_table(gene_names, module_of_gene, is_folded, with_condition=condition_effect > 0)
    return AnnData(
        sparse.csr_matrix(np.log1p(counts / totals[:, None] * _TARGET_SUM), dtype=np.float32),
        obs=_cell_table(cells, totals),
        var=pd.DataFrame({"module": pd.Categorical(module_of_gene, [*MODULES, _NO_MODULE])}, index=gene_names),
        layers={"counts": sparse.csr_matrix(counts, dtype=np.int32)},
        uns={"planted_edges": edges},
    )


def _draw_cells(
    generator: np.random.Generator, cells_per_type: int, n_cell_types: int, n_donors: int, *, paired: bool
) -> _Cells:
    """Deal each type's cells out to the donors and conditions in turn, and draw the subpopulation at random."""
    n_cells = cells_per_type * n_cell_types
    cell_type, number_in_type = np.divmod(np.arange(n_cells), cells_per_type)
    if paired:  # a donor takes two cells at a time, one for each condition
        donor = number_in_type // 2 % n_donors
        is_stimulated = number_in_type % 2 == 1
    else:
        donor = number_in_type % n_donors
        is_stimulated = donor % 2 == 1
    in_subpopulation = generator.random(n_cells) < _SUBPOPULATION_SHARE
    return _Cells(cell_type, donor, is_stimulated, in_subpopulation)


def _assign_genes(n_genes: int, module_size: int) -> tuple[Array, Array]:
    """Return each gene's module, and whether it is folded: in the half of `non_monotone` that peaks in the middle."""
    module_of_gene = np.full(n_genes, _NO_MODULE, object)
    module_of_gene[: len(MODULES) * module_size] = np.repeat(MODULES, module_size)
    in_second_half = np.arange(n_genes) % module_size >= module_size // 2
    is_folded = (module_of_gene == "non_monotone") & in_second_half
    return module_of_gene, is_folded


def _draw_states(
    generator: np.random.Generator, cells: _Cells, module_of_gene: Array, condition_effect: float
) -> Array:
    """Draw standard normal states, cells x genes, that are correlated inside each module and independent elsewhere."""
    n_cells = len(cells.cell_type)
    states = generator.normal(size=(n_cells, len(module_of_gene)))
    correlation_by_cell = {
        "linear": np.ones(n_cells),
        "non_monotone": np.ones(n_cells),
        "subpopulation": np.where(cells.in_subpopulation, 1.0, 0.0),
        "condition": np.where(cells.is_stimulated, float(condition_effect), 0.0),
    }
    for module in MODULES:
        in_module = module_of_gene == module
        correlation = correlation_by_cell[module][:, None]
        module_state = generator.normal(size=(n_cells, 1))
        # The squares of the two weights sum to 1, so the variance stays 1
        states[:, in_module] = np.sqrt(correlation) * module_state + np.sqrt(1 - correlation) * states[:, in_module]
    return states


def _fold(states: Array, peak: float) -> Array:
    """Return new states that are highest where the standard normal `states` equal `peak`, and fall on either side."""
    # The mean and sd of |state|, which standardise the result exactly for a peak at 0
    mean_distance = np.sqrt(2 / np.pi)
    distance_sd = np.sqrt(1 - 2 / np.pi)
    return -(np.abs(states - peak) - mean_distance) / distance_sd


def _find_uncorrelated_peak(mean_count: float, scale: float) -> float:
    """Return the peak at which a folded gene's values are uncorrelated with those of a gene that follows the state.

    A value is log(1 + scale * count). It is not linear in the state, so a peak at 0 would leave a trend for Pearson's
    correlation to find.
    """
    from scipy.optimize import brentq
    from scipy.stats import norm

    # Evenly spaced quantiles stand in for the normal distribution
    n_states = 200
    states = norm.ppf((np.arange(n_states) + 0.5) / n_states)
    rising_values = _expected_values(states, mean_count, scale)

    def covariance(peak: float) -> float:
        """Return the covariance of the two genes' values if the folded one peaks here."""
        folded_values = _expected_values(_fold(states, peak), mean_count, scale)
        return np.cov(rising_values, folded_values)[0, 1]

    return float(brentq(covariance, -1, 1.5, xtol=1e-3))


def _expected_values(states: Array, mean_count: float, scale: float) -> Array:
    """Return a gene's mean of log(1 + scale * count) in each of some equally likely states."""
    from scipy.stats import poisson

    effects = np.exp(_EFFECT_SD * states)
    rates = mean_count * effects / effects.mean()
    # States x counts: the counts within 60 of each rate, which leaves out only the far tails.
    # Negative counts become -1, which has no probability.
    counts = np.maximum(np.floor(rates[:, None]) + np.arange(-60, 60), -1)
    probabilities = poisson.pmf(counts, rates[:, None])
    values = np.log1p(scale * counts.clip(0))
    return np.asarray((probabilities * values).sum(axis=1) / probabilities.sum(axis=1))


def _cell_table(cells: _Cells, totals: Array) -> pd.DataFrame:
    """Return the table for `obs`, with names in place of the numbers of cell types, donors and conditions."""
    condition = np.where(cells.is_stimulated, "stim", "ctrl")
    donor = np.char.add("d", (cells.donor + 1).astype(str))
    sample = np.char.add(np.char.add(donor, "_"), condition)
    return pd.DataFrame(
        {
            "cell_type": pd.Categorical([_name_cell_type(number) for number in cells.cell_type]),
            "condition": pd.Categorical(condition),
            "donor": pd.Categorical(donor),
            "sample": pd.Categorical(sample),
            "subpopulation": cells.in_subpopulation,
            "total_counts": totals.astype(float),
        },
        index=[f"cell{number}" for number in range(len(totals))],
    )


def _name_cell_type(number: int) -> str:
    """Return the name of a cell type that is numbered from 0: A to Z, and then T27, T28 and so on."""
    if number < len(ascii_uppercase):
        return ascii_uppercase[number]
    return f"T{number + 1}"


def _name_genes(module_of_gene: Array) -> Array:
    """Return each gene's name, which is its module's prefix and its number in that module, such as LIN1."""
    numbers = pd.Series(module_of_gene).groupby(module_of_gene).cumcount() + 1
    names = [f"{_GENE_PREFIXES[module]}{number}" for module, number in zip(module_of_gene, numbers, strict=True)]
    return np.array(names, object)


def _edge_table(gene_names: Array, module_of_gene: Array, is_folded: Array, *, with_condition: bool) -> pd.DataFrame:
    """Return the true edges, which are all pairs of genes in the same module.

    Those of the `condition` module are left out unless `with_condition` is set.
    """
    is_planted = module_of_gene != _NO_MODULE
    if not with_condition:
        is_planted &= module_of_gene != "condition"
    planted_genes = np.flatnonzero(is_planted)

    same_module = module_of_gene[planted_genes, None] == module_of_gene[planted_genes]
    rows, columns = np.nonzero(np.triu(same_module, 1))
    gene_a = planted_genes[rows]
    gene_b = planted_genes[columns]
    return pd.DataFrame(
        {
            "gene_a": gene_names[gene_a],
            "gene_b": gene_names[gene_b],
            "module": module_of_gene[gene_a],
            "monotone": is_folded[gene_a] == is_folded[gene_b],
        }
    )
