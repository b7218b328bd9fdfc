import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._anndata.store.keys import DIFFERENTIAL
from .._anndata.store.reader import read
from .._anndata.store.tables import leverage_table
from .._messages import check_count
from .._typing import Labels
from ._colours import BLUE, RED
from ._figure import Drawn, Panels, Save, panel_inches
from ._text import inches, literal, points, wrapped


def differential_genes(
    adata: AnnData,
    groups: Labels | None = None,
    *,
    key: str = "aldg_diff",
    n_genes: int = 15,
    gene_symbols: str | None = None,
    ncols: int = 4,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """The genes with the most leverage in each group's differential test.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.differential_coexpression`.
    n_genes
        The most genes in a panel. Those with no leverage are not drawn.
    groups, key, gene_symbols, ncols, ax, show, save
        As in :func:`heatmap`.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200, depth_sd=0)
    >>> sc_aldg.tl.differential_coexpression(adata, "condition", case="stim", reference="ctrl", n_perms=19)
    >>> ax = sc_aldg.pl.differential_genes(adata, show=False)
    """
    check_count("n_genes", n_genes)
    record = read(adata, key, DIFFERENTIAL)
    names = record.group_names(groups)
    tables = [leverage_table(record, name, gene_symbols).query("leverage > 0").head(n_genes) for name in names]
    genes = {gene for table in tables for gene in table["gene"]}
    margin = max((inches(literal(gene, among=genes), "small") for gene in genes), default=0)
    rows, side, line = max(3, *map(len, tables)), panel_inches(), points("medium") / 72
    panels = Panels.grid(len(names), ncols, (side + margin + 0.5, (1.4 * rows + 9) * line), ax=ax)
    for each, name, table in zip(panels.axes, names, tables, strict=True):
        each.barh(range(len(table)), table["leverage"], color=np.where(table["change"] > 0, RED, BLUE).tolist())
        each.set_yticks(range(len(table)), [literal(gene, among=genes) for gene in table["gene"]])
        each.set_ylim(rows - 0.4, -0.6)
        each.tick_params(labelsize="small")
        each.locator_params("x", nbins=4)
        each.set_xlabel("leverage")
        each.set_ylabel("gene")
        test = record.groups.loc[name]
        title = f"{name}\np = {test['pval']:.2g}, adjusted {test['pval_adj']:.2g}"
        each.set_title(wrapped(title, side, names), fontsize="medium")
    sides = {record.params["case"]: RED, record.params["reference"]: BLUE}
    panels.legend([Patch(color=sides[name], label=f"stronger in {literal(name, 40, sides)}") for name in sides])
    return panels.finish(show, save, "differential_genes")
