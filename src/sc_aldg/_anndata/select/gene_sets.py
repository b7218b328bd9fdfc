"""Match the genes of sets from elsewhere to `var`."""

from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..._messages import listing, warn
from ..._modules.enrichment import GeneSets
from ..._modules.gene_lists import GeneList, read_gene_map, read_gene_sets
from ..._modules.module import Module
from ..._typing import Array
from .genes import gene_labels, gene_positions

_FEW_MATCHED = 0.2  # of the sets' genes, or of the data's if those are fewer
_FIX = "For another species pass `gene_map=`, and for other names `gene_symbols=`."


class MatchedModules(NamedTuple):
    """Modules from elsewhere that have enough genes in the data."""

    modules: list[Module]
    missing: list[list[str]]  # for each module, the names that match no gene

    @property
    def n_missing(self) -> int:
        """Return how many different names match no gene."""
        return len({name for names in self.missing for name in names})


class _Matches(NamedTuple):
    """The user's sets, and where their genes are."""

    gene_lists: list[GeneList]
    positions: dict[str, list[int]]  # in `var`, for every name in the lists: none, one, or one for each partner
    labels: Array  # of every gene of `var`

    def genes(self, gene_list: GeneList) -> list[int]:
        """Return the positions in `var` of a set's genes, in its order. Several names may lead to one gene."""
        return list(dict.fromkeys(gene for name in gene_list.genes for gene in self.positions[name]))

    def missing(self, gene_list: GeneList) -> list[str]:
        """Return the names of a set that match no gene."""
        return [name for name in gene_list.genes if not self.positions[name]]

    @property
    def examples(self) -> str:
        """Return a sentence that shows some names of both sides."""
        unmatched = [name for name, genes in self.positions.items() if not genes] or self.positions
        return f"The sets have names like {listing(unmatched, 3)}, and the data {listing(self.labels[:3])}."

    def warning_of_few(self, argument: str) -> str | None:
        """Return a warning if few of the names match a gene, and otherwise None."""
        n_matched = sum(bool(genes) for genes in self.positions.values())
        if n_matched >= _FEW_MATCHED * min(len(self.positions), len(self.labels)):
            return None
        return (
            f"Only {n_matched:,} of the {len(self.positions):,} genes of `{argument}` are in the data. {self.examples}"
        )


class _ByName:
    """Looks a name up as it is, or else in any letter case, if only one entry is spelt so."""

    def __init__(self, entries: dict[str, list[Any]]) -> None:
        """Index the entries, each of which is a list."""
        self._exact = entries
        self._loose: dict[str, list[Any]] = {}
        for name, entry in entries.items():
            spelling = str(name).strip().casefold()
            is_ambiguous = self._loose.get(spelling, entry) != entry
            self._loose[spelling] = [] if is_ambiguous else entry

    def find(self, name: str) -> list[Any]:
        """Return the name's entry, or an empty list."""
        return self._exact.get(name) or self._loose.get(name.casefold(), [])


def match_modules(
    adata: AnnData, modules: Any, gene_map: Any, gene_symbols: str | None, min_size: int
) -> MatchedModules:
    """Return the modules that have `min_size` genes in `var`, and warn of the others.

    The arguments are those of `tl.project_modules`.
    """
    matches = _match(adata, read_gene_sets(modules, "modules"), gene_map, gene_symbols)
    matched = MatchedModules(modules=[], missing=[])
    too_small = []
    for gene_list in matches.gene_lists:
        genes = np.array(matches.genes(gene_list), int)
        if len(genes) < min_size:
            too_small.append(gene_list.name)
        else:
            matched.modules.append(Module(gene_list.group, gene_list.name, genes, has_hubs=False))
            matched.missing.append(matches.missing(gene_list))
    if not matched.modules:
        raise ValueError(f"No module has {min_size} genes here. {matches.examples} {_FIX}")

    problems = []
    if too_small:
        problems.append(
            f"{len(too_small)} modules have under {min_size} genes here, and are left out: {listing(too_small)}."
        )
    few_matched = matches.warning_of_few("modules")
    if few_matched:
        problems.append(few_matched)
    if problems:
        warn(" ".join([*problems, _FIX]))
    return matched


def match_terms(adata: AnnData, terms: Any, gene_map: Any, gene_symbols: str | None) -> GeneSets:
    """Return the `terms` of `get.module_summary` as sets over all of `var`."""
    matches = _match(adata, read_gene_sets(terms, "terms"), gene_map, gene_symbols)
    rows = []
    columns = []
    for column, gene_list in enumerate(matches.gene_lists):
        genes = matches.genes(gene_list)
        rows += genes
        columns += [column] * len(genes)
    if not rows:
        raise ValueError(f"No gene of `terms` is in the data. {matches.examples} {_FIX}")
    few_matched = matches.warning_of_few("terms")
    if few_matched:
        warn(f"{few_matched} {_FIX}")

    shape = (adata.n_vars, len(matches.gene_lists))
    is_member = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=shape)
    return GeneSets([gene_list.name for gene_list in matches.gene_lists], is_member)


def _match(adata: AnnData, gene_lists: list[GeneList], gene_map: Any, gene_symbols: str | None) -> _Matches:
    """Return where the sets' genes are. A name stands for all its partners in `gene_map`, or with none for itself."""
    position_of = gene_positions(adata, gene_symbols)
    genes = _ByName({name: [position] for name, position in position_of.items()})
    partners = _ByName(read_gene_map(gene_map, position_of))

    positions = {}
    for name in dict.fromkeys(name for gene_list in gene_lists for name in gene_list.genes):
        local_names = partners.find(name) or [name]
        positions[name] = [gene for local_name in local_names for gene in genes.find(local_name)]
    return _Matches(gene_lists, positions, gene_labels(adata, gene_symbols))
