"""The ten other measures of dependence that the paper compares.

The two genes of a pair are called x and y. A cell's *place* in a gene is its position in that gene's sort order, and
`ranks.low` and `ranks.high` are the numbers of cells with a smaller value, and with a smaller or equal one.
"""
