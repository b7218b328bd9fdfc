"""The network's test as docs/network.md states it, with dense arrays and no short cuts."""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.stats import false_discovery_control, norm, rankdata


def spline(values):
    count = int(np.clip(round(len(values) ** 0.25) + 1, 4, 12))
    knots = np.quantile(values, np.linspace(0, 1, count - 2))
    return BSpline.design_matrix(values, np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3], 3).toarray()


def sizes(counts, rest=0, rest_weight=0):
    """Each cell's size, and each gene's share in it."""
    size, shares = counts.sum(axis=1) + rest_weight * rest, 0
    for _ in range(4):
        fitted = np.outer(size, counts.sum(axis=0) / size.sum())
        scatter = ((counts - fitted) ** 2).sum(axis=0) / (1 - np.minimum(shares, 0.5))
        dispersion = np.maximum(scatter - counts.sum(axis=0), 0) / (fitted**2).sum(axis=0)
        weights = 1 / (1 + fitted.mean(axis=0) * dispersion)
        size = counts @ weights + rest_weight * rest
        shares = weights * counts.sum(axis=0) / size.sum()
    return size, shares


def design(n, depth=None, labels=None, amount=None):
    """The weighted covariates, and the weights."""
    columns = [np.ones(n)]
    if depth is not None:
        columns += list(spline(np.log(depth)).T)
    if amount is not None:
        columns += list(spline(amount).T)
    for level in () if labels is None else np.unique(labels):
        inside = labels == level
        powers = [power for power, cells in ((1, 20), (2, 200)) if depth is not None and inside.sum() >= cells]
        columns += [inside, *(inside * np.log(depth) ** power for power in powers)]
    weights = np.ones(n) if depth is None else depth / (depth + np.median(depth))
    return np.column_stack(columns) * weights[:, None], weights


def features(x, covariates, weights):
    """4 x cells; a feature that is dropped is 0."""
    n = len(x)
    u = (rankdata(x) - 0.5) / n
    R = (u - u.mean()) / u.std()
    off_mode = n - np.unique(x, return_counts=True)[1].max()
    found = np.zeros((4, n))
    for k, raw in enumerate([norm.ppf(u), R**2, R**3, R**4][: 1 + int(off_mode / min(25, n / 8))]):
        known = np.column_stack([covariates, found.T])
        left = weights * raw - known @ np.linalg.lstsq(known, weights * raw, rcond=1e-9)[0]
        if left @ left > 1e-9 * np.sum((weights * (raw - raw[np.abs(x).argmin()])) ** 2):
            found[k] = left / np.sqrt(np.mean(left**2))
    return found


def network(X, fdr, shares=None, anchors=None, **adjusted):
    n, p = X.shape
    covariates, weights = design(n, **adjusted)
    inflation = n / (n - np.linalg.matrix_rank(covariates))
    varying = [gene for gene in range(p) if np.ptp(X[:, gene])]
    made = {gene: features(X[:, gene], covariates, weights) for gene in varying}
    fitted = {gene: (covariates @ np.linalg.lstsq(covariates, made[gene].T ** 2, rcond=1e-9)[0]).T for gene in varying}
    odds = np.zeros(p) if shares is None else shares / (1 - shares)
    share_of_level = 1 / np.outer([1, 2, 3, 4], [1, 2, 3, 4]).ravel()[1:]
    rows = []
    for a in varying:
        for b in (b for b in varying if b > a and (anchors is None or a in anchors or b in anchors)):
            sums = made[a] @ made[b].T
            trend = sums[0, 0] / n
            if trend < 0:
                sums[0, 0] = n * min(trend + np.sqrt(odds[a] * odds[b]), 0)
            variance = np.maximum(made[a] ** 2 @ (made[b] ** 2).T, fitted[a] @ fitted[b].T).clip(n)
            z = (sums / np.sqrt(variance * inflation)).ravel()
            first, *others = 2 * norm.sf(np.abs(z))
            higher = min(np.min(others / share_of_level * share_of_level.sum()), 1)
            monotone = abs(z[0]) >= 3 or first / 0.8 <= higher / 0.2
            shape = ("rising" if trend > 0 else "falling") if monotone else "non-monotone"
            rows.append((a, b, shape, trend, min(first / 0.8, higher / 0.2, 1), higher))
    table = pd.DataFrame(rows, columns=["gene_a", "gene_b", "shape", "trend", "pval", "higher"])
    bent = table["shape"] == "non-monotone"
    alone = false_discovery_control(np.where(bent, table["higher"], 1))
    table["pval_adj"] = np.maximum(false_discovery_control(table["pval"]), np.where(bent, alone, 0))
    surprise = -2 * np.log(table["pval"])
    table["strength"] = np.maximum(np.sqrt(np.abs(surprise) / (n + surprise)), 1e-6)
    return table[table["pval_adj"] <= fdr].drop(columns="higher")
