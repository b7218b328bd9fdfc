"""The decorators and casts that every compiled function uses.

Python calls only functions marked `@kernel`. The functions that they call are marked `@allocator` if they make an
array, `@inlined` if they are small steps of an inner loop, and `@helper` otherwise.

Compiled code casts its integers for two reasons:

- `signed(x)` makes an argument an int64. numba compiles a function again for each integer type, and for each constant,
  that is passed to it, so the cast saves compile time.
- `unsigned(x)` makes an index unsigned, which drops numba's check for negative indices from a loop. Cast last, because
  numba may turn the sum of an unsigned and a signed integer into a float.
"""

import hashlib
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

signed: Any = np.int64
unsigned: Any = np.uintp

Function = TypeVar("Function", bound=Callable[..., Any])

# Under numpy's error model a division is not checked for zero
_KERNEL_OPTIONS = {"error_model": "numpy", "nogil": True}
# A function that Python never calls needs no wrappers, and compiles sooner without them
_HELPER_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_DIGEST_LENGTH = 12  # hex digits; few, because Windows limits the length of a path


def kernel(function: Function) -> Function:
    """Compile a function for Python to call, on its first use, and cache it on disk if a folder can be written.

    Kernels release the GIL and run under Python threads. They do not use numba's own thread pool, which aborts the
    process when two threads enter it.
    """
    if numba.config.DISABLE_JIT:
        return _refuse_calls(function)

    # numba renews a cache when the kernel's own file changes, but not when a helper in another file does. It names
    # the cache's files after the qualified name, so with this suffix any change in this folder starts a new cache.
    function.__qualname__ += f"_{_sources_digest()}"
    try:
        return numba.njit(**_KERNEL_OPTIONS, cache=True)(function)
    except RuntimeError:  # numba found no cache folder that it can write to
        return numba.njit(**_KERNEL_OPTIONS)(function)


def allocator(function: Function) -> Function:
    """Compile a function that only compiled code calls, and that may make arrays."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def helper(function: Function) -> Function:
    """Compile a function that only compiled code calls, and that makes no array.

    It runs without numba's counting of references to arrays, which would halve its speed.
    """
    return numba.njit(**_HELPER_OPTIONS, _nrt=False)(function)


def inlined(function: Function) -> Function:
    """Compile a helper into its callers, for inner loops where a call would cost more than the work."""
    return numba.njit(**_HELPER_OPTIONS, _nrt=False, forceinline=True)(function)


@cache
def _sources_digest() -> str:
    """Return a short hash of the sources in this folder, which holds all compiled code that files share."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:_DIGEST_LENGTH]


def _refuse_calls(function: Function) -> Any:
    """Return a stand-in for a kernel that raises when called, so that the package still imports without a compiler."""

    @wraps(function)
    def refuse(*args: Any, **kwargs: Any) -> None:
        """Raise an error that names the setting at fault."""
        raise RuntimeError(
            "sc_aldg does not support NUMBA_DISABLE_JIT=1: its kernels use vector instructions that exist only in "
            "compiled code. Unset the variable and start Python again."
        )

    return refuse
