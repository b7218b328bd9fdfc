"""From values to counts, sizes and signal, on plain arrays.

A cell's **size** is the factor that all its genes' counts share, like a size factor. A gene's **signal** is the share
of its variance that counting noise does not explain. The **chosen** genes are those that the user wants analysed, and
**dropped** genes are those that were filtered out of the matrix, so that only a cell's total count still holds them.

`probe` looks at a matrix, and `coding` and `curve` read counts out of it. `origins` and `source` say which matrix to
read. `sizes` and `sway` weigh the genes, and `measured` puts those together for one group.
`adjustment` and `signal` build on the sizes.
"""
