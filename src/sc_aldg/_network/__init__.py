"""Our test of edges: which pairs of genes depend on each other beyond depth and covariates.

The files follow the steps of docs/reference/network.md:

- `group`: a group's values, and what they are adjusted for.
- `features`: each gene as a few functions of its ranks.
- `screen` and `terms`: the products of two genes' features, and from them a p-value for each pair.
- `pair_weights` and `discovery`: the pairs that pass a false discovery rate. `find_edges` runs the whole test.
- `typical_pair` and `confounding`: signs that the edges cannot be trusted.
"""
