"""Type aliases shared by the whole package."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
Label: TypeAlias = str | int | float | bool  # of a group; it is matched as a string
Labels: TypeAlias = Label | Iterable[Label]
