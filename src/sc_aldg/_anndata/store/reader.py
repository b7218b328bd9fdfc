"""Find a stored run, and say what to do where part of it is gone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._aldg.methods.registry import NETWORK, from_params
from ..._messages import listing, not_found, warn
from ..._run.method import Method
from ..._typing import Array
from ..select.genes import as_names, check_tables, gene_labels
from .following import cells_by_group, current_names, renamed, stored_cells
from .keys import COEXPRESSION, FORMAT_VERSION, OPTIONAL_PARAMS, SCORES, fingerprint, is_record, loaded, plain


@dataclass(frozen=True)
class Record:
    adata: AnnData
    key: str
    uns: Mapping[str, Any]
    params: dict[str, Any]
    groups: pd.DataFrame  # indexed by the names that they have now
    cells: dict[str, Array]  # those that each group has now
    former_names: dict[str, str]  # to the present ones
    membership: Array | None

    @property
    def method(self) -> Method:
        return from_params(self.params)

    @property
    def of_network(self) -> bool:
        """Whether this is a differential test of the network's terms, which has no scoring `method`."""
        return bool(self.params["method"] == NETWORK)

    @property
    def label(self) -> str:
        return "trend" if self.of_network else self.method.label

    @property
    def scores_edges_only(self) -> bool:
        return bool(self.params.get("score", "all") != "all")

    def require_scores(self) -> None:
        if self.params.get("score") == 0:
            raise ValueError(
                f"{self.key!r} was run with `score=0`, and has no scores. Use its network, with `get.network` or "
                "`network=True`, or run `tl.coexpression` with `score=1000`."
            )

    def require_all_scores(self, purpose: str) -> None:
        if self.scores_edges_only:
            raise ValueError(
                f"{purpose} takes the score of every pair, and {self.key!r} has only those of its network's edges. Use "
                'the network, or run `tl.coexpression` with `score="all"`.'
            )

    def group_names(self, groups: Any = None) -> list[str]:
        """The groups asked for, checked; by default all that have results, unless their cells were dropped."""
        if groups is None:
            done = list(self.groups.index[~self.groups["skipped"]])
            return [name for name in done if len(self.cells[name])] or done
        names = [
            name if name in self.cells else self.former_names.get(name, name) for name in as_names(groups, "group")
        ]
        for name in names:
            if name not in self.groups.index:
                raise KeyError(not_found("group", name, self.groups.index))
            if "reason" in self.groups and self.groups.at[name, "reason"]:
                raise KeyError(f"Group {name!r} was skipped: {self.groups.at[name, 'reason']}.")
            if self.groups.at[name, "skipped"]:
                raise KeyError(
                    f"Group {name!r} was skipped: it had too few cells for "
                    f"`min_cells={self.params['min_cells']}`. Rerun with a lower limit."
                )
        return names

    def one_group(self, group: Any) -> str:
        names = self.group_names(group)
        if len(names) > 1:
            raise ValueError(f"Name one `group` of {listing(names, 20)}.")
        return names[0]

    def entry(self, slot: str, name: str) -> Any:
        holder = getattr(self.adata, slot)
        if name not in holder:
            raise KeyError(
                f"`{slot}[{name!r}]` is gone, though `uns[{self.key!r}]` remains (`raw.to_adata()` does that). "
                f"Run `sc_aldg.tl.{self.uns['kind']}` again."
            )
        return loaded(holder[name])

    def part(self, name: str, function: str) -> Mapping[str, Any]:
        """What a later `tl` function added to the record."""
        if name not in self.uns:
            raise KeyError(f"{self.key!r} has no {name}. Run `sc_aldg.tl.{function}(adata, key={self.key!r})` first.")
        return self.uns[name]  # type: ignore[no-any-return]

    def by_gene(self, name: str, group: str) -> Array:
        return np.asarray(self.entry("varm", name)[self.groups.at[group, "column"]])

    def scored(self, group: str) -> Array:
        """Positions in `var` of the genes that were scored."""
        return np.flatnonzero(self.by_gene(self.uns["scored_key"], group))

    @property
    def seeds(self) -> Array | None:
        """Of each gene's shuffles. Format 1 has none, and seeds by the present names."""
        return np.asarray(self.entry("varm", self.uns["seeds_key"]))[:, 0] if "seeds_key" in self.uns else None

    def anchors(self, among: Array) -> Array | None:
        """Those of some positions in `var` that are anchors, if the run had any."""
        names = self.params["anchors"]
        if names is None:
            return None
        if "seeds_key" in self.uns:
            return np.asarray(among[np.asarray(self.entry("varm", self.uns["seeds_key"]))[among, 1] > 0])
        if self.adata.n_vars == self.uns["n_vars"] and not pd.Index(names).isin(self.adata.var_names).all():
            raise ValueError(
                f"The anchors of {self.key!r} have been renamed, and its format knows them by name alone. Restore "
                f"{listing(names)}, or run `sc_aldg.tl.{self.uns['kind']}` again."
            )
        return np.asarray(among[self.adata.var_names[among].isin(names)])

    def row_genes(self, group: str) -> Array:
        """The scored genes that were scored against all the others."""
        scored = self.scored(group)
        anchors = self.anchors(scored)
        return scored if anchors is None else anchors

    def matrix(self, group: str, field: str | None = None) -> sparse.csr_matrix:
        column = SCORES if field is None else f"{field}_key"
        return sparse.csr_matrix(self.entry("varp", self.groups.at[group, column]))

    def block(self, group: str, genes: Array, field: str | None = None) -> Array:
        """Dense genes x genes, with NaN for the pairs that were not scored."""
        values = self.matrix(group, field)[genes][:, genes].toarray()
        known = self.tested(group, genes)
        if self.scores_edges_only:
            known &= self.matrix(group, "network")[genes][:, genes].toarray() > 0
        return np.where(known, values, np.nan)

    def tested(self, group: str, genes: Array) -> Array:
        """Which pairs of these genes the run took in."""
        scored, row = np.isin(genes, self.scored(group)), np.isin(genes, self.row_genes(group))
        return np.asarray(scored[:, None] & scored & (row[:, None] | row))

    def symbols(self, gene_symbols: str | None) -> str | None:
        """The `var` column that names genes: the one asked for, else the run's, if it is still there."""
        stored = self.params["gene_symbols"]
        return gene_symbols or (stored if stored in self.adata.var.columns else None)

    def labels(self, gene_symbols: str | None) -> Array:
        return gene_labels(self.adata, self.symbols(gene_symbols))


def values_at(matrix: sparse.csr_matrix, rows: Array, columns: Array) -> Array:
    return np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.zeros(0, matrix.dtype)


def read(adata: AnnData, key: str, *kinds: str, check_cells: bool = True) -> Record:
    """The record under `key`, which must be of one of these kinds."""
    kinds = kinds or (COEXPRESSION,)
    if not isinstance(adata, AnnData):
        raise TypeError(f"Pass an AnnData, not a {type(adata).__name__}.")
    check_tables(adata)
    found = [name for name, entry in adata.uns.items() if is_record(entry) and entry["kind"] in kinds]
    if key not in found:
        others = f", or pass one of the keys {listing(found)}" if found else ""
        raise KeyError(f"No results of this kind under {key!r}. Run `sc_aldg.tl.{kinds[0]}` first{others}.")
    uns = loaded(adata.uns[key])
    if uns["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{key!r} has format version {uns['format_version']}, and this sc_aldg reads up to "
            f"{FORMAT_VERSION}. Upgrade sc_aldg."
        )
    membership = stored_cells(adata, uns)
    cells = cells_by_group(adata, uns, membership)
    if check_cells and not _has_same_cells(adata, uns, cells):
        warn(
            f"The cells have changed since {key!r} was computed; its results still describe the cells of "
            f"that time. Run `sc_aldg.tl.{uns['kind']}` again for the present ones."
        )
    names = dict(zip(map(str, uns["groups"]["name"]), current_names(adata, uns, cells), strict=True))
    uns = renamed(uns, names)
    uns["params"] = dict.fromkeys(OPTIONAL_PARAMS) | {name: plain(value) for name, value in uns["params"].items()}
    return Record(
        adata=adata,
        key=key,
        uns=uns,
        params=dict(uns["params"]),
        groups=uns["groups"].set_index(pd.Index(list(names.values()), dtype=object)),
        cells=dict(zip(names.values(), cells, strict=True)),
        former_names=names,
        membership=membership,
    )


def _has_same_cells(adata: AnnData, uns: Mapping[str, Any], cells: list[Array]) -> bool:
    """Dropping whole groups leaves the results of the others as true as they were."""
    if uns["cells"] == fingerprint(adata.obs_names, ordered=False):
        return True
    left = [(own, digest) for own, digest in zip(cells, uns["groups"]["cells"], strict=True) if len(own)]
    return bool(left) and all(fingerprint(adata.obs_names[own], ordered=True) == digest for own, digest in left)
