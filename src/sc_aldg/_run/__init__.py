"""The machinery that runs long computations: tiles of pairs, threads and Dask, the progress bar and the size limits.

Scoring a group takes four steps:

1. `method.sort_genes` puts the group's genes in the sorted form that kernels read.
2. `tiling.Pairs` says which pairs of them are wanted.
3. `tiling.tile_jobs` cuts those pairs into tiles, and makes a job of each.
4. `runner.Runner` runs the jobs, and hands back their results as they finish.

This folder works with any `Method`, and knows none by name.
"""
