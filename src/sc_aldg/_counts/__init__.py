"""From values to counts, sizes and signal, on plain arrays.

`probe` looks at a matrix and `coding` reads counts out of it. `source` says which matrix to read, `sizes` weighs the
genes, and `measured` puts those together for one group. `adjustment` and `signal` build on the sizes.
"""
