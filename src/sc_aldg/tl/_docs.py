"""Parameter descriptions that several `tl` functions share."""

import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

# A docstring takes a section by a line with its name in braces, such as {main}
_SECTIONS = {
    "main": """\
groupby
    A column of ``obs``, such as the cell type, or a list of columns, whose labels are joined as in "B cells_donor1".
    Each group is analysed on its own; without it, all cells together.
adjust_for
    Columns of ``obs``, such as the donor, whose effect should not count as co-expression. Integer codes are labels.
    Cells with a missing value are left out.
genes, mask_var
    The genes to use: names, or a boolean mask or ``var`` column. By default those of
    :func:`sc_aldg.pp.informative_genes`, else ``var["highly_variable"]``, else all.""",
    "selection": """\
groups
    Only these labels of ``groupby``.
gene_symbols
    A column of ``var`` by which genes are named, here and in the tables and plots.
layer, use_raw
    Where the log-normalised values are, if not in ``X``. ``.raw`` is matched by gene name.
remove_foreign
    Remove other cells' RNA, if :func:`sc_aldg.pp.foreign_genes` has run. False ignores that step.""",
    "estimator": """\
threshold
    For aLDG: ``"uniform_error"``, ``"asymptotic_norm"``, ``"paper"``, ``"inflection_point"``,
    ``"local_test"``, or a number, which is used as the threshold t.
bandwidth
    A factor on the half-width of the window around each cell's value, which is sd * n^(-1/6) in n cells.
min_expression
    Score a pair in just the cells in which both genes exceed this. The network takes all cells.
window
    For avgCSN: ``"bandwidth"``, ``"quantile"`` (Dai et al.) or ``"adaptive"`` (locCSN).
alpha
    For avgCSN: the level of each cell's test, or ``"1/n"``.
min_detected
    Score a gene only where it is non-zero in this many of the group's n cells; ``"auto"`` is 1.5 sqrt(n). Use it
    on sparse data, where two rare genes that meet in a single cell can score near 1.
min_cells
    Smaller groups are skipped, with a warning.
max_cells
    Larger groups are subsampled. Scores grow with the number of cells, so set it to compare groups.
rng
    Seed of the shuffles and of subsampling.""",
    "network": """\
depth
    By default the network finds the counts, in the values, a layer or ``.raw``, and estimates each cell's size from
    them. Name a column of ``obs`` with the cells' total counts if most genes were dropped and it has an unusual name.
    None takes the values as they are.
trust_values
    Build the network even from values that look regressed or imputed, and do not warn if all genes share a factor or
    the counts cannot be recovered.""",
    "running": """\
n_jobs
    Threads; by default ``sc.settings.n_jobs`` if you have changed it, and otherwise every core that the process is
    allowed. Results do not depend on it.
client
    A :class:`distributed.Client` to run on instead, with the same results.
allow_large
    Run even if the estimate exceeds 90 minutes or 8 GB.
copy
    Return a copy with the results, instead of writing to ``adata``.""",
}


def shared_parameters(function: Function) -> Function:
    """Replace each `{section}` line of a function's docstring with the shared text, and return the function."""
    if not function.__doc__:  # `python -OO` strips docstrings
        return function
    # The sections are not indented, so the docstring must not be either. Its first line never is.
    summary, _, body = function.__doc__.partition("\n")
    template = f"{summary}\n{textwrap.dedent(body)}"
    function.__doc__ = template.format(**_SECTIONS)
    return function
