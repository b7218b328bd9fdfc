"""Give two conditions the same depths and means, since fewer counts weaken every edge and would look like a change.

To **thin** is to drop counts at random, which under Poisson sampling leaves the ties between genes as they were.
`depths` and `means` work out how much to drop, and `thinning` drops it. `network` and `scores` put these steps together
for the two tests, and `unmatched` finds the genes to warn of where nothing could be matched.
"""
