"""Which checks `tl.coexpression` makes, before its work and after it. docs/reference/checks.md describes them."""

from collections.abc import Mapping

from .._anndata.checks.findings import Finding
from .._anndata.checks.foreign_check import check_foreign_rna
from .._anndata.checks.network_checks import check_confounders, check_typical_pairs
from .._anndata.checks.value_checks import (
    check_depth_in_scores,
    check_nothing_scored,
    check_outliers,
    refuse_bad_values,
)
from .._anndata.select.foreign import ForeignGenes
from .._anndata.select.selection import Selection
from ._coexpression_groups import Analysed
from ._coexpression_plan import Options


def check_values(selection: Selection, options: Options) -> list[Finding]:
    """Refuse values that cannot be read, and return findings on those that would make the scores misleading."""
    if options.n_top_genes is None:  # otherwise a gene with bad values may well not be chosen
        refuse_bad_values(selection)
    if options.most_scored == 0:
        return []
    # Depth does not harm a network, and values that give none have had their own warning
    return check_depth_in_scores(selection, warns=selection.params["fdr"] is None)


def check_results(selection: Selection, analysed: Mapping[str, Analysed]) -> tuple[ForeignGenes | None, list[Finding]]:
    """Return any foreign genes among the chosen ones, and findings on the groups' scores and networks."""
    findings = check_outliers(selection, {name: group.has_outliers for name, group in analysed.items()})
    findings += check_nothing_scored(selection, {name: group.result.is_scored for name, group in analysed.items()})

    signs = {name: group.signs for name, group in analysed.items() if group.signs is not None}
    edges = {name: group.result.edges for name, group in analysed.items() if group.result.edges is not None}
    if not signs:
        return None, findings
    findings += check_confounders(selection, {name: of_group.confounders for name, of_group in signs.items()})
    pooled = {name: of_group.pooled for name, of_group in signs.items()}
    foreign_genes, foreign_findings = check_foreign_rna(selection, edges, pooled)
    typical_pairs = {name: of_group.typical_pair for name, of_group in signs.items()}
    has_sizes = all(of_group.has_sizes for of_group in signs.values())
    return foreign_genes, findings + foreign_findings + check_typical_pairs(selection, typical_pairs, has_sizes)
