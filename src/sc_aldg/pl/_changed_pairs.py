"""A changed edge as two panels, one for each condition."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._anndata.read.values import read_groups
from .._anndata.select.cells import Group, read_labels
from .._anndata.select.genes import as_pairs, find_genes
from .._anndata.select.selection import restore
from .._anndata.store.reader import Record
from .._differential.changes import CHANGES
from .._messages import check_count
from .._network.discovery import SHAPES
from ..get import differential_edges
from ._pair_data import GroupData, PairReader


def reader_of(record: Record, gene_symbols: str | None, settings: dict[str, Any]) -> PairReader:
    """The test's values, with the default settings of aLDG."""
    own = {} if {"layer", "use_raw"} & set(settings) else {name: record.params[name] for name in ("layer", "use_raw")}
    return PairReader.open(record.adata, None, record.symbols(gene_symbols), own | settings)


def changed_pairs(
    record: Record, reader: PairReader, pairs: Any, groups: Any, n_top: int
) -> list[tuple[tuple[str, str], GroupData]]:
    """By default the clearest changes. A table with a column `group` draws each pair in its own."""
    names, symbols = record.group_names(groups), reader.params["gene_symbols"]
    if pairs is None:
        check_count("n_top", n_top)
        pairs = differential_edges(record.adata, names, key=record.key, n_top=n_top, gene_symbols=symbols).head(n_top)
    if isinstance(pairs, pd.DataFrame) and "group" in pairs and len(pairs):
        wanted = [(record.one_group(row.group), (str(row.gene_a), str(row.gene_b))) for row in pairs.itertuples()]
    else:
        wanted = [(name, pair) for pair in as_pairs(pairs) for name in names]
    codes, labels = read_labels(record.adata, record.params["condition"])
    panels = []
    for name, pair in wanted:
        genes, cells = find_genes(record.adata, pair, symbols), record.cells[name]
        for side in ("reference", "case"):
            condition = record.params[side]
            own = cells[np.array([*labels, None])[codes[cells]] == condition]
            if len(own) < 3:
                raise ValueError(f"Hardly any cell of {name!r} is {condition!r} now. Run the differential test again.")
            title = condition if record.params["groupby"] is None else f"{name}\n{condition}"
            params = reader.params | {"groupby": record.params["condition"]}
            selection = restore(record.adata, params, genes, [Group(title, len(own), own, False)])
            data = GroupData(*next(read_groups(selection)), selection, dict(zip(pair, genes, strict=True)), None)
            panels.append((pair, replace(data, note=_note(record, name, side, *genes))))
    return panels


def _note(record: Record, group: str, side: str, a: int, b: int) -> str:
    if not record.tested(group, np.array([a, b]))[0, 1]:
        return "not tested"
    is_trend = not record.of_network or SHAPES[record.matrix(group, "shape")[a, b] - 1] != "non-monotone"
    lines = [f"tested {record.label if is_trend else 'higher term'}", f"{record.matrix(group, side)[a, b]:z.2f}"]
    if side == "case":
        adjusted = record.matrix(group, "pval_adj")[a, b] or 1
        is_called = record.of_network and adjusted <= 0.05
        lines += [CHANGES[record.matrix(group, "change")[a, b] - 1]] * bool(is_called) + [f"adj. p {adjusted:.1g}"]
    return "\n".join(lines)
