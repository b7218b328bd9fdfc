import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import check_count, check_number
from .._typing import Array, Seed

MODULES = ("linear", "non_monotone", "subpopulation", "condition")
_STRENGTH = 0.9  # sd of a module's effect on its genes' log rate
_SUBPOPULATION = 0.3
_TARGET_SUM = 1e4
_OTHER_COUNTS = 3000  # a cell's mean count in the genes that are not simulated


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
    """Simulated UMI counts with known modules.

    Counts are Poisson, with a rate of depth x the gene's level in the cell type x exp(effect). Each module
    has a hidden standard normal state per cell, and every cell type has these four:

    ``linear``
        Every gene's log rate follows the state.
    ``non_monotone``
        Half the genes follow the state. The others peak in its middle, placed so that the two halves are
        uncorrelated.
    ``subpopulation``
        The genes share their state in 30% of the cells, and have one each in the rest.
    ``condition``
        The genes share their state in the ``stim`` cells, and have one each in ``ctrl``.

    The other genes have one state each, so they vary as much and depend on nothing.

    Parameters
    ----------
    n_cells
        Cells in each cell type.
    n_genes, module_size
        Genes in all, and in each module.
    n_cell_types
        Types ``A``, ``B``, ... differ in the genes' levels.
    n_donors, paired
        With ``paired`` every donor has cells in both conditions; otherwise in one, by turns.
    mean_count
        The mean count of a typical gene in a cell.
    depth_sd
        The sd of log depth.
    donor_sd
        The sd of each sample's shift in each gene's log level.
    condition_effect
        The correlation of the ``condition`` genes' states in ``stim``; 0 makes the conditions alike.
    rng
        Seed.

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
    random = np.random.default_rng(rng)
    n = n_cells * n_cell_types
    cell_type, turn = np.divmod(np.arange(n), n_cells)
    donor = (turn // 2 if paired else turn) % n_donors
    stimulated = (turn if paired else donor) % 2 == 1
    subpopulation = random.random(n) < _SUBPOPULATION

    module = np.full(n_genes, "none", object)
    module[: len(MODULES) * module_size] = np.repeat(MODULES, module_size)
    folded = (module == "non_monotone") & (np.arange(n_genes) % module_size >= module_size // 2)
    state = random.normal(size=(n, n_genes))
    sharing = [np.ones(n), np.ones(n), subpopulation, stimulated * condition_effect]
    for name, share in zip(MODULES, sharing, strict=True):
        weight, own = np.asarray(share, float)[:, None], state[:, module == name]
        state[:, module == name] = np.sqrt(weight) * random.normal(size=(n, 1)) + np.sqrt(1 - weight) * own
    other_counts = max(_OTHER_COUNTS, 20 * n_genes) * mean_count
    state[:, folded] = _fold(state[:, folded], _uncorrelated_peak(mean_count, _TARGET_SUM / other_counts))
    effect = np.exp(_STRENGTH * state)

    level = random.lognormal(0, 0.3, (n_cell_types, n_genes))[cell_type]
    level *= random.lognormal(0, donor_sd, (2 * n_donors, n_genes))[2 * donor + stimulated]
    depth = random.lognormal(-(depth_sd**2) / 2, depth_sd, n)
    counts = random.poisson(mean_count * depth[:, None] * level * effect / effect.mean(axis=0))
    # The simulated genes are a small part of the cell, so they do not drive its depth
    total = counts.sum(axis=1) + random.poisson(other_counts * depth) + 1

    condition, donors = np.where(stimulated, "stim", "ctrl"), np.char.add("d", (donor + 1).astype(str))
    obs = pd.DataFrame(
        {
            "cell_type": pd.Categorical([chr(65 + t) if t < 26 else f"T{t + 1}" for t in cell_type]),
            "condition": pd.Categorical(condition),
            "donor": pd.Categorical(donors),
            "sample": pd.Categorical(np.char.add(np.char.add(donors, "_"), condition)),
            "subpopulation": subpopulation,
            "total_counts": total.astype(float),
        },
        index=[f"cell{i}" for i in range(n)],
    )
    stems = {"linear": "LIN", "non_monotone": "FOLD", "subpopulation": "SUB", "condition": "COND", "none": "NOISE"}
    numbers = pd.Series(module).groupby(module).cumcount() + 1
    names = np.array([f"{stems[name]}{number}" for name, number in zip(module, numbers, strict=True)], object)
    return AnnData(
        sparse.csr_matrix(np.log1p(counts / total[:, None] * _TARGET_SUM), dtype=np.float32),
        obs=obs,
        var=pd.DataFrame({"module": pd.Categorical(module, [*MODULES, "none"])}, index=names),
        layers={"counts": sparse.csr_matrix(counts, dtype=np.int32)},
        uns={"planted_edges": _edge_table(names, module, folded, condition_effect > 0)},
    )


def _fold(state: Array, peak: float) -> Array:
    return -(np.abs(state - peak) - np.sqrt(2 / np.pi)) / np.sqrt(1 - 2 / np.pi)


def _uncorrelated_peak(mean_count: float, scale: float) -> float:
    """Log-normalised counts bend with the state, so a peak at 0 would leave a trend for Pearson to find."""
    from scipy.optimize import brentq
    from scipy.stats import norm, poisson

    quantiles = (np.arange(200) + 0.5) / 200
    states = norm.ppf(quantiles)

    def mean_value(state: Array) -> Array:
        effect = np.exp(_STRENGTH * state)
        rate = mean_count * effect / effect.mean()
        counts = np.maximum(np.floor(rate[:, None]) + np.arange(-60, 60), -1)  # all but the far tails
        weights = poisson.pmf(counts, rate[:, None])
        return np.asarray((weights * np.log1p(scale * counts.clip(0))).sum(axis=1) / weights.sum(axis=1))

    rising = mean_value(states)
    return float(brentq(lambda peak: np.cov(rising, mean_value(_fold(states, peak)))[0, 1], -1, 1.5, xtol=1e-3))


def _edge_table(names: Array, module: Array, folded: Array, with_condition: bool) -> pd.DataFrame:
    planted = np.flatnonzero((module != "none") & ((module != "condition") | with_condition))
    a, b = (planted[side] for side in np.nonzero(np.triu(module[planted, None] == module[planted], 1)))
    return pd.DataFrame(
        {"gene_a": names[a], "gene_b": names[b], "module": module[a], "monotone": folded[a] == folded[b]}
    )
