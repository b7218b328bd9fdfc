"""The output of the original programs."""

import numpy as np
import pandas as pd
import scanpy as sc
from released import DATA

from sc_aldg import stats


def pair_of(adata, row):
    cells = adata if row.group == "all" else adata[adata.obs.iloc[:, 0] == row.group]
    return np.asarray(cells[:, [row.gene_a, row.gene_b]].X).T


def compare_with_r(rows, values_of):
    """Check each row's exact figures. Returns how far our shuffled thresholds' scores lie from R's, in errors."""
    deviations = []
    for row in rows.itertuples():
        x, y = values_of(row)
        limit = None if pd.isna(row.min_expression) else row.min_expression
        settings = {"bandwidth": row.bandwidth, "min_expression": limit}
        result = stats.aldg(x, y, threshold="asymptotic_norm", **settings)
        assert row.cells_used == (len(x) if limit is None else ((x > limit) & (y > limit)).sum())
        np.testing.assert_allclose(
            [result.gaps.sum(), result.gaps.max(), result.threshold, result.statistic],
            [row.gap_sum, row.gap_max, row.t_asymptotic, row.aldg_asymptotic],
            rtol=0,
            atol=1e-8,
        )
        if not pd.isna(row.aldg_uniform_mean):
            ours = [stats.aldg(x, y, rng=seed, **settings).statistic for seed in range(48)]
            # The reference is a mean of 12 draws; scores move in steps of one cell
            spread = max(row.aldg_uniform_sd, np.std(ours, ddof=1), 0.5 / len(x))
            deviations.append((np.mean(ours) - row.aldg_uniform_mean) / (spread * np.sqrt(1 / 12 + 1 / 48)))
    assert np.abs(deviations).max() < 4
    assert abs(np.mean(deviations)) < 3 / np.sqrt(len(deviations))
    return deviations


def test_aldg_pairs(public, reference):
    data = {name: public(name) for name in ("chu_markers", "asd_l23")}
    assert len(compare_with_r(reference("aldg_pairs"), lambda row: pair_of(data[row.dataset], row))) == 60


def test_aldg_pairs_in_scanpys_bundled_cells():
    """The table is the output of `aldg()` in the R package aLDG 0.0.99. It needs no shared data."""
    adata = sc.datasets.pbmc68k_reduced()
    dendritic = adata[adata.obs["bulk_labels"] == "Dendritic"].raw.to_adata().to_df()
    rows = pd.read_csv(DATA / "aldg_pbmc68k.csv")
    assert len(rows) == 36
    assert compare_with_r(rows, lambda row: dendritic[[row.gene_a, row.gene_b]].to_numpy(float).T)


def test_csn_statistics(public, reference):
    chu = public("chu_markers")
    for (a, b), rows in reference("csn_statistics").groupby(["gene_a", "gene_b"]):
        x, y = np.asarray(chu[rows["cell"].to_numpy(), [a, b]].X).T
        for window in ("quantile", "adaptive"):
            np.testing.assert_allclose(stats.csn(x, y, window=window).scores, rows[window], rtol=0, atol=1e-8)
