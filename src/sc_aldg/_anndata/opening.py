"""Open the groups of a new run: check the arguments that the tools share, and find the cells, genes and counts."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._aldg.methods.registry import as_params, check_adjustable
from .._typing import Array, GroupBy, Labels, Seed
from .checks.findings import in_groups
from .checks.value_checks import check_clipping
from .foreign import with_foreign_rna, without_foreign_genes
from .informative import with_informative_genes
from .read.source import open_counts, open_given_counts
from .select.cells import as_groupby, form_groups
from .select.genes import as_names, check_tables, choose_genes, find_genes
from .select.selection import Selection
from .store.fingerprint import check_earlier_steps


def open_groups(
    adata: AnnData,
    groupby: GroupBy | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    groups: Labels | None = None,
    genes: Iterable[str] | None = None,
    mask_var: str | Array | None = None,
    anchors: Iterable[str] | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    adjust_for: str | Iterable[str] | None = None,
    min_cells: int | None = None,
    max_cells: int | None = None,
    remove_foreign: bool = False,
    rng: Seed = 0,
    all_genes_by_default: bool = False,
    uses_stored_genes: bool = False,
    extra_genes: Iterable[str] = (),
    usable: Array | None = None,
    sides: tuple[Array, ...] = (),
) -> Selection:
    """Return the selection for a new run, and warn of the cells and groups that it leaves out.

    Up to `rng`, the arguments are the public tools' own. Without `min_cells` no group is skipped.

    Parameters
    ----------
    settings
        The tool's other parameters, which are stored with these.
    all_genes_by_default
        If the user chose no genes, take all, and not the highly variable ones.
    uses_stored_genes
        Give each group the genes that `pp` stored for it: its informative ones if the user chose none, and no foreign.
    extra_genes
        Names that are added to the chosen genes, as the anchors are.
    usable
        A mask of the cells that may join a group.
    sides
        In a comparison, a mask of each condition's cells, for which informative genes may have been chosen.
    """
    if not isinstance(adata, AnnData):
        raise TypeError(f"Pass an AnnData, not a {type(adata).__name__}. `sc_aldg.stats` takes plain arrays.")
    check_tables(adata)
    params = {**as_params("aldg", rng=rng), **(settings or {})}  # every record has a method and a seed
    if adjust_for is not None:
        check_adjustable(params["method"], "adjust_for")

    # The genes
    has_default_genes = genes is None and mask_var is None
    if has_default_genes and all_genes_by_default:
        chosen_genes = np.arange(adata.n_vars)
    else:
        chosen_genes = choose_genes(adata, genes, mask_var, gene_symbols)
    chosen_genes = np.union1d(chosen_genes, find_genes(adata, extra_genes, gene_symbols))
    anchor_genes = None
    if anchors is not None:
        anchor_genes = find_genes(adata, as_names(anchors, "anchors"), gene_symbols, drop_from="anchors")
        chosen_genes = np.union1d(chosen_genes, anchor_genes)
    if len(chosen_genes) < 2:
        raise ValueError(f"A pair needs 2 genes, and {len(chosen_genes)} is chosen. Widen `genes` or `mask_var`.")

    # The cells
    params |= {
        "groupby": as_groupby(groupby),
        "groups": None if groups is None else as_names(groups, "groups"),
        "anchors": None if anchor_genes is None else list(adata.var_names[anchor_genes]),
        "gene_symbols": gene_symbols,
        "layer": layer,
        "use_raw": bool(use_raw),
        "adjust_for": None if adjust_for is None else as_names(adjust_for, "adjust_for"),
        # Runs of format 1 lack this: they binned integer covariates, such as donor codes, like any other number
        "codes_are_labels": True,
        "min_cells": min_cells,
        "max_cells": max_cells,
    }
    cell_groups, findings = form_groups(adata, params, usable)
    selection = Selection.of(
        adata, params, cell_groups, chosen_genes, anchor_genes=anchor_genes, has_default_genes=has_default_genes
    )
    selection.report(findings)

    # What the steps of `pp` found for these cells
    if uses_stored_genes and has_default_genes:
        selection = with_informative_genes(selection, remove_foreign, sides)
    if remove_foreign:
        selection = with_foreign_rna(selection, keeps_genes=genes is not None)
    if uses_stored_genes:
        selection = without_foreign_genes(selection)
    return selection


def with_counts(
    selection: Selection, *, is_optional: bool = False, needed_for: str | None = None, otherwise: str = ""
) -> Selection:
    """Return the selection with a reader of the counts behind its values, or else of values that can be trusted.

    It reads the parameters `depth` and `trust_values`. Values that cannot be trusted are refused, unless the reader
    `is_optional`. A tool that cannot do without true counts gives the reason as `needed_for`, which begins the error,
    and any other remedy as `otherwise`.
    """
    depth = selection.params.get("depth", "auto")
    if needed_for is not None and depth is None:
        raise ValueError(f'{needed_for}, and `depth=None` takes the values as they are. Leave it at "auto".')
    reader, problem = open_counts(selection, depth, bool(selection.params.get("trust_values")))
    if needed_for is not None and (reader is None or not reader.source.has_counts):
        raise ValueError(
            f'{needed_for}, and no counts were found. Keep them in `layers["counts"]`. {otherwise}'.strip()
        )
    if reader is None and not is_optional:
        raise ValueError(problem)

    selection = replace(selection, counts_reader=reader)
    if problem is not None:
        selection.report(in_groups("values", selection.names, problem))
    selection.report(check_clipping(selection))
    selection.report(check_earlier_steps(selection))
    return selection


def with_given_counts(selection: Selection) -> Selection:
    """Return the selection with a reader of exactly its given values, and of any counts that those were made from."""
    selection = replace(selection, counts_reader=open_given_counts(selection, selection.params["depth"]))
    selection.report(check_earlier_steps(selection))
    return selection
