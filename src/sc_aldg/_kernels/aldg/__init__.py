"""The kernels behind aLDG and avgCSN.

A cell's window in a gene is the set of cells whose values are close to its own. For a pair of genes in n cells, every
kernel here works with these numbers for each cell (see docs/reference/score.md):

    a, b                    the number of cells in its window in either gene, called the margins
    c                       the joint count: the number of cells in both windows
    E = a b / n             the joint count expected of independent genes, summed over the strata if there are any
    r = (c - E) / sqrt(E)   the cell's gap; avgCSN's statistic S divides by a hypergeometric sd instead

A stratum is a range of adjacent cells with like covariates, inside which genes are shuffled. A tile is a block of pairs
of genes, and a pass is one call of a kernel on a tile's pairs.

A pass then reduces the cells' gaps to one number for the pair, as `request.py` describes. The kernels differ in how
they find c, and `_aldg/methods/counters.py` estimates which is fastest for a tile.
"""
