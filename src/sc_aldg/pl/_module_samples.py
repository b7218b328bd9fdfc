import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .. import get
from .._anndata.store.modules import read_modules
from .._messages import listing, not_found
from .._typing import Label
from ._figure import BLUE, GREY, Drawn, Panels, Save, category_colours, literal, panel_inches, wrapped

_AXIS_LABELS = {"activity": "activity (log2)", "cohesion": "cohesion"}
_GOLDEN = 0.618  # its multiples spread evenly


def module_samples(
    adata: AnnData,
    module: str,
    group: Label | None = None,
    *,
    key: str = "aldg",
    ncols: int = 4,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """One module's activity and cohesion in each sample, with pairs joined. Larger dots have more cells.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.differential_modules`.
    module, group
        As :func:`sc_aldg.get.differential_modules` names them. The group is needed if the name is in several.
    key, ncols, ax, show, save
        As in :func:`modules`. Each case has its own panels, because its means are matched to the reference's.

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
    >>> figure = sc_aldg.pl.module_samples(adata, "M1", show=False)
    """
    tests = get.differential_modules(adata, group, key=key)
    if module not in set(tests["module"]):
        raise KeyError(not_found("tested module", module, sorted(set(tests["module"]))))
    tests = tests[tests["module"] == module].sort_values(["case", "measure"])
    if tests["group"].nunique() > 1:
        raise ValueError(f"{module!r} was tested in {listing(sorted(set(tests['group'])))}. Name one as `group`.")
    stored = read_modules(adata, key).uns["differential_modules"]
    condition, reference = stored["params"]["condition"], stored["params"].get("reference")
    side = panel_inches()
    panels = Panels.grid(len(tests), ncols, (side + 0.8, side + 1.2), ax=ax)
    for each, test in zip(panels.axes, tests.itertuples(), strict=True):
        samples = stored["samples"]
        samples = samples[
            (samples["group"] == test.group) & (samples["module"] == module) & (samples["case"] == test.case)
        ]
        x, y, colours = samples["level"].to_numpy(), samples[test.measure].to_numpy(), [BLUE]
        if reference is not None:
            names = [reference, test.case]
            palette = category_colours(adata, condition, names) if condition in adata.obs else {}
            colours = [palette.get(names[int(level)], BLUE) for level in x]
            x = x + 0.3 * ((samples.groupby("level")["pair"].rank(method="first").to_numpy() * _GOLDEN) % 1 - 0.5)
            each.set_xticks([0, 1], [wrapped(name, side / 2, names) for name in names])
            each.set_xlim(-0.5, 1.5)
        for pair in np.unique(samples["pair"][samples["pair"] >= 0]):
            each.plot(x[samples["pair"] == pair], y[samples["pair"] == pair], color=GREY, lw=1, zorder=1)
        each.scatter(x, y, 10 + 40 * np.sqrt(samples["n_cells"] / samples["n_cells"].max()), colours, lw=0, zorder=2)
        each.set(xlabel=literal(condition), ylabel=_AXIS_LABELS[test.measure])
        each.tick_params(labelsize="small")
        each.set_title(wrapped(f"{module} in {test.group}\nadj. p = {test.pval_adj:.2g}", side), fontsize="medium")
    return panels.finish(show, save, "module_samples")
