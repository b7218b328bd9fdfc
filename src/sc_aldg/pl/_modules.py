from typing import Any

from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from .. import get
from .._anndata.store.modules import is_projected, read_modules
from .._typing import Labels
from ._figure import Drawn, Save
from ._module_dots import draw_dots, row_labels


def modules(
    adata: AnnData,
    groups: Labels | None = None,
    *,
    key: str = "aldg",
    gene_symbols: str | None = None,
    cmap: Any = "Reds",
    vmax: float | None = None,
    ncols: int = 2,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Where each module holds: a dot plot of modules, named by their hubs, against all groups.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.modules` or :func:`sc_aldg.tl.project_modules`.
    groups
        Only the modules that were found in these groups.
    key
        The key of the modules.
    gene_symbols, cmap, vmax, ncols, ax, show, save
        As in :func:`heatmap`. A panel holds up to 50 modules.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(500, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata, "cell_type")
    >>> sc_aldg.tl.modules(adata)
    >>> ax = sc_aldg.pl.modules(adata, show=False)
    """
    table = row_labels(adata, key, gene_symbols).merge(get.module_preservation(adata, groups, key=key))
    if table.empty:
        raise ValueError(f"No module was found in {groups!r}. `get.module_summary` lists those that there are.")
    if "cohesion" not in table or table["cohesion"].isna().all():
        raise ValueError(f"The modules of {key!r} have no cohesion. Run `sc_aldg.tl.modules` again, on a network.")
    is_home = (table["group"] == table["in_group"]) & (not is_projected(read_modules(adata, key)))
    table = table.assign(column=table["in_group"], value=table["cohesion"], ringed=is_home)
    top = vmax or max(table["value"].quantile(0.98, "higher"), 0.01)
    scale = ScalarMappable(Normalize(0, top), cmap)
    panels, _ = draw_dots({"": table}, {"": scale}, ncols, ax)
    panels.colour_bar(scale, "cohesion", extend="max" if table["value"].max() > top else "neither")
    return panels.finish(show, save, "modules")
