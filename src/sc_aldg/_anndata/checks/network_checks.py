"""Find signs of false edges and modules: a label that explains them, or something that all genes share."""

from collections.abc import Mapping

from ..._messages import listing
from ..._network.typical_pair import SHARED_NOISE_WARNING, TypicalPair, shared_factor_warning
from ..select.selection import Selection
from .findings import Finding
from .labels import advice_to_adjust, name_columns, tells_of_collection

_NAMED_GROUPS = 8


def check_confounders(selection: Selection, explained: Mapping[str, Mapping[str, float]]) -> list[Finding]:
    """Return a finding for each group and each label that explains many edges. `explained` has the shares of those."""
    worst_share = {}  # by group: the most that a label of how the cells were collected explains
    warned_labels = []
    for group, shares in explained.items():
        names = sorted(filter(tells_of_collection, shares), key=lambda name: -shares[name])
        if names:
            worst_share[group] = shares[names[0]]
            warned_labels += names

    warning = ""
    if worst_share:
        first, *others = sorted(worst_share, key=lambda group: -worst_share[group])
        amounts = f"{worst_share[first]:.0%} of the edges{selection.where('of', [first])}"
        amounts += "".join(f", {worst_share[group]:.0%} of {group!r}" for group in others[: _NAMED_GROUPS - 1])
        if len(worst_share) > _NAMED_GROUPS:
            amounts += f" and many of {len(worst_share) - _NAMED_GROUPS} more groups"
        warning = _describe_confounder(selection, amounts, warned_labels)

    findings = []
    for group, shares in explained.items():
        for name, share in shares.items():
            message = _describe_confounder(selection, f"{share:.0%} of the edges", [name])
            findings.append(Finding(group, "confounder", message, warning if tells_of_collection(name) else "", name))
    return findings


def _describe_confounder(selection: Selection, amounts: str, names: list[str]) -> str:
    """Return the message that these labels explain so many edges."""
    return (
        f"About {amounts} are differences between the levels of {name_columns(names)}. To keep just those that hold "
        f"inside each level, pass {advice_to_adjust(selection, names)}."
    )


def check_confounded_modules(
    selection: Selection, confounded: Mapping[tuple[str, str], list[str]], tool: str, told: set[tuple[str, str]]
) -> list[Finding]:
    """Return a finding for each group and label in `confounded`, which has the modules that hold mostly through it.

    `tool` takes the remedy. A group and label that the user was `told` of already is listed with no second warning.
    """

    def describe(modules: list[str], names: list[str]) -> str:
        """Return the message that these modules owe their cohesion to these labels."""
        return (
            f"The genes of {listing(dict.fromkeys(modules))} go together mostly because they differ between the levels "
            f"of {name_columns(names)}. To keep just what holds inside each level, pass "
            f"{advice_to_adjust(selection, names)} to `{tool}`."
        )

    warned = [(group, name) for group, name in confounded if tells_of_collection(name) and (group, name) not in told]
    warned_modules = []
    for group, name in warned:
        where = "" if selection.params["groupby"] is None else f" in {group}"
        warned_modules += [module + where for module in confounded[group, name]]
    warning = describe(warned_modules, [name for _, name in warned]) if warned else ""
    return [
        Finding(group, "confounded_modules", describe(modules, [name]), warning if (group, name) in warned else "")
        for (group, name), modules in confounded.items()
    ]


def check_typical_pairs(selection: Selection, typical: Mapping[str, TypicalPair], has_sizes: bool) -> list[Finding]:
    """Return a finding for each group in which even the typical pair of genes looks dependent."""
    findings = []
    with_factor = [group for group, pair in typical.items() if pair.shares_a_factor]
    if with_factor:
        remedy = _shared_factor_remedy(selection, has_sizes)
        worst = max((typical[group] for group in with_factor), key=lambda pair: pair.correlation)
        warning = shared_factor_warning(worst, selection.where("of", with_factor), remedy)
        for group in with_factor:
            findings.append(Finding(group, "shared_factor", shared_factor_warning(typical[group], "", remedy), warning))

    # A shared factor makes neighbouring cells alike too, so their likeness then says nothing more
    with_noise = [group for group, pair in typical.items() if pair.cells_share_noise and group not in with_factor]
    warning = SHARED_NOISE_WARNING.format(selection.where("of", with_noise))
    return findings + [Finding(group, "shared_noise", SHARED_NOISE_WARNING.format(""), warning) for group in with_noise]


def _shared_factor_remedy(selection: Selection, has_sizes: bool) -> str:
    """Return advice on how to take out a factor that all genes share."""
    if selection.params["depth"] is None:
        return 'Leave `depth` at "auto"'
    if not has_sizes:
        return 'No depth was found: keep the counts in `layers["counts"]`, or name their totals with `depth=`'
    if selection.counts_reader is not None and selection.counts_reader.source.has_counts:
        return "Pass its column in `adjust_for=` or `groupby=`, and keep all genes in the object"
    return 'Keep the counts in `layers["counts"]`, or pass its column in `adjust_for=`'
