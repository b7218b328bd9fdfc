"""The package's warnings, its checks of simple arguments, and the wording that its error messages share."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

_PACKAGE_FOLDER = str(Path(__file__).parent)
_MOST_CLOSE_MATCHES = 3
_MOST_LISTED_CHOICES = 14


class AldgWarning(UserWarning):
    """The category of every warning that sc_aldg gives.

    Examples
    --------
    >>> import warnings, sc_aldg
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", sc_aldg.AldgWarning)
    """


def warn(message: str) -> None:
    """Give an `AldgWarning` that points at the line of the user's code that called into the package."""
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, AldgWarning, stacklevel=stacklevel)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Return the first `most` items as text for a message, such as "'A', 'B' and 3 more"."""
    quoted = [repr(str(item)) for item in items]
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most} more"
    return text


def not_found(what: str, name: Any, known: Iterable[Any]) -> str:
    """Return the message that `name` is an unknown `what`, such as "gene", with suggestions from the `known` names."""
    known_names = list(dict.fromkeys(str(known_name) for known_name in known))
    matches = _closest_matches(str(name), known_names)
    if matches:
        hint = f"Closest matches: {listing(matches)}."
    elif known_names:
        hint = f"Choose from {listing(known_names, most=_MOST_LISTED_CHOICES)}."
    else:
        hint = "There are none."
    return f"Unknown {what} {name!r}. {hint}"


def _closest_matches(name: str, known_names: list[str]) -> list[str]:
    """Return the known names that are most like `name`, closest first, whatever their letter case."""
    folded_names = [known_name.casefold() for known_name in known_names]
    folded_matches = difflib.get_close_matches(name.casefold(), folded_names, n=_MOST_CLOSE_MATCHES)
    matches = []
    for folded_match in dict.fromkeys(folded_matches):
        matches += [known_name for known_name in known_names if known_name.casefold() == folded_match]
    return matches


def check_choice(what: str, value: Any, known: Iterable[str]) -> None:
    """Raise unless `value` is one of the `known` strings. `what` is what the message calls it."""
    choices = list(known)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(not_found(what, value, choices))


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Raise unless the argument called `name` is a whole number, not a boolean, and at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")


def check_number(name: str, value: Any, low: float, high: float = math.inf, *, above: bool = False) -> None:
    """Raise unless the argument called `name` is a finite number from `low` to `high`.

    Both limits are allowed, except that with `above` the number must be greater than `low`.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    number = float(value)
    is_high_enough = number > low if above else number >= low
    if math.isfinite(number) and is_high_enough and number <= high:
        return

    limits = f"above {low:g}" if above else f"at least {low:g}"
    if high < math.inf:
        limits += f" and at most {high:g}"
    raise ValueError(f"`{name}` must be a finite number {limits}, not {value}.")


def warn_of_ignored(function: Callable[..., Any], by: str, **arguments: Any) -> None:
    """Warn of those `arguments` that the user changed from their defaults in `function`, though they have no effect.

    `by` ends the sentence "... is ignored", as in "by the network".
    """
    parameters = inspect.signature(function).parameters
    changed = [f"`{name}`" for name, value in arguments.items() if value != parameters[name].default]
    if changed:
        verb = "is" if len(changed) == 1 else "are"
        warn(f"{' and '.join(changed)} {verb} ignored {by}.")
