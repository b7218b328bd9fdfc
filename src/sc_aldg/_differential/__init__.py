"""Test whether a group's network differs between two conditions, the case and the reference.

There are two tests. `on_scores` is the paper's, which scores every pair of genes again for each permutation.
`on_network` is ours, which sums the network's terms once and only weighs those sums again. Both take their
permutations from `design`, their statistic from `sled`, and counts that `matching` has made comparable.
See docs/reference/differential.md.
"""
