"""Group the ties that change into a few **programmes**: sets of genes whose ties hold at the same time.

The ties are first parted into early, middle and late ones. Those of each period form a network, whose communities are
the programmes. So a gene can be in an early programme and in a late one.
"""

from typing import NamedTuple

import numpy as np

from .._modules.on_scores import louvain_communities
from .._typing import Array
from .discovery import DynamicEdges

_FEWEST_GENES = 5
_FEWEST_EDGES_PER_GENE = 2  # false edges join genes in chains, which have one
_RESOLUTION = 0.7  # under Louvain's usual 1, since a summary should have few rows
_EARLY, _MIDDLE, _LATE = range(3)


class Programmes(NamedTuple):
    """One group's programmes, numbered from 1 by their falling number of edges."""

    number: Array  # by edge; 0 for none
    curves: Array  # programmes x bins: the mean correlation of its edges, each with the sign that it has in its stretch


def find_programmes(edges: DynamicEdges, seed: int) -> Programmes:
    """Return the programme of each edge, and each programme's course along time."""
    n_bins = edges.curves.shape[1]
    middle = (edges.stretches.first_bin + edges.stretches.last_bin + 1) / 2 / n_bins  # of the stretch, from 0 to 1
    period = np.digitize(middle, [0.4, 0.6])
    # A long stretch from one end has its middle near the centre, and still belongs to that end
    period[edges.stretches.first_bin == 0] = _EARLY
    period[edges.stretches.last_bin == n_bins - 1] = _LATE

    label = np.zeros(len(period), int)
    for this_period in (_EARLY, _MIDDLE, _LATE):
        chosen = np.flatnonzero(period == this_period)
        strength = np.abs(edges.stretches.change[chosen])
        community = _communities_of_edges(edges.first[chosen], edges.second[chosen], strength, seed)
        label[chosen] = np.where(community > 0, community + label.max(initial=0), 0)

    labels, n_edges = np.unique(label[label > 0], return_counts=True)
    aligned_curves = edges.curves * np.sign(edges.stretches.inside)[:, None]
    number = np.zeros(len(label), np.int32)
    curves = np.zeros((len(labels), n_bins))
    for row, programme in enumerate(labels[np.argsort(-n_edges, kind="stable")]):
        number[label == programme] = row + 1
        curves[row] = aligned_curves[label == programme].mean(axis=0)
    return Programmes(number, curves)


def _communities_of_edges(first: Array, second: Array, strength: Array, seed: int) -> Array:
    """Return the community of each edge, from 1, or 0 if neither of its genes is in one.

    If its genes are in two, it takes that of the gene with the larger summed strength.
    """
    genes, ends = np.unique(np.concatenate([first, second]), return_inverse=True)
    first, second = np.split(ends, 2)
    network = np.zeros((len(genes), len(genes)), np.float32)
    network[first, second] = network[second, first] = strength
    community = louvain_communities(network, _RESOLUTION, _FEWEST_GENES, seed)
    is_inside = community[first] == community[second]
    n_genes = np.bincount(community, minlength=1)
    n_edges = np.bincount(community[first][is_inside], minlength=len(n_genes))
    is_dense = n_edges >= _FEWEST_EDGES_PER_GENE * n_genes
    community = np.where(is_dense[community], community, 0)

    connectivity = np.where(community > 0, network.sum(axis=1), 0)
    return np.asarray(community[np.where(connectivity[first] >= connectivity[second], first, second)])
