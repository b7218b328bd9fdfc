"""From a method's name and a call's settings to the method, checked once."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ..._messages import check_choice, check_count
from ..._run.method import Method
from ..._run.seeds import base_seed
from ..._typing import Seed
from ..measures.correlation import Pearson, Spearman
from ..measures.dcor import Dcor
from ..measures.hhg import Hhg
from ..measures.hoeffding import Hoeffding
from ..measures.hsic import Hsic
from ..measures.kendall import Kendall
from ..measures.mic import Mic
from ..measures.mrank import Mrank
from ..measures.taustar import TauStar
from .aldg import Aldg
from .avgcsn import AvgCsn
from .local import LocalMethod

METHODS: dict[str, type[Method]] = {
    kind.name: kind
    for kind in (Aldg, AvgCsn, Pearson, Spearman, Kendall, TauStar, Dcor, Hsic, Hoeffding, Hhg, Mic, Mrank)
}


NETWORK = "network"  # the differential test's other choice of `method`; it scores no pair


def make_method(name: str, *, rng: Seed = 0, **settings: Any) -> Method:
    if name == NETWORK:
        raise ValueError(
            'method="network" belongs to `tl.differential_coexpression`. To build a network, use `tl.coexpression` '
            "with its default method, or `stats.network`."
        )
    check_choice("method", name, METHODS)
    _check_settings(name, settings)
    own = _settings_of(METHODS[name])
    return METHODS[name](rng=base_seed(rng), **{key: value for key, value in settings.items() if key in own})


def _check_settings(name: str, settings: Mapping[str, Any]) -> None:
    """A setting of another method is accepted at its default, since the public functions pass them all."""
    defaults, own = _defaults(), _settings_of(METHODS.get(name, Method))
    for setting, value in settings.items():
        if setting not in defaults:
            raise TypeError(f"Unexpected argument `{setting}`. The settings are {', '.join(defaults)}.")
        if setting not in own and value != defaults[setting]:
            owners = [other for other, kind in METHODS.items() if setting in _settings_of(kind)]
            raise ValueError(
                f'`{setting}` has no meaning for method={name!r}. Leave it out, or pass method="{owners[0]}".'
            )
    if settings.get("min_detected", "auto") != "auto":
        check_count("min_detected", settings["min_detected"], 0)


def check_edge_rule(name: str) -> None:
    """Require a method that gives each cell its edges."""
    check_choice("edge rule", name, (other for other, kind in METHODS.items() if issubclass(kind, LocalMethod)))


def as_params(name: str, *, rng: Seed = 0, **settings: Any) -> dict[str, Any]:
    """What a run stores: every setting, checked, with those of other methods at their defaults."""
    check_choice("method", name, [*METHODS, NETWORK])
    _check_settings(name, settings)
    if name != NETWORK:
        make_method(name, **settings)  # which checks the values
    return {"method": name} | _defaults() | settings | {"rng": base_seed(rng)}


def from_params(params: Mapping[str, Any]) -> Method:
    settings = {key: params[key] for key in _defaults() if key in params}
    return make_method(params.get("method", Aldg.name), **settings)


def needs_true_zeros(params: Mapping[str, Any]) -> str | None:
    """The setting that reads 0 as "not expressed", if any."""
    for setting in ("min_expression", "min_detected", "window"):
        if params.get(setting, _defaults()[setting]) != _defaults()[setting]:
            return f"window={params[setting]!r}" if setting == "window" else f"`{setting}`"
    return None


def check_adjustable(name: str, argument: str) -> None:
    if name in METHODS and not METHODS[name].adjustable:
        able = ", ".join(other for other, kind in METHODS.items() if kind.adjustable)
        raise ValueError(f"`{argument}` has no meaning for method={name!r}. Leave it out, or use one of {able}.")


def _settings_of(kind: type[Method]) -> dict[str, Any]:
    return {field.name: field.default for field in fields(kind)}


def _defaults() -> dict[str, Any]:
    return {setting: default for kind in METHODS.values() for setting, default in _settings_of(kind).items()}
