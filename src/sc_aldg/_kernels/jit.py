"""The decorators and casts that every compiled function uses."""

import hashlib
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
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
    if numba.config.DISABLE_JIT:
        return _refusal(function)
    try:
        compiled = numba.njit(nogil=True, error_model="numpy", cache=True)(function)
        # numba stamps a cache with the kernel's own file alone, and would miss a change in a helper's
        index = compiled._cache._cache_file
        index._source_stamp = index._source_stamp, _sources_digest()
    except (RuntimeError, AttributeError):  # no writable cache folder, or a numba whose cache we cannot stamp
        compiled = numba.njit(nogil=True, error_model="numpy")(function)
    return compiled


@cache
def _sources_digest() -> str:
    """Of this folder, which holds all compiled code that is shared between files."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _refusal(function: Function) -> Any:
    @wraps(function)
    def refuse(*arguments: Any) -> None:
        raise RuntimeError(
            "sc_aldg does not support NUMBA_DISABLE_JIT=1: its kernels use vector instructions that exist only in "
            "compiled code. Unset the variable and start Python again."
        )

    return refuse


def allocator(function: Function) -> Function:
    """Compile a function that only kernels call; with no Python wrapper it compiles sooner."""
    return numba.njit(**_INNER)(function)


def helper(function: Function) -> Function:
    """The same for a function that makes no array. Counting references would halve its speed."""
    return numba.njit(**_INNER, _nrt=False)(function)


def inlined(function: Function) -> Function:
    """A helper for inner loops, where a call would cost more than the work."""
    return numba.njit(**_INNER, _nrt=False, forceinline=True)(function)
