"""The decorators and casts that every compiled function uses."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

# Casts for compiled code. A signed one gives a helper one signature to compile, whatever the caller's
# integer type; an unsigned index skips the check for negative ones.
signed: Any = np.int64
unsigned: Any = np.uintp

Function = TypeVar("Function", bound=Callable[..., Any])
_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile an entry point on first use, and cache it where a cache can be written.

    Kernels release the GIL and run under Python threads: numba's own pool aborts the
    process when two threads enter it.
    """
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(nogil=True, error_model="numpy")(function)


def allocator(function: Function) -> Function:
    """Compile a function that only kernels call; with no Python wrapper it compiles sooner."""
    return numba.njit(**_INNER)(function)


def helper(function: Function) -> Function:
    """The same for a function that makes no array. Counting references would halve its speed."""
    return numba.njit(**_INNER, _nrt=False)(function)


def inlined(function: Function) -> Function:
    """A helper for inner loops, where a call would cost more than the work."""
    return numba.njit(**_INNER, _nrt=False, forceinline=True)(function)
