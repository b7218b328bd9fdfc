"""What a network is built from: values that can be trusted, depth, and covariates."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
from scipy import sparse

from .._engine.runner import Runner
from .._engine.sample import Sample
from .._network import Adjustment, Edges, find_edges
from .._network.counts import gene_shares, per_count
from .._network.signatures import varies_in_depth
from .._typing import Array
from .cells import Group
from .depth import Depth, cell_total, detected_genes, find_depth, is_stale, stale_totals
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

    def adjustment(self, n_cells: int, depth: Array | None, covariates: pd.DataFrame | None) -> Adjustment:
        if covariates is not None and self.depth is not None:
            covariates = covariates.drop(columns=[self.depth.column], errors="ignore")
        return Adjustment.of(n_cells, depth, covariates)

    def normalised(self, sample: Sample, depth: Array | None) -> sparse.csc_matrix:
        return (
            per_count(self._linear(sample), depth)
            if self.probe.is_unnormalised and depth is not None
            else sample.values
        )

    def edges(self, group: Group, sample: Sample, runner: Runner, *, fdr: float, tested: Array) -> Edges:
        depth = self.depth_of(group)
        values = self.normalised(sample, depth)
        shares: Array | None
        if values is not sample.values:
            shares = gene_shares(values, 1)
        else:
            shares = None if self.total is None else gene_shares(self._linear(sample), self.total)
        return find_edges(
            values,
            self.adjustment(sample.n_cells, depth, sample.covariates),
            runner,
            fdr=fdr,
            tested=tested & sample.varying(),
            anchors=self.probe.selection.anchors,
            shares=shares,
        )

    def _linear(self, sample: Sample) -> sparse.csc_matrix:
        return self.probe.linear(sample.values, self.probe.selection.columns)


def find_source(probe: Probe, depth: str | None, trust_values: bool) -> tuple[NetworkSource | None, str | None]:
    """The source, if there is one, and the one thing that the user must be told about it."""
    note = None
    if not trust_values and probe.is_derived:
        sound = [other for other in probe.relatives if not other.is_counts and not other.is_derived]
        if not sound or sound[0].name != "raw":
            return None, _refusal(probe, sound)
        note = f"The values of `{probe.name}` {DERIVED}. The network is built from `.raw` instead."
        probe = sound[0]
    source, problem = source_of(probe, depth)
    return source, " ".join(filter(None, (note, problem))) or None


def source_of(probe: Probe, depth: str | None) -> tuple[NetworkSource, str | None]:
    """For values that are trusted, with what is wrong with their depth, if anything."""
    note = None
    found = find_depth(probe, depth)
    if found is None and depth is not None and varies_in_depth(probe.typical):
        found = detected_genes(probe)
        note = (
            "The cells differ in sequencing depth, and no depth was found, so some edges may be depth alone"
            + ("." if found is None else ", though the number of genes detected stands in for it.")
            + " Run `sc.pp.calculate_qc_metrics(adata, inplace=True)` on the counts, before normalising, or name a "
            "column with `depth=`."
        )
    elif found is not None and depth not in (None, "auto") and is_stale(probe, str(depth)):
        note = f'{stale_totals(str(depth))} Leave `depth` at "auto", or compute the totals on the counts.'
    return NetworkSource(probe, found, cell_total(probe, found)), note


def with_measured(
    source: NetworkSource | None, scored: Selection, samples: Iterator[tuple[Group, Sample]]
) -> Iterator[tuple[Group, Sample, Sample]]:
    """To each of a run's samples, add the one that the network reads."""
    if source is None or source.probe.selection is scored:
        return ((group, sample, sample) for group, sample in samples)
    return ((*pair, own) for pair, (_, own) in zip(samples, read_samples(source.probe.selection), strict=True))


def _refusal(probe: Probe, sound: list[Probe]) -> str:
    fix = "Keep the log-normalised values in `.raw` (`adata.raw = adata` before that step), or pass them with `layer=`"
    if sound:
        layer = sound[0].selection.params["layer"]
        fix = "Leave out `layer` and `use_raw`" if layer is None else f"Pass `layer={layer!r}`"
    return (
        f"The values of `{probe.name}` {DERIVED}, so no network was built. {fix}, and remove unwanted effects with "
        "`adjust_for=`. If they are as measured, pass `trust_values=True`."
    )
