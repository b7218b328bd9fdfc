"""The two sides of a difference plot."""

from typing import NamedTuple

import numpy as np

from .._anndata.store.edges import STRENGTH
from .._anndata.store.keys import COEXPRESSION
from .._anndata.store.reader import Record
from .._network.discovery import CLEAR_TREND
from .._typing import Array
from ._choosing import signed_strengths
from ._recomputed import rescored, retested

_CANDIDATES = 250  # genes that are tested again, to choose the most changed among


class Contrast(NamedTuple):
    record: Record
    sides: tuple[tuple[str, str | None], ...]  # the group and field of either matrix
    names: tuple[str, str]
    sizes: tuple[int, int]
    heading: str
    supported_only: bool = False
    by_strength: bool = False

    @property
    def label(self) -> str:
        return "signed strength" if self.by_strength else self.record.label

    @property
    def signed(self) -> bool:
        return self.by_strength or self.record.of_network or self.record.method.signed

    def candidates(self, genes: Array) -> Array:
        """Those of the genes whose stored edges differ most."""
        if not self.supported_only or self.record.uns["kind"] != COEXPRESSION:
            return genes
        a, b = (signed_strengths(self.record, group)[genes][:, genes] for group, _ in self.sides)
        change = np.asarray((a - b).power(2).sum(axis=1)).ravel()
        best = np.argsort(-change, kind="stable")[:_CANDIDATES]
        if not change.any():
            raise ValueError("Neither group has a supported edge, so there is nothing to draw. Pass `network=False`.")
        return np.sort(genes[best[change[best] > 0]])

    def matrices(self, genes: Array) -> list[Array]:
        own_genes = self.record.params.get("informative") and self.record.uns["kind"] == COEXPRESSION
        if self.by_strength or self.record.scores_edges_only or own_genes:
            groups, (used, place) = [group for group, _ in self.sides], np.unique(genes, return_inverse=True)
            again = (
                [pairs.signed_strength for pairs in retested(self.record, groups, used)]
                if self.by_strength
                else rescored(self.record, groups, used)
            )
            # Where the groups had genes of their own, each is computed on the genes of both
            known = [self.record.tested(group, genes) | bool(own_genes) for group in groups]
            values = [
                np.where(mask, each[np.ix_(place, place)], np.nan) for mask, each in zip(known, again, strict=True)
            ]
        else:
            values = [self.record.block(group, genes, field) for group, field in self.sides]
        if not self.supported_only:
            return values
        if self.record.uns["kind"] == COEXPRESSION:
            clear = [self.record.matrix(group, STRENGTH)[genes][:, genes].toarray() > 0 for group, _ in self.sides]
        else:
            clear = [np.abs(each) * np.sqrt(size) >= CLEAR_TREND for each, size in zip(values, self.sizes, strict=True)]
        return [np.where(clear[0] | clear[1] | self.called(genes), each, np.nan) for each in values]

    def change(self, genes: Array) -> Array:
        """What the most changed genes are chosen by. In a test of the network's terms, that is the evidence."""
        if not self.record.of_network:
            return np.asarray(np.subtract(*self.matrices(genes)))
        pvalues = self.record.block(self.sides[0][0], genes, "pval")
        return np.asarray(-np.log(np.where(pvalues > 0, pvalues, 1)))

    def called(self, genes: Array) -> Array:
        """The pairs whose change passes a level of 0.05, in a differential test."""
        if self.record.uns["kind"] == COEXPRESSION:
            return np.zeros((len(genes),) * 2, bool)
        adjusted = self.record.block(self.sides[0][0], genes, "pval_adj")
        return np.asarray((adjusted > 0) & (adjusted <= 0.05))

    def likeness(self, genes: Array) -> Array:
        """Each pair where it is stronger, with its sign, so that genes which oppose each other stand apart."""
        a, b = map(np.nan_to_num, self.matrices(genes))
        return np.where(np.abs(a) > np.abs(b), a, b)
