"""Nonlinear and local gene co-expression, and cell-specific networks, for scanpy."""

from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING

from . import datasets, get, pp, stats, tl
from ._messages import AldgWarning

if TYPE_CHECKING:
    from . import pl

__version__ = version("sc_aldg")
__all__ = ["AldgWarning", "__version__", "datasets", "get", "pl", "pp", "stats", "tl"]


def __getattr__(name: str) -> ModuleType:
    """Import `pl` on its first use, so that scripts and Dask workers that never plot do not wait for matplotlib."""
    if name == "pl":
        return import_module(".pl", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    """Return the public names, which include `pl` even before it is imported."""
    return __all__
