"""The definitions, written for reading and in O(n^2), that every fast path is compared with."""

import numpy as np
from scipy.stats import norm

from sc_aldg._kernels.shuffle import permute
from sc_aldg._run.seeds import gene_seeds

TIE = 1e-9


def shuffled(values, name, number, strata=None, rng=0):
    """`values` under the gene's own permutation. Strata go in the order of their first cell."""
    n = len(values)
    strata = np.zeros(n, int) if strata is None else np.asarray(strata)
    runs = [np.flatnonzero(strata == label) for label in dict.fromkeys(strata)]
    order, target = np.concatenate(runs), np.empty(n + 1, np.int32)
    permute(np.cumsum([0, *map(len, runs)]), gene_seeds(rng, [name])[0], number, target)
    result = np.empty(n)
    result[order[target[:n]]] = values[order]
    return result


def half_width(x, bandwidth=1.0):
    return bandwidth * np.std(x, ddof=1) * len(x) ** (-1 / 6) if np.ptp(x) else 0.0


def bandwidth_window(x, bandwidth=1.0):
    return np.abs(x[None, :] - x[:, None]) <= half_width(x, bandwidth)


def quantile_window(x, of_all_cells=False):
    n, ordered, zeros = len(x), np.sort(x), int((x == 0).sum())
    k = int(np.floor((n if of_all_cells else n - zeros) / 20 + 0.5))
    floor = zeros if zeros > k and not of_all_cells else 0
    window = np.empty((n, n), bool)
    for i, value in enumerate(x):
        p, q = np.flatnonzero(ordered == value)[[0, -1]]
        low, high = (value, value) if q - p >= k else (ordered[max(p - k, floor)], ordered[min(q + k, n - 1)])
        window[i] = (low <= x) & (x <= high)
    return window


def adaptive_window(x, y):
    sd = np.array([np.std(x[cells]) for cells in quantile_window(y, of_all_cells=True)])
    return np.abs(x[None, :] - x[:, None]) <= sd[:, None] * (1 + 1e-10)


def moments(in_x, in_y, strata):
    """c - E, E and the hypergeometric variance of each cell."""
    strata = np.zeros(in_x.shape[1], int) if strata is None else np.asarray(strata)
    expected, variance = np.zeros(len(in_x)), np.zeros(len(in_x))
    for label in np.unique(strata):
        inside = strata == label
        a, b, n = in_x[:, inside].sum(1) * 1.0, in_y[:, inside].sum(1) * 1.0, inside.sum() * 1.0
        expected += a * b / n
        if n > 1:
            variance += a * b * (n - a) * (n - b) / (n * n * (n - 1))
    return (in_x & in_y).sum(1) - expected, expected, variance


def residuals(x, y, bandwidth=1.0, strata=None):
    excess, expected, _ = moments(bandwidth_window(x, bandwidth), bandwidth_window(y, bandwidth), strata)
    return excess / np.sqrt(expected)


def knee(r):
    top = r.max()
    if top < TIE:
        return 0.0
    above = np.array([(r > top * step / 100 + TIE).sum() for step in range(101)])
    return top * (np.argmin(above * 100 + np.arange(101) * above[0]) or 100) / 100


def _expressing(x, y, min_expression, strata):
    used = np.ones(len(x), bool) if min_expression is None else (x > min_expression) & (y > min_expression)
    usable = (min_expression is None or used.sum() > 10) and np.ptp(x[used]) > 0 and np.ptp(y[used]) > 0
    return used, usable, None if strata is None else np.asarray(strata)[used]


def aldg(x, y, threshold="uniform_error", bandwidth=1.0, min_expression=None, strata=None, names="xy", rng=0):
    """Each cell's gap and edge, and t."""
    gaps, edges = np.zeros(len(x)), np.zeros(len(x), bool)
    used, usable, inner = _expressing(x, y, min_expression, strata)
    if not usable:
        return gaps, edges, np.nan
    x, y, n = x[used], y[used], used.sum()
    scale = 2 * np.sqrt(n * half_width(x, bandwidth) * half_width(y, bandwidth))
    if threshold == "paper":
        threshold = "uniform_error" if n <= 200 else "asymptotic_norm"
    if threshold in ("uniform_error", "inflection_point"):
        order = np.arange(n)
        if strata is not None:  # the strata keep the order that they have among all cells
            place = {label: i for i, label in enumerate(dict.fromkeys(np.asarray(strata)))}
            order = np.argsort([place[label] for label in inner], kind="stable")
        labels = None if inner is None else inner[order]
        draws = []
        for number in range(1, max(1000 // n, 5) + 1):
            pair = [shuffled(v[order], name, number, labels, rng) for v, name in zip((x, y), names, strict=True)]
            r = residuals(*pair, bandwidth, labels)
            draws.append(max(r.max(), 0) if threshold == "uniform_error" else knee(r))
        level = np.median(draws)
    elif isinstance(threshold, str):
        level = norm.ppf(1 - 1 / n) * (2 if threshold == "asymptotic_norm" else 1)
    else:
        level = threshold * scale
    r = residuals(x, y, bandwidth, inner)
    gaps[used], edges[used] = r / scale, r > level + TIE
    return gaps, edges, level / scale


def csn(x, y, window="bandwidth", alpha=0.01, bandwidth=1.0, min_expression=None, strata=None):
    """Each cell's S and edge."""
    scores = np.zeros(len(x))
    used, usable, inner = _expressing(x, y, min_expression, strata)
    if not usable:
        return scores, scores > 0
    if window == "bandwidth":
        windows = bandwidth_window(x[used], bandwidth), bandwidth_window(y[used], bandwidth)
    elif window == "quantile":
        windows = quantile_window(x), quantile_window(y)
    else:
        windows = adaptive_window(x, y), adaptive_window(y, x)
    excess, _, variance = moments(*windows, inner)
    scores[used] = np.divide(excess, np.sqrt(variance), out=np.zeros(len(excess)), where=variance > 0)
    both = (x > 0) & (y > 0)
    if window == "adaptive":
        scores[~both] = 0
    edges = scores > norm.isf(1 / used.sum() if alpha == "1/n" else alpha) + TIE
    return scores, edges if window == "bandwidth" else edges & both
