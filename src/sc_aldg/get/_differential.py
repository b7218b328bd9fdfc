import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.store.keys import DIFFERENTIAL
from .._anndata.store.reader import read, values_at
from .._anndata.store.tables import Filters, leverage_table, name_edges, pair_table
from .._differential.changes import CHANGES
from .._network.discovery import SHAPES
from .._typing import Labels

_LABELS = {"change": CHANGES, "shape": SHAPES}


def differential_test(adata: AnnData, *, key: str = "aldg_diff") -> pd.DataFrame:
    """Each group's test of whether its network differs.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.differential_coexpression`.
    key
        The key of the results.

    Returns
    -------
    Columns ``group``, ``statistic``, ``pval``, ``pval_adj`` (Benjamini-Hochberg across the groups),
    ``smallest_pval`` (what the design allows), ``n_perms``, ``n_case``, ``n_reference`` and ``n_untested`` (the genes
    of :func:`untested_genes`).

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200, depth_sd=0)
    >>> sc_aldg.tl.differential_coexpression(adata, "cell_type", case="A", reference="B", n_perms=19)
    >>> sc_aldg.get.differential_test(adata)["group"].tolist()
    ['all']
    """
    record = read(adata, key, DIFFERENTIAL)
    columns = ["statistic", "pval", "pval_adj", "smallest_pval", "n_perms", "n_case", "n_reference"]
    columns += ["n_untested"] * ("n_untested" in record.groups)
    return record.groups.loc[record.group_names(), columns].rename_axis("group").reset_index()


def differential_genes(
    adata: AnnData, group: Labels | None = None, *, key: str = "aldg_diff", gene_symbols: str | None = None
) -> pd.DataFrame:
    """The genes that carry the difference, by leverage.

    Parameters
    ----------
    adata, key
        As in :func:`differential_test`.
    group
        One group or several; by default all.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the run used.

    Returns
    -------
    Columns ``group``, ``gene``, ``leverage``, which sums to 1 in a group and is 0 for most genes, and
    ``change``: the gene's summed difference to the other genes with leverage, positive if it gained edges.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200, depth_sd=0)
    >>> sc_aldg.tl.differential_coexpression(adata, "cell_type", case="A", reference="B", n_perms=19)
    >>> float(sc_aldg.get.differential_genes(adata)["leverage"].sum().round(6))
    1.0
    """
    record = read(adata, key, DIFFERENTIAL)
    return pd.concat(
        [leverage_table(record, name, gene_symbols) for name in record.group_names(group)], ignore_index=True
    )


def untested_genes(
    adata: AnnData, group: Labels | None = None, *, key: str = "aldg_diff", gene_symbols: str | None = None
) -> pd.DataFrame:
    """The chosen genes that had too few counts to test, largest shift first.

    A gene that is nearly off in one condition has no edges there to compare. Its change is one of expression.

    Parameters
    ----------
    adata, group, key, gene_symbols
        As in :func:`differential_genes`.

    Returns
    -------
    Columns ``group``, ``gene`` and ``log_fold_change``.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(80, depth_sd=0)
    >>> adata.X = adata.layers["counts"].toarray()
    >>> adata.X[adata.obs["cell_type"] == "B", 0] = 0
    >>> sc_aldg.tl.differential_coexpression(adata, "cell_type", case="A", reference="B", method="network")
    >>> sc_aldg.get.untested_genes(adata)["gene"].tolist()
    ['LIN1']
    """
    record = read(adata, key, DIFFERENTIAL)
    record.part("untested_key", "differential_coexpression")
    tables = []
    for name in record.group_names(group):
        untested, change = (record.by_gene(record.uns[f"{each}_key"], name) for each in ("untested", "log_fold_change"))
        table = pd.DataFrame({"group": name, "gene": record.labels(gene_symbols), "log_fold_change": change})[untested]
        tables.append(table.sort_values("log_fold_change", key=abs, ascending=False, kind="stable"))
    return pd.concat(tables, ignore_index=True)


def differential_edges(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg_diff",
    max_pval_adj: float | None = None,
    n_top: int | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """The pairs whose score differs, largest change first.

    Parameters
    ----------
    adata, group, key, gene_symbols
        As in :func:`differential_genes`.
    max_pval_adj
        The largest adjusted p-value to keep.
    n_top
        Keep this many in each group.

    Returns
    -------
    Columns ``group``, ``gene_a``, ``gene_b``, ``difference``, ``pval``, ``pval_adj``, ``case`` and
    ``reference``. ``pval_adj`` is the share of permutations in which any edge of the group changed as much,
    which controls the family-wise error rate. The last two columns, ``log_fold_change_a`` and ``log_fold_change_b``,
    give the shift in each gene's mean to base 2, or NaN without counts.

    After ``method="network"`` the clearest change stands first, and ``pval_adj`` is a false discovery rate. ``case``
    and ``reference`` are the trends, or for a non-monotone change the term that carries it. ``change`` says whether
    the edge was ``gained``, ``lost`` or ``reversed`` in the case, and ``shape`` what it is like where it is stronger.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200, depth_sd=0)
    >>> sc_aldg.tl.differential_coexpression(adata, "cell_type", case="A", reference="B", n_perms=19)
    >>> sc_aldg.get.differential_edges(adata, n_top=5).shape
    (5, 10)
    """
    record = read(adata, key, DIFFERENTIAL)
    filters = Filters(max_pval_adj=max_pval_adj, n_top=n_top)

    def rank(table: pd.DataFrame) -> pd.Series:
        return table["pval"] if record.of_network else -table["difference"].abs()

    tables = {}
    for name in record.group_names(group):
        table = pair_table(record, name, "difference", ("pval", "pval_adj"), filters, rank)
        a, b = table["gene_a"].to_numpy(), table["gene_b"].to_numpy()
        tables[name] = table.assign(
            **{side: values_at(record.matrix(name, side), a, b) for side in ("case", "reference")}
        )
        for column, words in _LABELS.items() if record.of_network else ():
            tables[name][column] = np.array(words, object)[values_at(record.matrix(name, column), a, b).astype(int) - 1]
        if "log_fold_change_key" in record.uns:
            change = record.by_gene(record.uns["log_fold_change_key"], name)
            tables[name] = tables[name].assign(log_fold_change_a=change[a], log_fold_change_b=change[b])
    if record.of_network:
        return name_edges(tables, record.labels(gene_symbols), "pval", np.negative)
    return name_edges(tables, record.labels(gene_symbols), "difference", np.abs)
