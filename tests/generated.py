"""Seeded input that is hard on the kernels."""

import numpy as np


def awkward_genes(n, seed=0, negative=True):
    """Cells x 9 related genes: ties, heavy zeros, outliers, signs, two values, a constant."""
    rng = np.random.default_rng([seed, n])
    hidden = rng.normal(size=n)

    def noisy(scale=0.5):
        return hidden + scale * rng.normal(size=n)

    X = np.column_stack(
        [
            noisy(),
            rng.poisson(np.exp(noisy())),
            np.exp(noisy()) * (noisy(1) > 1.2),
            noisy() ** 2 + 1e3 * (rng.random(n) < 0.02),
            np.round(noisy(), 1) * (rng.random(n) < 0.6),
            noisy() > 0,
            np.log1p(rng.poisson(0.7, n) / rng.uniform(0.5, 2, n)),
            rng.exponential(size=n) * (rng.random(n) < 0.7),
            np.full(n, 0.1),
        ]
    ).astype(float)
    return X if negative else np.abs(X)


def uneven_strata(n, seed=0, count=5):
    """Interleaved strata of very different sizes, one of them a single cell."""
    weights = np.arange(1, count + 1.0) ** 2
    strata = np.random.default_rng([seed, n, 1]).choice(count, n, p=weights / weights.sum())
    strata[n // 2] = count
    return strata


def gene_names(count):
    return [f"g{j}" for j in range(count)]
