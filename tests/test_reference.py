"""The output of the original programs."""

import numpy as np
import pandas as pd

from sc_aldg import stats


def pair_of(adata, row):
    cells = adata if row.group == "all" else adata[adata.obs.iloc[:, 0] == row.group]
    return np.asarray(cells[:, [row.gene_a, row.gene_b]].X).T


def test_aldg_pairs(public, reference):
    data = {name: public(name) for name in ("chu_markers", "asd_l23")}
    deviations = []
    for row in reference("aldg_pairs").itertuples():
        x, y = pair_of(data[row.dataset], row)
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
    assert len(deviations) == 60
    assert np.abs(deviations).max() < 4
    assert abs(np.mean(deviations)) < 3 / np.sqrt(60)


def test_csn_statistics(public, reference):
    chu = public("chu_markers")
    for (a, b), rows in reference("csn_statistics").groupby(["gene_a", "gene_b"]):
        x, y = np.asarray(chu[rows["cell"].to_numpy(), [a, b]].X).T
        for window in ("quantile", "adaptive"):
            np.testing.assert_allclose(stats.csn(x, y, window=window).scores, rows[window], rtol=0, atol=1e-8)
