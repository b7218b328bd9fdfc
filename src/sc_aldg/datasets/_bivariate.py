"""The relationships between two variables on which the aLDG paper compares measures of dependence.

Each relationship is a function of a generator, a number of points and the sd of the noise, and returns x and y. Those
that add no noise ignore the last argument.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr

from .._messages import check_choice, check_count, check_number
from .._typing import Array, Seed

Draw = Callable[[np.random.Generator, int, float], tuple[Array, Array]]

_N_COMPONENTS = 3  # of each mixture
_CORRELATION = 0.8  # inside a mixture's correlated components


def _draw_curve(curve: Callable[[Array], Array], rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    """Draw x uniformly between -1 and 1, and y as `curve(x)` plus noise."""
    x = rng.uniform(-1, 1, n)
    y = curve(x) + noise * rng.normal(size=n)
    return x, y


def _draw_independent(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    """Draw x and y independently, each from an even mixture of normals around -1 and 1."""
    deviations = rng.normal(size=(2, n))
    centres = rng.choice([-1, 1], (2, n))
    x, y = deviations + centres
    return x, y


def _draw_circle(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    """Draw points on the unit circle, with noise in y."""
    angle = np.pi * rng.uniform(-1, 1, n)
    x = np.cos(angle)
    y = np.sin(angle) + noise * rng.normal(size=n)
    return x, y


def _draw_spiral(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    """Draw points on a spiral of two and a half turns, with noise in y."""
    radius = rng.uniform(0, 5, n)
    angle = np.pi * radius
    x = radius * np.cos(angle)
    y = radius * np.sin(angle) + noise * rng.normal(size=n)
    return x, y


def _draw_diamond(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    """Draw points uniformly in a square that is turned by 45 degrees, with noise in y."""
    along_rising_side, along_falling_side = rng.uniform(-1, 1, (2, n)) / np.sqrt(2)
    x = along_rising_side - along_falling_side
    y = along_rising_side + along_falling_side + noise * rng.normal(size=n)
    return x, y


def _draw_uncorrelated_bernoulli(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    """Draw x as 0 or 1, and y as x with a random sign, both with noise."""
    x = rng.integers(2, size=n) + noise * rng.normal(size=n)
    sign = rng.choice([-1, 1], n)
    y = sign * x + noise * rng.normal(size=n)
    return x, y


def _draw_multiplicative(rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    """Draw a standard normal x, and y as x times another, so that only the spread of y depends on x."""
    x = rng.normal(size=n)
    y = x * rng.normal(size=n)
    return x, y


def _draw_components(
    rng: np.random.Generator, n: int, weights: list[float], n_correlated: int
) -> tuple[Array, Array, Array]:
    """Draw each point's component of a mixture, and its standard normal x and y.

    `weights` are the components' probabilities. x and y are correlated in the first `n_correlated` components only.
    """
    component = rng.choice(_N_COMPONENTS, n, p=weights)
    correlation = np.where(component < n_correlated, _CORRELATION, 0)
    x, unrelated = rng.normal(size=(2, n))
    y = correlation * x + np.sqrt(1 - correlation**2) * unrelated
    return component, x, y


def _draw_gaussian_mixture(n_correlated: int, rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    """Draw from a mixture of three normal clusters, with x and y correlated in the first `n_correlated`."""
    component, normal_x, normal_y = _draw_components(rng, n, [0.1, 0.1, 0.8], n_correlated)
    mean_x = np.array([0, 3, -4])[component]
    mean_y = np.array([0, 3, 4])[component]
    return normal_x + mean_x, normal_y + mean_y


def _draw_count_mixture(n_correlated: int, rng: np.random.Generator, n: int, noise: float) -> tuple[Array, Array]:
    """Draw log counts of three negative binomial clusters, with x and y correlated in the first `n_correlated`."""
    component, normal_x, normal_y = _draw_components(rng, n, [0.1, 0.4, 0.5], n_correlated)
    mean_x = np.array([20, 1, 3])[component]
    mean_y = np.array([30, 3, 1])[component]
    shape = np.array([100, 1, 1])[component]
    return _to_log_counts(normal_x, mean_x, shape), _to_log_counts(normal_y, mean_y, shape)


def _to_log_counts(normal: Array, mean: Array, shape: Array) -> Array:
    """Return log2(count + 1) of the negative binomial counts at the same quantiles as some standard normal values.

    The counts have the variance mean + mean^2 / shape.
    """
    from scipy.stats import nbinom

    success_probability = shape / (shape + mean)
    counts = nbinom.ppf(ndtr(normal), shape, success_probability)
    return np.log2(counts + 1)


_DRAWS: dict[str, Draw] = {
    "independent": _draw_independent,
    "linear": partial(_draw_curve, lambda x: x),
    "step": partial(_draw_curve, lambda x: x > 0),
    "quadratic": partial(_draw_curve, np.square),
    "w_shape": partial(_draw_curve, lambda x: 4 * (x**2 - 0.5) ** 2),
    "circle": _draw_circle,
    "spiral": _draw_spiral,
    "diamond": _draw_diamond,
    "uncorrelated_bernoulli": _draw_uncorrelated_bernoulli,
    "multiplicative": _draw_multiplicative,
    "gaussian_mixture_0": partial(_draw_gaussian_mixture, 0),
    "gaussian_mixture_1": partial(_draw_gaussian_mixture, 1),
    "gaussian_mixture_2": partial(_draw_gaussian_mixture, 2),
    "gaussian_mixture_3": partial(_draw_gaussian_mixture, 3),
    "negative_binomial_mixture_0": partial(_draw_count_mixture, 0),
    "negative_binomial_mixture_1": partial(_draw_count_mixture, 1),
    "negative_binomial_mixture_2": partial(_draw_count_mixture, 2),
    "negative_binomial_mixture_3": partial(_draw_count_mixture, 3),
}
RELATIONSHIPS = tuple(_DRAWS)


def bivariate(name: str, n: int = 200, *, noise: float = 0.3, rng: Seed = 0) -> tuple[Array, Array]:
    """Draw pairs of values from one of the paper's 18 relationships.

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
        The standard deviation of the added noise. ``independent``, ``multiplicative`` and the mixtures have none.
    rng
        The seed of the random draws.

    Returns
    -------
    The arrays x and y, with ``n`` values each.

    Examples
    --------
    >>> import sc_aldg
    >>> x, y = sc_aldg.datasets.bivariate("quadratic", 50, noise=0)
    >>> bool((y == x**2).all())
    True
    """
    if isinstance(name, str):
        name = name.lower().replace(" ", "_")
    check_choice("relationship", name, _DRAWS)
    check_count("n", n)
    check_number("noise", noise, 0)

    draw = _DRAWS[name]
    return draw(np.random.default_rng(rng), n, noise)
