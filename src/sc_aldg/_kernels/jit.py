"""The decorators and casts that every compiled function uses.

Python calls only functions marked `@kernel`, or `@kernel_in_place` if they make no array. The functions that they call
are marked `@allocator` if they make an array, `@inlined` if they are small steps of an inner loop, and `@helper`
otherwise.

Compiled code casts its integers for two reasons:

- `signed(x)` makes an argument an int64. numba compiles a function again for each integer type, and for each constant,
  that is passed to it, so the cast saves compile time.
- `unsigned(x)` makes an index unsigned, which drops numba's check for negative indices from a loop. Cast last, because
  numba may turn the sum of an unsigned and a signed integer into a float.
"""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

signed: Any = np.int64
unsigned: Any = np.uintp

Function = TypeVar("Function", bound=Callable[..., Any])

# Under numpy's error model a division is not checked for zero
_KERNEL_OPTIONS = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
# A function that Python never calls needs no wrappers, and compiles sooner without them
_HELPER_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_DIGEST_LENGTH = 12  # hex digits; few, because Windows limits the length of a path

# By kernel that is not compiled yet: the seconds that it would have saved this process so far
_seconds_saved: defaultdict[Any, float] = defaultdict(float)


def kernel(function: Function) -> Function:
    """Compile a function for Python to call, on its first use, and cache it on disk if a folder can be written.

    Kernels release the GIL and run under Python threads. They do not use numba's own thread pool, which aborts the
    process when two threads enter it.
    """
    return _compile_for_python(function, _KERNEL_OPTIONS)


def kernel_in_place(function: Function) -> Function:
    """Compile a `kernel` that makes no array and returns none. That spares it the counting of references."""
    return _compile_for_python(function, {**_KERNEL_OPTIONS, "_nrt": False})


def _compile_for_python(function: Function, options: dict[str, Any]) -> Any:
    """Return the function as a kernel with these options of numba."""
    if numba.config.DISABLE_JIT:
        return _refuse_calls(function)

    # numba renews a cache when the kernel's own file changes, but not when a helper in another file does. It names
    # the cache's files after the qualified name, so with this suffix any change in this folder starts a new cache.
    function.__qualname__ += f"_{_sources_digest()}"
    try:
        return numba.njit(**options, cache=True)(function)
    except RuntimeError:  # numba found no cache folder that it can write to
        return numba.njit(**options)(function)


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


def is_compiled(function: Any) -> bool:
    """Return whether a kernel can be called without compiling it: it has run in this process, or is cached on disk."""
    if numba.config.DISABLE_JIT or function.signatures:
        return True
    folder = function.stats.cache_path
    return folder is not None and any(Path(folder).glob(f"*.{function.__qualname__}-*.nbi"))


def is_worth_compiling(function: Any, compile_seconds: float, seconds_saved: float) -> bool:
    """Return whether to call a kernel that would save `seconds_saved` over a slower way to the same result.

    Savings add up over the calls of a process. So one small call never waits for a compiler, and many small calls lose
    no more time than compiling takes.
    """
    if is_compiled(function):
        return True
    _seconds_saved[function] += seconds_saved
    return _seconds_saved[function] >= compile_seconds


class _CompilingNotice(event.Listener):  # type: ignore[misc]
    """Tells the user, once in a process, why a call is taking so long."""

    has_told = False

    def on_start(self, compilation: Any) -> None:
        """Give the notice, if the function that numba is about to compile is ours."""
        module = compilation.data["dispatcher"].py_func.__module__
        if not self.has_told and str(module).startswith("sc_aldg."):
            self.has_told = True
            logging.getLogger("sc_aldg").warning("sc_aldg is compiling for this machine. Later runs will not wait.")

    def on_end(self, compilation: Any) -> None:
        """Do nothing. numba requires this method."""


event.register("numba:compile", _CompilingNotice())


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
