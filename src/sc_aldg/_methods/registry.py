"""From a method's name and a call's settings to the method, checked once."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any, cast

from .._engine.method import Method
from .._engine.seeds import base_seed
from .._messages import check_choice, check_count
from .._typing import Seed
from .aldg import Aldg
from .avgcsn import AvgCsn
from .correlation import Pearson, Spearman
from .dcor import Dcor
from .hhg import Hhg
from .hoeffding import Hoeffding
from .hsic import Hsic
from .kendall import Kendall
from .local import LocalMethod
from .mic import Mic
from .mrank import Mrank
from .network import ONLY_COMPARES, NetworkTerms
from .taustar import TauStar

METHODS: dict[str, type[Method]] = {
    kind.name: kind
    for kind in (Aldg, AvgCsn, Pearson, Spearman, Kendall, TauStar, Dcor, Hsic, Hoeffding, Hhg, Mic, Mrank)
}


def make_method(name: str, **settings: Any) -> Method:
    if name == NetworkTerms.name:
        raise ValueError(ONLY_COMPARES)
    return _make(METHODS, name, **settings)


def make_comparing_method(name: str, **settings: Any) -> Method:
    """The same, for the differential test."""
    return _make(METHODS | {NetworkTerms.name: NetworkTerms}, name, **settings)


def _make(kinds: dict[str, type[Method]], name: str, *, rng: Seed = 0, **settings: Any) -> Method:
    """A setting of another method is accepted at its default, since the public functions pass them all."""
    check_choice("method", name, kinds)
    defaults = _defaults()
    own = _settings_of(kinds[name])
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
    return kinds[name](rng=base_seed(rng), **{key: value for key, value in settings.items() if key in own})


def make_local_method(name: str, **settings: Any) -> LocalMethod:
    """The same, for a method that gives each cell its edges."""
    check_choice("edge rule", name, (other for other, kind in METHODS.items() if issubclass(kind, LocalMethod)))
    return cast(LocalMethod, make_method(name, **settings))


def as_params(method: Method) -> dict[str, Any]:
    """What a run stores: every setting, with those of other methods at their defaults."""
    return {"method": method.name} | _defaults() | asdict(method)


def from_params(params: Mapping[str, Any]) -> Method:
    return make_comparing_method(
        params.get("method", Aldg.name), **{key: params[key] for key in _defaults() if key in params}
    )


def check_adjustable(method: Method, argument: str) -> None:
    if not method.adjustable:
        able = ", ".join(name for name, kind in METHODS.items() if kind.adjustable)
        raise ValueError(f"`{argument}` has no meaning for method={method.name!r}. Leave it out, or use one of {able}.")


def _settings_of(kind: type[Method]) -> dict[str, Any]:
    return {field.name: field.default for field in fields(kind)}


def _defaults() -> dict[str, Any]:
    return {setting: default for kind in METHODS.values() for setting, default in _settings_of(kind).items()}
