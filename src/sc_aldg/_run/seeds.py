"""Derive seeds from names, so that no result depends on the order of genes or on which others were chosen."""

import hashlib
import numbers
from collections.abc import Iterable

import numpy as np

from .._typing import Array, Seed

_SEED_LIMIT = 2**63  # a run's seed is stored as an int64


def base_seed(rng: Seed) -> int:
    """Return the integer seed that a run stores for the user's `rng`.

    An integer is its own seed. From a generator one number is drawn, and None gives a fresh random one.
    """
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
        if not 0 <= int(rng) < _SEED_LIMIT:
            raise ValueError(f"`rng` must lie from 0 to 2**63 - 1, not {rng}.")
        return int(rng)
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(_SEED_LIMIT))
    raise TypeError(f"`rng` must be an integer, a numpy Generator or None, not {rng!r}.")


def gene_seeds(seed: int, names: Iterable[str]) -> Array:
    """Return a uint64 seed for each gene, which depends only on the run's seed and the gene's name."""
    return np.array([_named_seed(seed, str(name)) for name in names], np.uint64)


def generator(seed: int, purpose: str) -> np.random.Generator:
    """Return a random generator that depends only on the run's seed and on `purpose`, a name for its use.

    Each use has its own stream of numbers, so that drawing more for one changes no other.
    """
    return np.random.default_rng([_named_seed(seed, purpose), 1])


def _named_seed(seed: int, name: str) -> int:
    """Return a 64-bit hash of a seed and a name. Unlike Python's `hash`, it is the same in every process."""
    key = seed.to_bytes(8, "little")
    digest = hashlib.blake2b(name.encode(), digest_size=8, key=key).digest()
    return int.from_bytes(digest, "little")
