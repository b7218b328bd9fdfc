"""Read named lists of genes in the forms that users have them: dicts, tables, Series and GMT files.

`modules`, `terms` and `gene_map` all come through here. Nothing is matched to the data yet;
`_anndata/select/gene_sets.py` does that.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from .._messages import listing
from .._strata import UNGROUPED
from .gmt import read_gmt
from .module import UNASSIGNED

# The columns, in lower case, that hold a set's name and its gene
_COLUMN_PAIRS = (
    ("module", "gene"),  # `get.modules`
    ("source", "target"),  # decoupler
    ("module", "gene_name"),  # hdWGCNA
    ("geneset", "genesymbol"),  # MSigDB, through OmniPath
    ("gs_name", "gene_symbol"),  # MSigDB, through msigdbr
)
_LEFT_OVER = (UNASSIGNED, "grey", "gray", "-1", "-1.0")  # what we, WGCNA and Hotspot call the genes of no module


class GeneList(NamedTuple):
    """One set, as the user gave it."""

    group: str  # where it was found, if its table says so
    name: str
    genes: list[str]  # with no repeats


def read_gene_sets(sets: Any, argument: str) -> list[GeneList]:
    """Return the sets in the order given, without any that stands for left-over genes. `argument` is for errors."""
    if isinstance(sets, str | os.PathLike):
        gene_lists = _merged((UNGROUPED, name, genes) for name, genes in read_gmt(sets, argument))
    elif isinstance(sets, pd.DataFrame):
        gene_lists = _from_table(sets, argument)
    elif isinstance(sets, pd.Series) and not sets.map(pd.api.types.is_list_like).any():  # each gene's module
        gene_lists = _merged((UNGROUPED, module, gene) for gene, module in sets.items())
    elif isinstance(sets, Mapping | pd.Series):
        gene_lists = _merged((UNGROUPED, name, genes) for name, genes in sets.items())
    else:
        raise TypeError(_unknown_form_message(argument))

    gene_lists = [gene_list for gene_list in gene_lists if gene_list.name.lower() not in _LEFT_OVER]
    if not gene_lists:
        raise ValueError(f"`{argument}` holds no set of genes. Genes labelled {listing(_LEFT_OVER[:4])} are in none.")
    return gene_lists


def read_gene_map(gene_map: Any, gene_names: Iterable[str]) -> dict[str, list[str]]:
    """Return the partners of each name that has any. `gene_names` are the data's, and tell which way a table reads."""
    if gene_map is None:
        return {}
    if isinstance(gene_map, Mapping | pd.Series):
        pairs = gene_map.items()
    elif isinstance(gene_map, pd.DataFrame) and gene_map.shape[1] == 2:
        names, partners = (column for _, column in gene_map.items())
        n_names_here, n_partners_here = gene_map.isin(set(gene_names)).sum()
        if n_names_here > n_partners_here:
            names, partners = partners, names
        pairs = zip(names, partners, strict=True)  # type: ignore[assignment]
    else:
        raise TypeError(
            "`gene_map` must be a dict, a Series, or a table of just two columns, such as `table[['human', 'mouse']]`."
        )
    gene_lists = _merged((UNGROUPED, name, partner) for name, partner in pairs)
    return {gene_list.name: gene_list.genes for gene_list in gene_lists if gene_list.genes}


def _from_table(table: pd.DataFrame, argument: str) -> list[GeneList]:
    """Return the sets of a table with a row for each member."""
    columns = {str(name).strip().lower(): column for name, column in table.items()}
    known_pairs = [pair for pair in _COLUMN_PAIRS if set(pair) <= set(columns)]
    if known_pairs:
        set_column, gene_column = known_pairs[0]
        genes = columns[gene_column].astype(object)
    elif "module" in columns and not pd.api.types.is_numeric_dtype(table.index):  # as Hotspot's is
        set_column = "module"
        genes = table.index.to_series().astype(object)
    else:
        raise TypeError(f"{_unknown_form_message(argument)} This table has the columns {listing(table.columns)}.")

    if "weight" in columns:
        # Genes that fall when the others rise would cancel them. A row with no weight is a plain member.
        is_falling = pd.to_numeric(columns["weight"], errors="coerce").lt(0).fillna(False)
        genes = genes.mask(is_falling.to_numpy(bool))
    groups = [UNGROUPED] * len(table)
    if set_column == "module" and "group" in columns:
        groups = [_as_text(group) or UNGROUPED for group in columns["group"]]
    return _merged(zip(groups, columns[set_column], genes, strict=True))


def _merged(rows: Iterable[tuple[str, Any, Any]]) -> list[GeneList]:
    """Return one list for each group and name, from rows of (group, name, one gene or several). Blanks are dropped."""
    genes_by_set: dict[tuple[str, str], list[str]] = {}
    for group, given_name, genes in rows:
        name = _as_text(given_name)
        if not name:
            continue
        if not pd.api.types.is_list_like(genes):
            genes = [genes]
        genes_by_set.setdefault((group, name), []).extend(_as_text(gene) for gene in genes)

    gene_lists = []
    for (group, name), genes in genes_by_set.items():
        distinct_genes = [gene for gene in dict.fromkeys(genes) if gene]
        gene_lists.append(GeneList(group, name, distinct_genes))
    return gene_lists


def _as_text(value: Any) -> str:
    """Return an entry of a table as text with no spaces around it; empty if it is missing."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    return str(value).strip()


def _unknown_form_message(argument: str) -> str:
    """Return the message that lists the forms that gene sets may have."""
    return (
        f"`{argument}` must be a dict of gene lists, the path of a GMT file, or a table with the columns `module` and "
        "`gene`, or `source` and `target`."
    )
