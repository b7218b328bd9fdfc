"""What a network is built from: values that can be trusted, depth, and covariates."""

from collections.abc import Iterator
from dataclasses import dataclass

from scipy import sparse

from .._engine.runner import Runner
from .._engine.sample import Sample
from .._network import Adjustment, Edges, find_edges
from .._network.counts import gene_shares, per_count
from .._network.signatures import varies_in_depth
from .._typing import Array
from .cells import Group
from .depth import Depth, cell_total, detected_genes, find_depth, is_stale
from .probe import Probe
from .reading import read_samples
from .selection import Selection

DERIVED = "look regressed, batch-corrected or imputed, which makes unrelated genes depend on each other"


@dataclass(frozen=True)
class NetworkSource:
    probe: Probe  # of the matrix that the network reads
    depth: Depth | None
    total: float | None

    def describe(self) -> dict[str, str]:
        return {"values": self.probe.name, "depth": "none" if self.depth is None else self.depth.source}

    def depth_of(self, group: Group) -> Array | None:
        return None if self.depth is None else self.depth.values[group.cells]

    def adjustment(self, group: Group, sample: Sample) -> Adjustment:
        covariates = sample.covariates
        if covariates is not None and self.depth is not None:
            covariates = covariates.drop(columns=[self.depth.column], errors="ignore")
        return Adjustment.of(sample.n_cells, self.depth_of(group), covariates)

    def values_and_shares(self, group: Group, sample: Sample) -> tuple[sparse.csc_matrix, Array | None]:
        """Normalised values, and each gene's share of a cell's counts where that can be told."""
        depth, columns = self.depth_of(group), self.probe.selection.columns
        if self.probe.is_unnormalised and depth is not None:
            values = per_count(self.probe.linear(sample.values, columns), depth)
            return values, gene_shares(values, 1)
        if self.total is None:
            return sample.values, None
        return sample.values, gene_shares(self.probe.linear(sample.values, columns), self.total)

    def edges(self, group: Group, sample: Sample, runner: Runner, *, fdr: float, tested: Array) -> Edges:
        values, shares = self.values_and_shares(group, sample)
        anchors = self.probe.selection.anchors
        adjustment = self.adjustment(group, sample)
        return find_edges(
            values, adjustment, runner, fdr=fdr, tested=tested & sample.varying(), anchors=anchors, shares=shares
        )


def find_source(probe: Probe, depth: str | None, trust_values: bool) -> tuple[NetworkSource | None, str | None]:
    """The source, if there is one, and the one thing that the user must be told about it."""
    note = None
    if not trust_values and probe.is_derived:
        sound = [other for other in probe.relatives if not other.is_counts and not other.is_derived]
        if not sound or sound[0].name != "raw":
            return None, _refusal(probe, sound)
        note = (
            f"The values of `{probe.name}` {DERIVED}. The network is built from `.raw` instead, and the scores are not."
        )
        probe = sound[0]
    found = find_depth(probe, depth)
    if found is None and depth is not None and varies_in_depth(probe.typical):
        found = detected_genes(probe)
        note = _joined(
            note,
            "The cells differ in sequencing depth, and no depth was found, so some edges may be depth alone"
            + ("." if found is None else ", though the number of genes detected stands in for it.")
            + " Run `sc.pp.calculate_qc_metrics(adata, inplace=True)` on the counts, before normalising, or name a "
            "column with `depth=`.",
        )
    elif found is not None and depth not in (None, "auto") and is_stale(probe, str(depth)):
        note = _joined(
            note, f'{stale_totals(str(depth))} Leave `depth` at "auto", or compute the totals on the counts.'
        )
    return NetworkSource(probe, found, cell_total(probe, found)), note


def with_measured(
    source: NetworkSource | None, scored: Selection, samples: Iterator[tuple[Group, Sample]]
) -> Iterator[tuple[Group, Sample, Sample]]:
    """To each of a run's samples, add the one that the network reads."""
    if source is None or source.probe.selection is scored:
        return ((group, sample, sample) for group, sample in samples)
    return ((*pair, own) for pair, (_, own) in zip(samples, read_samples(source.probe.selection), strict=True))


def stale_totals(column: str) -> str:
    return f"`obs[{column!r}]` is not sequencing depth: it looks like totals computed after normalising."


def _refusal(probe: Probe, sound: list[Probe]) -> str:
    fix = "Keep the log-normalised values in `.raw` (`adata.raw = adata` before that step), or pass them with `layer=`"
    if sound:
        layer = sound[0].selection.params["layer"]
        fix = "Leave out `layer` and `use_raw`" if layer is None else f"Pass `layer={layer!r}`"
    return (
        f"The values of `{probe.name}` {DERIVED}, so no network was built. {fix}, and remove unwanted effects with "
        "`adjust_for=`. If they are as measured, pass `trust_values=True`."
    )


def _joined(first: str | None, second: str) -> str:
    return second if first is None else f"{first} {second}"
