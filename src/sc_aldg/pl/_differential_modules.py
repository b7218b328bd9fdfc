from typing import Any

from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm

from .. import get
from .._anndata.store.modules import is_projected, read_modules
from .._typing import Labels
from ._figure import Drawn, Save, literal
from ._module_dots import draw_dots, row_labels


def differential_modules(
    adata: AnnData,
    groups: Labels | None = None,
    *,
    key: str = "aldg",
    gene_symbols: str | None = None,
    cmap: Any = "RdBu_r",
    ncols: int = 2,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """How each module's activity and cohesion change, as two dot plots.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.differential_modules`.
    groups
        Only the tests in these groups.
    key, gene_symbols, cmap, ncols, ax, show, save
        As in :func:`modules`.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(600, n_cell_types=1, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata)
    >>> sc_aldg.tl.modules(adata)
    >>> sc_aldg.tl.differential_modules(adata, "condition", reference="ctrl", sample_key="donor")
    >>> figure = sc_aldg.pl.differential_modules(adata, show=False)
    """
    record, tests = read_modules(adata, key), get.differential_modules(adata, groups, key=key)
    if tests.empty:
        raise ValueError(f"No module was tested in {groups!r}. `get.differential_modules` lists those that were.")
    tests = tests.astype({"group": str, "module": str, "case": str, "measure": str}).sort_values(["group", "case"])
    tests = tests.assign(ringed=False, value=tests["difference"], column=tests["case"])
    labels = row_labels(adata, key, gene_symbols)
    if is_projected(record):  # these are tested in every group
        labels = labels[["title", "label"]].rename(columns={"title": "module"})
        tests["column"] = tests["group"] + (", " + tests["case"] if tests["case"].nunique() > 1 else "")
    tables = {str(measure): each for measure, each in labels.merge(tests).groupby("measure")}
    scales = {
        measure: ScalarMappable(CenteredNorm(halfrange=max(each["value"].abs().max(), 0.01)), cmap)
        for measure, each in tables.items()
    }
    panels, axes = draw_dots(tables, scales, ncols, ax)
    params = record.uns["differential_modules"]["params"]
    reference = params.get("reference")
    against = f"per unit of {literal(params['condition'])}" if reference is None else f"from {literal(reference)}"
    for measure, scale in scales.items():
        what = "log2 fold change" if measure == "activity" else "change"
        for each in axes[measure]:
            panels.colour_bar(scale, f"{what} {against}", [each])
    return panels.finish(show, save, "differential_modules")
