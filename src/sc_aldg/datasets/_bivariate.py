from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr

from .._messages import check_choice, check_count, check_number
from .._typing import Array, Seed

Draw = Callable[[np.random.Generator, int, float], tuple[Array, Array]]


def _curve(shape: Callable[[Array], Array], rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    x = rng.uniform(-1, 1, n)
    return x, shape(x) + noise * rng.normal(size=n)


def _independent(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    x, y = rng.normal(size=(2, n)) + rng.choice([-1, 1], (2, n))
    return x, y


def _circle(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    u = rng.uniform(-1, 1, n)
    return np.cos(np.pi * u), np.sin(np.pi * u) + noise * rng.normal(size=n)


def _spiral(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    u = rng.uniform(0, 5, n)
    return u * np.cos(np.pi * u), u * np.sin(np.pi * u) + noise * rng.normal(size=n)


def _diamond(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    u, v = rng.uniform(-1, 1, (2, n)) / np.sqrt(2)
    return u - v, u + v + noise * rng.normal(size=n)


def _bernoulli(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    x = rng.integers(2, size=n) + noise * rng.normal(size=n)
    return x, rng.choice([-1, 1], n) * x + noise * rng.normal(size=n)


def _multiplicative(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    x = rng.normal(size=n)
    return x, x * rng.normal(size=n)


def _components(rng: np.random.Generator, n: int, weights: list[float], correlated: int) -> tuple[Array, Array]:
    """Each cell's component, and standard normal pairs that correlate in the first few components."""
    component = rng.choice(3, n, p=weights)
    rho, (u, v) = np.where(component < correlated, 0.8, 0), rng.normal(size=(2, n))
    return component, np.array([u, rho * u + np.sqrt(1 - rho**2) * v])


def _gaussian_mixture(correlated: int, rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    component, normal = _components(rng, n, [0.1, 0.1, 0.8], correlated)
    x, y = normal + np.array([[0, 3, -4], [0, 3, 4]])[:, component]
    return x, y


def _count_mixture(correlated: int, rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    from scipy.stats import nbinom

    component, normal = _components(rng, n, [0.1, 0.4, 0.5], correlated)
    mean, size = np.array([[20, 1, 3], [30, 3, 1]])[:, component], np.array([100, 1, 1])[component]
    x, y = np.log2(nbinom.ppf(ndtr(normal), size, size / (size + mean)) + 1)
    return x, y


_DRAWS: dict[str, Draw] = {
    "independent": _independent,
    "linear": partial(_curve, lambda x: x),
    "step": partial(_curve, lambda x: x > 0),
    "quadratic": partial(_curve, np.square),
    "w_shape": partial(_curve, lambda x: 4 * (x**2 - 0.5) ** 2),
    "circle": _circle,
    "spiral": _spiral,
    "diamond": _diamond,
    "uncorrelated_bernoulli": _bernoulli,
    "multiplicative": _multiplicative,
    **{f"gaussian_mixture_{k}": partial(_gaussian_mixture, k) for k in range(4)},
    **{f"negative_binomial_mixture_{k}": partial(_count_mixture, k) for k in range(4)},
}
RELATIONSHIPS = tuple(_DRAWS)


def bivariate(name: str, n: int = 200, *, noise: float = 0.3, rng: Seed = 0) -> tuple[Array, Array]:
    """Draw from one of the paper's 18 relationships.

    Parameters
    ----------
    name
        One of ``datasets.RELATIONSHIPS``, in any letter case and with spaces or underscores: ``independent``,
        ``linear``, ``step``, ``quadratic``, ``w_shape``, ``circle``, ``spiral``, ``diamond``,
        ``uncorrelated_bernoulli``, ``multiplicative``, and ``gaussian_mixture_<k>`` or
        ``negative_binomial_mixture_<k>``, in which k of the 3 components are correlated.
    n
        The number of points.
    noise
        The sd of the added noise. ``independent``, ``multiplicative`` and the mixtures have none.
    rng
        Seed.

    Returns
    -------
    The arrays x and y.

    Examples
    --------
    >>> import sc_aldg
    >>> x, y = sc_aldg.datasets.bivariate("quadratic", 50, noise=0)
    >>> bool((y == x**2).all())
    True
    """
    name = name.lower().replace(" ", "_") if isinstance(name, str) else name
    check_choice("relationship", name, _DRAWS)
    check_count("n", n)
    check_number("noise", noise, 0)
    return _DRAWS[name](np.random.default_rng(rng), n, noise)
