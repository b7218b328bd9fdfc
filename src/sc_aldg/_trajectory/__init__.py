"""Which ties form and break along a pseudotime, on plain arrays. docs/reference/trajectory.md has the method.

A **tie** is a correlation of two genes among cells of the same time, not a tie in ranks. An **edge** is a pair whose
tie passes a test.

- `timeline` puts a group's cells in order, and cuts them into bins and windows.
- `means` fits each gene's mean along time, and `residuals` says how far each cell is from that.
- `contrasts` tests whether a pair's tie changes, and `stretches` says where it holds.
- `discovery` does so for all pairs, at a false discovery rate.
- `programmes` groups the changing ties, and `curves` follows any pair along time.
"""
