"""A stored run as it is read back, with errors that say what to do if some of it is gone."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._aldg.methods.registry import NETWORK, from_params
from ..._messages import listing, not_found
from ..._run.method import Method
from ..._typing import Array
from ..select.genes import as_names, gene_labels
from .following import FORMER
from .keys import (
    SEEDS_IS_ANCHOR,
    SEEDS_SEED,
    function_name,
    in_memory,
    matrix_column,
)


@dataclass(frozen=True)
class Record:
    """A stored run as read back, with access to its results in the AnnData.

    Groups go by their current names, which differ from the stored ones if the user has renamed clusters.
    """

    adata: AnnData
    key: str
    uns: Mapping[str, Any]  # `adata.uns[key]`, in memory
    params: dict[str, Any]  # the run's parameters, with None for those that were not set
    groups: pd.DataFrame  # the groups table, indexed by name
    cells: dict[str, Array]  # the positions in `obs` of the cells that each group still has
    current_name_of: dict[str, str]  # each group's stored name -> its current name
    membership: Array | None  # cells x 2: each cell's group and stratum; None in format 1, or if it was deleted
    is_joined: bool  # the object also has cells that the run never saw

    # What kind of run it was

    @property
    def method(self) -> Method:
        """Return the measure that scored the pairs. A record that is `is_network_test` has none."""
        return from_params(self.params)

    @property
    def is_network_test(self) -> bool:
        """Return whether this is a differential test that was run with `method="network"`."""
        return bool(self.params["method"] == NETWORK)

    @property
    def score_label(self) -> str:
        """Return what a figure calls the numbers that the run gives for pairs of genes."""
        return "trend" if self.is_network_test else self.method.label

    @property
    def scores_edges_only(self) -> bool:
        """Return whether the run scored at most the edges of its network, and not every pair."""
        return bool(self.params.get("score", "all") != "all")

    @property
    def is_network_only(self) -> bool:
        """Return whether the run chose its own genes and scored only edges. Every table then shows its network."""
        return bool(self.params.get("n_top_genes")) and self.scores_edges_only

    @property
    def has_group_genes(self) -> bool:
        """Return whether each group had genes of its own: its informative ones, or those that are not foreign."""
        return bool(self.params.get("informative") or self.params.get("remove_foreign"))

    def require_scores(self) -> None:
        """Raise if the run was told to score no pair."""
        if self.params.get("score") == 0:
            raise ValueError(
                f"{self.key!r} was run with `score=0`, and has no scores. Use its network, with `get.network` or "
                "`network=True`, or run `tl.coexpression` with `score=1000`."
            )

    def require_all_scores(self, purpose: str) -> None:
        """Raise unless the run scored every pair. `purpose` names what needs them, and begins the message."""
        if self.scores_edges_only:
            raise ValueError(
                f"{purpose} takes the score of every pair, and {self.key!r} has only those of its network's edges. Use "
                'the network, or run `tl.coexpression` with `score="all"`.'
            )

    # Its groups

    def group_names(self, groups: Any = None) -> list[str]:
        """Return the current names of one or many `groups`, or raise if one of them has no results.

        By default these are the groups that have results and still have cells; if none has cells, all with results.
        """
        if groups is None:
            with_results = list(self.groups.index[~self.groups["skipped"]])
            with_cells = [name for name in with_results if len(self.cells[name])]
            return with_cells or with_results

        names = [self.current_name(name) for name in as_names(groups, "group")]
        for name in names:
            self._require_results(name)
        return names

    def one_group(self, group: Any) -> str:
        """Return the current name of a single group. `group` may be None if there is only one."""
        names = self.group_names(group)
        if len(names) > 1:
            raise ValueError(f"Name one `group` of {listing(names, most=20)}.")
        return names[0]

    def current_name(self, name: str) -> str:
        """Return the current name of the group that is or was called `name`. A current name wins over a former one."""
        if name in self.cells:
            return name
        if name not in self.current_name_of and name + FORMER in self.cells:  # a later step has stored that name
            return name + FORMER
        return self.current_name_of.get(name, name)

    def _require_results(self, group: str) -> None:
        """Raise if the run has no such group, or skipped it."""
        if group not in self.groups.index:
            raise KeyError(not_found("group", group, self.groups.index))
        if "reason" in self.groups and self.groups.at[group, "reason"]:
            raise KeyError(f"Group {group!r} was skipped: {self.groups.at[group, 'reason']}.")
        if self.groups.at[group, "skipped"]:
            raise KeyError(
                f"Group {group!r} was skipped: it had too few cells for "
                f"`min_cells={self.params['min_cells']}`. Rerun with a lower limit."
            )

    # Its entries in the AnnData

    def entry(self, slot: str, name: str) -> Any:
        """Return `adata.<slot>[name]` in memory, where `slot` is "varm", "varp" or the like, or raise if it is gone."""
        entries = getattr(self.adata, slot)
        if name not in entries:
            raise KeyError(
                f"`{slot}[{name!r}]` is gone, though `uns[{self.key!r}]` remains (`raw.to_adata()` does that). "
                f"Run `{function_name(self.uns['kind'])}` again."
            )
        return in_memory(entries[name])

    def step_results(self, name: str, function: str) -> Mapping[str, Any]:
        """Return what the later step `tl.<function>` added to the record under `name`, or raise if it has not run."""
        if name not in self.uns:
            raise KeyError(f"{self.key!r} has no {name}. Run `sc_aldg.tl.{function}(adata, key={self.key!r})` first.")
        return self.uns[name]  # type: ignore[no-any-return]

    # Its genes

    def by_gene(self, name: str, group: str) -> Array:
        """Return a group's column of the table `varm[name]`, with a value for every gene of `var`."""
        table = self.entry("varm", name)
        column = self.groups.at[group, "column"]
        return np.asarray(table[column])

    def scored_genes(self, group: str) -> Array:
        """Return the increasing positions in `var` of the genes that were scored in a group."""
        is_scored = self.by_gene(self.uns["scored_key"], group)
        return np.flatnonzero(is_scored)

    @property
    def seeds(self) -> Array | None:
        """Return the seed of the shuffles of every gene of `var`; None in format 1, which seeds by the gene names."""
        if "seeds_key" not in self.uns:
            return None
        return self._seeds_table()[:, SEEDS_SEED]

    def anchors(self, among: Array) -> Array | None:
        """Return those of the positions in `var` in `among` that are anchors; None if the run had no anchors."""
        anchor_names = self.params["anchors"]
        if anchor_names is None:
            return None
        if "seeds_key" in self.uns:
            is_anchor = self._seeds_table()[among, SEEDS_IS_ANCHOR] > 0
            return np.asarray(among[is_anchor])

        # Format 1 knows its anchors by name. If one is missing though no gene was dropped, it has been renamed.
        has_all_genes = self.adata.n_vars == self.uns["n_vars"]
        if has_all_genes and not pd.Index(anchor_names).isin(self.adata.var_names).all():
            raise ValueError(
                f"The anchors of {self.key!r} have been renamed, and its format knows them by name alone. Restore "
                f"{listing(anchor_names)}, or run `sc_aldg.tl.{self.uns['kind']}` again."
            )
        is_anchor = self.adata.var_names[among].isin(anchor_names)
        return np.asarray(among[is_anchor])

    def _seeds_table(self) -> Array:
        """Return each gene's seed and whether it is an anchor, genes of `var` x 2."""
        return np.asarray(self.entry("varm", self.uns["seeds_key"]))

    def row_genes(self, group: str) -> Array:
        """Return the positions in `var` of the genes that were paired with every scored gene: the anchors, or all."""
        scored = self.scored_genes(group)
        anchors = self.anchors(among=scored)
        return scored if anchors is None else anchors

    def symbols_column(self, gene_symbols: str | None) -> str | None:
        """Return the `var` column that names the genes: `gene_symbols`, or else the run's if `var` still has it."""
        if gene_symbols:
            return gene_symbols
        run_symbols = self.params["gene_symbols"]
        return run_symbols if run_symbols in self.adata.var.columns else None

    def gene_labels(self, gene_symbols: str | None) -> Array:
        """Return what to call every gene of `var`, by the column that `symbols_column` picks."""
        return gene_labels(self.adata, self.symbols_column(gene_symbols))

    # Its pairs of genes

    def matrix(self, group: str, field: str | None = None) -> sparse.csr_matrix:
        """Return a group's genes x genes matrix over all of `var`: the main one, or that of a `field` like "pval"."""
        varp_key = self.groups.at[group, matrix_column(field)]
        return sparse.csr_matrix(self.entry("varp", varp_key))

    def pairs(self, group: str, fields: Iterable[str]) -> pd.DataFrame:
        """Return a table that `Draft.put_pairs` stored: `gene_a` and `gene_b` as positions in `var`, and `fields`.

        Its rows are the pairs that the matrix of the first field holds.
        """
        leading_field, *other_fields = fields
        leading = sparse.triu(self.matrix(group, leading_field), 1).tocoo()
        table = pd.DataFrame({"gene_a": leading.row, "gene_b": leading.col, leading_field: leading.data})
        for field in other_fields:
            table[field] = values_at(self.matrix(group, field), leading.row, leading.col)
        return table

    def dense_block(self, group: str, genes: Array, field: str | None = None) -> Array:
        """Return `matrix` for some positions in `var`, dense genes x genes, with NaN for pairs that were not scored."""
        values = self.matrix(group, field)[genes][:, genes].toarray()
        is_scored = self.tested_pairs(group, genes)
        if self.scores_edges_only:
            is_edge = self.matrix(group, "network")[genes][:, genes].toarray() > 0
            is_scored &= is_edge
        return np.where(is_scored, values, np.nan)

    def tested_pairs(self, group: str, genes: Array) -> Array:
        """Return which pairs of some positions in `var` the run looked at, as a genes x genes mask.

        Both genes must have been scored, and in a run with anchors one of them must be an anchor.
        """
        is_scored = np.isin(genes, self.scored_genes(group))
        is_row_gene = np.isin(genes, self.row_genes(group))
        is_tested = is_scored[:, None] & is_scored
        is_tested &= is_row_gene[:, None] | is_row_gene
        return np.asarray(is_tested)


def values_at(matrix: sparse.csr_matrix, rows: Array, columns: Array) -> Array:
    """Return `matrix[rows[i], columns[i]]` for every i, as a flat array."""
    if not len(rows):  # scipy would return a sparse matrix
        return np.zeros(0, matrix.dtype)
    return np.asarray(matrix[rows, columns]).ravel()
