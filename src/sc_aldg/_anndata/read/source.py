"""Choose what a network is built from: the counts if they can be had, and else values that can be trusted.

The *given* matrix is the one that the user pointed at. Values are *derived* if they were regressed, batch-corrected or
imputed, and *sound* if they were not.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._counts.origins import possible_origins
from ..._counts.probe import EXACT, Probe
from ..._counts.signatures import is_derived, is_residual, keeps_zeros_of, lost_zeros, rise_together, typical_values
from ..._counts.source import Source, choose_source, lost_counts_warning
from ..._strata import is_missing, is_numeric
from ..._typing import Array
from ..select.cells import obs_column
from ..select.selection import Selection
from .blocks import read_columns
from .counts import CountsReader
from .matrices import ProbedMatrix, probe_layers, probe_matrix, probe_raw_and_x, read_totals, stale_totals

_DERIVED = "look regressed, batch-corrected or imputed, which makes unrelated genes depend on each other"
_RESIDUAL_GENES = 32  # that are read in all cells, to see whether they were regressed


def open_given_counts(selection: Selection, depth: str | None) -> CountsReader:
    """Return a reader of the values that the user pointed at, and of the counts that those were made from."""
    matrices = _probe_all(selection, depth)
    return _open(_source_of_given(matrices, depth), matrices, depth)


def open_counts(selection: Selection, depth: str | None, trust_values: bool) -> tuple[CountsReader | None, str | None]:
    """Return a reader of what the network is built from, and the one thing, if any, that the user must be told.

    The reader is None if the values cannot be trusted and nothing can stand in for them.
    """
    matrices = _probe_all(selection, depth)
    source = _source_of_given(matrices, depth)
    given = source.given

    if not source.has_counts and _looks_derived(selection, matrices[0], matrices):
        if trust_values:
            return _open(source, matrices, depth), None
        return _in_place_of_derived(selection, source, matrices, depth)

    if not source.has_counts and depth is not None:
        # The values may be scaled. That changes the order of the genes in a cell, but not that of the cells in a gene.
        similar = [
            probe for probe in _others_with_true_zeros(given, matrices) if rise_together(given.chosen, probe.chosen)
        ]
        source = choose_source(given, similar, source.is_total_named)

    reader = _open(source, matrices, depth)
    problem = stale_totals(selection, str(depth)) if source.is_total_named else None
    if problem is not None:
        return reader, f'{problem} Leave `depth` at "auto", or compute the totals on the counts.'
    if depth is not None and not trust_values and source.has_lost_counts:
        return reader, lost_counts_warning(given.name, fix="Keep the counts in a layer")
    return reader, None


def _probe_all(selection: Selection, depth: str | None) -> list[ProbedMatrix]:
    """Return the given matrix, and after it the others that it may have been made from."""
    totals = read_totals(selection, depth)
    given = probe_matrix(selection, selection.stored, totals)
    matrices = [given, *probe_raw_and_x(selection, totals)]
    if given.probe.has_counts and given.probe.fidelity == EXACT:  # no layer can do better, so read none
        return matrices
    layers = probe_layers(selection, totals)
    layer_of = {layer.probe: layer for layer in layers}
    return matrices + [layer_of[probe] for probe in possible_origins(given.probe, list(layer_of))]


def _others_with_true_zeros(probe: Probe, matrices: list[ProbedMatrix]) -> list[Probe]:
    """Return the other matrices that this one could have been made from: those with true zeros."""
    return [matrix.probe for matrix in matrices if matrix.probe is not probe and matrix.probe.has_true_zeros]


def _source_of_given(matrices: list[ProbedMatrix], depth: str | None) -> Source:
    """Return the source of exactly the given values: those themselves, or counts that they were made from."""
    given = matrices[0].probe
    if depth is None:
        return Source(given, given, has_counts=False)
    origins = [
        probe for probe in _others_with_true_zeros(given, matrices) if probe.has_counts and given.is_made_from(probe)
    ]
    return choose_source(given, [given, *origins], is_total_named=depth != "auto")


def _open(source: Source, matrices: list[ProbedMatrix], depth: str | None) -> CountsReader:
    """Return a reader that joins a source to the stored matrices that it names."""
    stored = {matrix.probe.name: matrix.stored for matrix in matrices}
    used = stored[source.used.name]
    return CountsReader(source, depth, used.matrix, stored[source.given.name].matrix, used.column_of_gene)


def _in_place_of_derived(
    selection: Selection, source: Source, matrices: list[ProbedMatrix], depth: str | None
) -> tuple[CountsReader | None, str]:
    """Return a reader of any counts, or of a sound `.raw`, or else None; and a message that says which."""
    given = source.given
    problem = f"The values of `{given.name}` {_DERIVED}"
    others = [matrix for matrix in matrices[1:] if matrix.probe.has_true_zeros]
    normalised = [matrix for matrix in others if not matrix.probe.is_counts]
    sound = next((matrix for matrix in normalised if not _looks_derived(selection, matrix, matrices)), None)

    if depth is not None:
        source = choose_source(given, [matrix.probe for matrix in others], source.is_total_named)
    if not source.has_counts and sound is not None and sound.probe.name == "raw":
        source = replace(source, used=sound.probe)
    if source.used is not given:
        name = ".raw" if source.used.name == "raw" else source.used.name
        note = f"The network is built from `{name}` instead, so pass what you corrected for as `adjust_for=`."
        return _open(replace(source, given=source.used), matrices, depth), f"{problem}. {note}"

    if sound is None:
        fix = 'Keep the counts in `layers["counts"]`, or the values in `.raw` (`adata.raw = adata` before that step)'
    elif sound.stored.layer is None:
        fix = "Leave out `layer` and `use_raw`"
    else:
        fix = f"Pass `layer={sound.stored.layer!r}`"
    return None, (
        f"{problem}, so no network was built. {fix}, and remove unwanted effects with `adjust_for=`. "
        "If they are as measured, pass `trust_values=True`."
    )


def _looks_derived(selection: Selection, matrix: ProbedMatrix, matrices: list[ProbedMatrix]) -> bool:
    """Return whether `matrix` looks regressed, corrected or imputed. `matrices` are all those of `_probe_all`."""
    probe = matrix.probe
    if probe.coding or probe.is_counts:  # the counts can be recovered from the values, or are the values
        return False
    typical = typical_values(probe.values)
    if is_derived(typical):
        return True
    # Negative values with no common zero are as measured in some assays, but not after `sc.pp.log1p`
    is_shifted = probe.values.data.min(initial=0) < 0 and lost_zeros(typical)
    if is_shifted and ("log1p" in selection.adata.uns or _was_regressed_on_obs(selection, matrix)):
        return True
    with_counts = [origin for origin in _others_with_true_zeros(probe, matrices) if origin.has_counts]
    # Corrected counts have fewer zeros than raw ones, so one matrix that agrees is enough
    return bool(with_counts) and not any(keeps_zeros_of(probe.chosen, origin.chosen) for origin in with_counts)


def _was_regressed_on_obs(selection: Selection, matrix: ProbedMatrix) -> bool:
    """Return whether a numeric column of `obs` was regressed out of the matrix."""
    adata = selection.adata

    def numeric_columns() -> Iterator[Array]:
        for name in adata.obs.columns:
            column = obs_column(adata, name) if isinstance(name, str) else None
            if column is not None and is_numeric(column) and not is_missing(column).any() and column.std() > 0:
                yield column.to_numpy(float)

    values = read_columns(matrix.stored.matrix, np.arange(adata.n_obs), matrix.probe.columns[:_RESIDUAL_GENES])
    return is_residual(values.toarray(), numeric_columns())
