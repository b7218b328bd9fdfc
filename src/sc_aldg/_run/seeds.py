"""Seeds that depend on names, so that no result depends on order or on what else was chosen."""

import hashlib
import numbers
from collections.abc import Iterable

import numpy as np

from .._typing import Array, Seed


def base_seed(rng: Seed) -> int:
    """The integer that a run stores. A generator or None is drawn from once."""
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool):
        if not 0 <= int(rng) < 2**63:
            raise ValueError(f"`rng` must lie from 0 to 2**63 - 1, not {rng}.")
        return int(rng)
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**63))
    raise TypeError(f"`rng` must be an integer, a numpy Generator or None, not {rng!r}.")


def named_seed(seed: int, name: str) -> int:
    digest = hashlib.blake2b(name.encode(), digest_size=8, key=seed.to_bytes(8, "little")).digest()
    return int.from_bytes(digest, "little")


def gene_seeds(seed: int, names: Iterable[str]) -> Array:
    return np.array([named_seed(seed, str(name)) for name in names], np.uint64)


def generator(seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng([named_seed(seed, purpose), 1])
