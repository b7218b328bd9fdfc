"""List all methods, and make a checked `Method` from a method's name and a call's settings.

A method's settings are the fields of its class. The public functions pass on the settings of all methods, whichever
was chosen. So a setting of another method is accepted while it is at its default, and refused otherwise.
"""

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
    method_class.name: method_class
    for method_class in (Aldg, AvgCsn, Pearson, Spearman, Kendall, TauStar, Dcor, Hsic, Hoeffding, Hhg, Mic, Mrank)
}

# The differential test also takes this as its `method`. It scores no pair, so there is no `Method` for it.
NETWORK = "network"


def make_method(name: str, *, rng: Seed = 0, **settings: Any) -> Method:
    """Check the settings, and return the method of this name, made with those of them that it has."""
    if name == NETWORK:
        raise ValueError(
            'method="network" belongs to `tl.differential_coexpression`. To build a network, use `tl.coexpression` '
            "with its default method, or `stats.network`."
        )
    check_choice("method", name, METHODS)
    _check_settings(name, settings)
    method_class = METHODS[name]
    accepted = _defaults_of(method_class)
    method_settings = {setting: value for setting, value in settings.items() if setting in accepted}
    return method_class(rng=base_seed(rng), **method_settings)


def as_params(name: str, *, rng: Seed = 0, **settings: Any) -> dict[str, Any]:
    """Check the settings, and return the parameters that a run stores.

    These are the method's name, the integer seed, and the settings of all methods, at their defaults unless passed.
    """
    check_choice("method", name, [*METHODS, NETWORK])
    _check_settings(name, settings)
    if name != NETWORK:
        make_method(name, **settings)  # a method checks the values of its settings when it is made
    return {"method": name, **_all_defaults(), **settings, "rng": base_seed(rng)}


def from_params(params: Mapping[str, Any]) -> Method:
    """Return the method that a run's stored parameters describe. Parameters that are no settings are ignored."""
    name = params.get("method", Aldg.name)
    settings = {setting: params[setting] for setting in _all_defaults() if setting in params}
    return make_method(name, **settings)


def setting_needing_zeros(params: Mapping[str, Any]) -> str | None:
    """Return a setting in use that reads 0 as "not expressed", worded for a message, or None if there is none."""
    defaults = _all_defaults()
    for setting in ("min_expression", "min_detected"):
        if setting in params and params[setting] != defaults[setting]:
            return f"`{setting}`"
    if "window" in params and params["window"] != defaults["window"]:
        return f"window={params['window']!r}"
    return None


def check_edge_rule(name: str) -> None:
    """Raise an error unless the method of this name gives each cell its own edges, as cell networks need."""
    edge_rules = [rule for rule, method_class in METHODS.items() if issubclass(method_class, LocalMethod)]
    check_choice("edge rule", name, edge_rules)


def check_adjustable(name: str, argument: str) -> None:
    """Raise a ValueError if the method of this name cannot adjust for covariates. `argument` is what asked it to."""
    if name not in METHODS or METHODS[name].adjustable:
        return
    adjustable = [method_class.name for method_class in METHODS.values() if method_class.adjustable]
    raise ValueError(
        f"`{argument}` has no meaning for method={name!r}. Leave it out, or use one of {', '.join(adjustable)}."
    )


def _check_settings(name: str, settings: Mapping[str, Any]) -> None:
    """Raise an error for a setting that no method has, or that was changed although this method does not have it."""
    defaults = _all_defaults()
    accepted = _defaults_of(METHODS.get(name, Method))  # `NETWORK` has only the settings that all methods share
    for setting, value in settings.items():
        if setting not in defaults:
            raise TypeError(f"Unexpected argument `{setting}`. The settings are {', '.join(defaults)}.")
        if setting not in accepted and value != defaults[setting]:
            owners = [owner for owner, method_class in METHODS.items() if setting in _defaults_of(method_class)]
            raise ValueError(
                f'`{setting}` has no meaning for method={name!r}. Leave it out, or pass method="{owners[0]}".'
            )
    if "min_detected" in settings and settings["min_detected"] != "auto":
        check_count("min_detected", settings["min_detected"], 0)


def _defaults_of(method_class: type[Method]) -> dict[str, Any]:
    """Return the default of each setting of one method."""
    return {field.name: field.default for field in fields(method_class)}


def _all_defaults() -> dict[str, Any]:
    """Return the default of each setting that any method has."""
    defaults: dict[str, Any] = {}
    for method_class in METHODS.values():
        defaults.update(_defaults_of(method_class))
    return defaults
