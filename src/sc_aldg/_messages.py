"""Warnings, and the wording that refusals share."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)


class AldgWarning(UserWarning):
    """The category of every warning that sc_aldg gives.

    Examples
    --------
    >>> import warnings, sc_aldg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", sc_aldg.AldgWarning)
    """


def warn(message: str) -> None:
    """Warn at the line of the user's code that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AldgWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 8) -> str:
    names = [repr(str(item)) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def not_found(what: str, name: Any, known: Iterable[Any]) -> str:
    """Say that `name` is unknown, with its closest matches in any letter case."""
    names = list(dict.fromkeys(str(item) for item in known))
    folded = [item.casefold() for item in names]
    close = dict.fromkeys(difflib.get_close_matches(str(name).casefold(), folded, n=3))
    matches = [item for match in close for item, fold in zip(names, folded, strict=True) if fold == match]
    if matches:
        return f"Unknown {what} {name!r}. Closest matches: {listing(matches)}."
    return f"Unknown {what} {name!r}. " + (f"Choose from {listing(names, 14)}." if names else "There are none.")


def check_choice(what: str, value: Any, known: Iterable[str]) -> None:
    options = list(known)
    if not isinstance(value, str) or value not in options:
        raise ValueError(not_found(what, value, options))


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")


def check_number(name: str, value: Any, low: float, high: float = math.inf, *, above: bool = False) -> None:
    """Require a finite number from `low` (with `above`, beyond it) to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or not low <= number <= high or (above and number == low):
        limits = f"{'above' if above else 'at least'} {low:g}"
        limits += f" and at most {high:g}" if high < math.inf else ""
        raise ValueError(f"`{name}` must be a finite number {limits}, not {value}.")


def warn_of_ignored(function: Callable[..., Any], by: str, **arguments: Any) -> None:
    """The rule for `function`'s arguments that the chosen method does not read: a warning if they were set."""
    defaults = inspect.signature(function).parameters
    if names := [f"`{name}`" for name, value in arguments.items() if value != defaults[name].default]:
        warn(f"{' and '.join(names)} {'are' if names[1:] else 'is'} ignored {by}.")
