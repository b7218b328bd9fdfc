"""The settings that decide a score, checked once."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from .._messages import check_choice, check_count, check_number
from ._measures import MEASURES

THRESHOLD_RULES = ("uniform_error", "asymptotic_norm", "paper", "inflection_point", "local_test")
WINDOWS = ("bandwidth", "quantile", "adaptive")
LOCAL_METHODS = ("aldg", "avgcsn")
METHODS = (*LOCAL_METHODS, *MEASURES)


def enough_detected(n_cells: int) -> int:
    """Two genes seen in this many cells share about two by chance, which a shuffled threshold needs."""
    return math.ceil(1.5 * math.sqrt(n_cells))


def is_hollow(score: Any, detected_a: Any, detected_b: Any, n_cells: int) -> Any:
    """Whether a pair of rare genes owes its score to the cells that express neither."""
    rare = 1.0 * detected_a * detected_b < enough_detected(n_cells) ** 2
    return rare & (score * n_cells > detected_a + detected_b)


@dataclass(frozen=True)
class Estimator:
    method: str = "aldg"
    threshold: str | float = "uniform_error"
    bandwidth: float = 1.0
    min_expression: float | None = None
    window: str = "bandwidth"
    alpha: float | str = 0.01
    rng: int = 0
    min_detected: int | str = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("window", self.window, WINDOWS)
        check_number("bandwidth", self.bandwidth, 0, above=True)
        if isinstance(self.threshold, str):
            check_choice("threshold rule", self.threshold, THRESHOLD_RULES)
        else:
            check_number("threshold", self.threshold, 0)
        if self.alpha != "1/n":
            check_number("alpha", self.alpha, 0, 0.5, above=True)
        if self.min_expression is not None:
            check_number("min_expression", self.min_expression, 0)
        if self.min_detected != "auto":
            check_count("min_detected", self.min_detected, 0)
        for field in fields(self):
            if field.name not in self._honoured() and getattr(self, field.name) != field.default:
                owner = f"method={self.method!r}"
                owner += f" with window={self.window!r}" if self.method == "avgcsn" else ""
                fix = "Leave it out"
                fix += ', or pass method="avgcsn"' if field.name in ("window", "alpha") else ""
                raise ValueError(f"`{field.name}` has no meaning for {owner}. {fix}.")

    def _honoured(self) -> set[str]:
        names = {"method", "rng", "min_detected"}
        if self.is_local and self.window == "bandwidth":
            names |= {"bandwidth", "min_expression"}
        if self.method == "aldg":
            names |= {"threshold"}
        elif self.method == "avgcsn":
            names |= {"window", "alpha"}
        return names

    @property
    def is_local(self) -> bool:
        """Whether the score is the share of cells that have an edge."""
        return self.method in LOCAL_METHODS

    @property
    def is_signed(self) -> bool:
        return not self.is_local and MEASURES[self.method].signed

    @property
    def fewest_cells(self) -> int:
        return 2 if self.is_local else MEASURES[self.method].fewest_cells

    @property
    def label(self) -> str:
        return {"aldg": "aLDG", "avgcsn": "avgCSN"}.get(self.method) or MEASURES[self.method].label

    def strength(self, scores: Any) -> Any:
        """What ranks scores: a correlation's size, and any other score itself."""
        return abs(scores) if self.is_signed else scores

    @property
    def adjustable(self) -> bool:
        return self.is_local or MEASURES[self.method].adjustable

    @property
    def needs_true_zeros(self) -> str | None:
        """The setting that reads 0 as "not expressed", if any."""
        if self.min_expression is not None:
            return "`min_expression`"
        if self.window != "bandwidth":
            return f"window={self.window!r}"
        return "`min_detected`" if self.min_detected else None

    def fewest_detected(self, n_cells: int) -> int:
        return enough_detected(n_cells) if self.min_detected == "auto" else int(self.min_detected)

    def check_adjustable(self, argument: str) -> None:
        if not self.adjustable:
            able = [*LOCAL_METHODS, *(name for name, measure in MEASURES.items() if measure.adjustable)]
            raise ValueError(
                f"`{argument}` has no meaning for method={self.method!r}. "
                f"Leave it out, or use one of {', '.join(able)}."
            )

    def as_params(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_params(cls, params: Mapping[str, Any]) -> "Estimator":
        return cls(**{field.name: params[field.name] for field in fields(cls) if field.name in params})
