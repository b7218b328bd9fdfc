"""The network's test as docs/reference/network.md states it, with dense arrays and no short cuts."""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.stats import false_discovery_control, norm, rankdata


def spline(values):
    count = int(np.clip(round(len(values) ** 0.25) + 1, 4, 12))
    knots = np.quantile(values, np.linspace(0, 1, count - 2))
    return BSpline.design_matrix(values, np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3], 3).toarray()


def sizes(counts, level):
    """Each cell's size, and each gene's share in it."""
    size, shares = counts.sum(axis=1), 0
    for _ in range(4):
        same = level[:, None] == level
        fitted = size[:, None] * (same @ counts) / (same @ size)[:, None]
        scatter = (
            ((counts - fitted) ** 2).sum(axis=0) / (1 - np.minimum(shares, 0.5)) / (1 - len(set(level)) / len(level))
        )
        dispersion = np.maximum(scatter - counts.sum(axis=0), 0) / (fitted**2).sum(axis=0)
        weights = 1 / (1 + fitted.mean(axis=0) * dispersion)
        size = counts @ weights
        shares = weights * counts.sum(axis=0) / size.sum()
    return size, shares


def sway_factors(contributions, size, **adjusted):
    """What each gene's weight is multiplied by. `contributions` is cells x genes, each count times its weight."""
    n_genes = contributions.shape[1]
    covariates, u = design(len(size), depth=size, **adjusted)
    freedom = len(size) - np.linalg.matrix_rank(covariates)
    shares = contributions.sum(axis=0) / size.sum()
    x = u[:, None] * contributions / np.outer(size, shares)
    x -= covariates @ np.linalg.lstsq(covariates, x, rcond=1e-9)[0]
    sd = np.sqrt((x**2).sum(axis=0) / freedom)
    components, lengths, _ = np.linalg.svd(np.clip(x / sd, -4, 4), full_matrices=False)
    margins = lengths**2 / freedom / (1 + np.sqrt(n_genes / freedom)) ** 2
    n_programmes = (margins > 1.05).sum()
    if margins[0] <= 1.5:
        return np.ones(n_genes)
    loadings = x.T @ components[:, :n_programmes] / np.sqrt(freedom)

    def distances(centre):
        return np.linalg.norm(loadings - centre, axis=1) / sd

    search = {"xatol": 1e-8, "fatol": 1e-10, "maxiter": 20_000}
    centre = minimize(lambda c: distances(c) @ sd, loadings.mean(axis=0), method="Nelder-Mead", options=search).x
    for _ in range(20):
        biweight = np.clip(1 - (distances(centre) / (2 * np.median(distances(centre)))) ** 2, 0, None) ** 2
        centre = np.average(loadings, axis=0, weights=biweight / sd**2)
    # The shortest solution of sum(s (f - 1) D) = centre, in the unknowns sqrt(s) (f - 1)
    change = np.linalg.pinv((loadings - centre).T * np.sqrt(shares)) @ centre
    return 1 + change / np.sqrt(shares) * min(np.sqrt(0.8 / (change @ change)), 1)


def unswayed_sizes(counts, level):
    """Each cell's size, each gene's share in it before its factor, and that factor."""
    size, shares = sizes(counts, level)
    if counts.shape[1] < 50:
        return size, shares, np.ones(counts.shape[1])
    weights = shares * size.sum() / counts.sum(axis=0)
    factors = sway_factors(counts * weights, size, labels=level)
    shrinkage = shares @ factors
    return np.maximum(counts @ (weights * factors), 0.1 * size) / shrinkage, shares / shrinkage, factors


def design(n, depth=None, labels=None, amount=None):
    """The weighted covariates, and the weights. `labels` may hold several lines."""
    columns = [np.ones(n)]
    if depth is not None:
        columns += list(spline(np.log(depth)).T)
    if amount is not None:
        columns += list(spline(amount).T)
    for inside in (
        () if labels is None else (each == level for each in np.atleast_2d(labels) for level in np.unique(each))
    ):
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


def signal(counts, size, **adjusted):
    covariates, u = design(len(counts), depth=size, **adjusted)
    weighted = u[:, None] * counts / size[:, None]
    weighted = np.minimum(weighted, np.sort(weighted, axis=0)[-5])
    left = weighted - covariates @ np.linalg.lstsq(covariates, weighted, rcond=1e-9)[0]
    variance = (left**2).sum(axis=0) * len(counts) / (len(counts) - np.linalg.matrix_rank(covariates))
    counting = np.divide((u / size) @ weighted, variance, out=np.ones(len(variance)), where=variance > 0)
    return np.clip(1 - counting, 0.02, 1) * np.minimum((counts > 0).sum(axis=0) / 30, 1) ** 2


def adjusted_pvalues(table, weight, largest=1):
    """Pairs with a p-value over `largest` are left at 1."""

    def adjust(pvalues):
        over_weight = pvalues / np.where(pvalues <= 0.05, weight, np.minimum(weight, 1))
        return false_discovery_control(np.where(table["pval"] <= largest, np.minimum(over_weight, 1), 1))

    trendless = table["shape"] == "non-monotone"
    alone = adjust(np.where(trendless, table["higher"], 1))
    return np.maximum(np.maximum(adjust(table["pval"]), table["pval"]), np.where(trendless, alone, 0))


def pair_weights(table, signals):
    products = (signals[table["gene_a"]] * signals[table["gene_b"]]) ** 2
    largest = np.clip(10_000 / len(table), 0.005, 0.05)
    plain = adjusted_pvalues(table, 1, largest) <= 0.05
    for even in np.arange(1, 11) / 10:
        weight = even + (1 - even) * products / products.mean()
        if plain.sum() < 10 or (adjusted_pvalues(table, weight, largest) <= 0.05)[plain].mean() >= 0.992:
            return weight


def network(X, fdr, shares=None, anchors=None, signals=None, factors=None, **adjusted):
    n, p = X.shape
    covariates, weights = design(n, **adjusted)
    inflation = n / (n - np.linalg.matrix_rank(covariates))
    varying = [gene for gene in range(p) if np.ptp(X[:, gene])]
    made = {gene: features(X[:, gene], covariates, weights) for gene in varying}
    fitted = {gene: (covariates @ np.linalg.lstsq(covariates, made[gene].T ** 2, rcond=1e-9)[0]).T for gene in varying}
    odds = np.zeros(p) if shares is None else shares / (1 - shares)
    factors = np.ones(p) if factors is None else factors
    share_of_level = 1 / np.outer([1, 2, 3, 4], [1, 2, 3, 4]).ravel()[1:]
    rows = []
    for a in varying:
        for b in (b for b in varying if b > a and (anchors is None or a in anchors or b in anchors)):
            sums = made[a] @ made[b].T
            trend = sums[0, 0] / n
            by_size = (1 - factors[a] - factors[b]) * np.sqrt(odds[a] * odds[b])
            if trend * by_size > 0:
                sums[0, 0] = n * np.sign(trend) * max(abs(trend) - abs(by_size), 0)
            for degree in range(1, len(sums)):
                sums[degree, degree] -= np.clip(sums[degree, degree], -n * by_size**2, n * by_size**2)
            variance = np.maximum(made[a] ** 2 @ (made[b] ** 2).T, fitted[a] @ fitted[b].T).clip(n)
            z = (sums / np.sqrt(variance * inflation)).ravel()
            first, *others = 2 * norm.sf(np.abs(z))
            higher = min(np.min(others / share_of_level * share_of_level.sum()), 1)
            monotone = abs(z[0]) >= 3 or first / 0.8 <= higher / 0.2
            shape = ("rising" if trend > 0 else "falling") if monotone else "non-monotone"
            rows.append((a, b, shape, trend, min(first / 0.8, higher / 0.2, 1), higher))
    table = pd.DataFrame(rows, columns=["gene_a", "gene_b", "shape", "trend", "pval", "higher"])
    table["pval_adj"] = adjusted_pvalues(table, 1 if signals is None else pair_weights(table, signals))
    surprise = -2 * np.log(table["pval"])
    table["strength"] = np.maximum(np.sqrt(np.abs(surprise) / (n + surprise)), 1e-6)
    return table[table["pval_adj"] <= fdr].drop(columns="higher")
