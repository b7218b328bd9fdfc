"""Type aliases shared by the whole package."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# What an `rng` argument takes
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

# The label of one group, or the labels of several. Labels are compared as strings, so 1 finds the group "1".
Label: TypeAlias = str | int | float | bool
Labels: TypeAlias = Label | Iterable[Label]

# One column of `obs`, or several whose combinations of labels are the groups
GroupBy: TypeAlias = str | Iterable[str]
