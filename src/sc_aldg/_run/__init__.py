"""The machinery that runs long computations: tiles of pairs, threads and Dask, the progress bar and the size limits.

Scoring a group takes four steps:

1. `method.sort_genes` puts the group's genes in the sorted form that kernels read.
2. `tiling.Pairs` says which pairs of them are wanted.
3. `tiling.tile_jobs` cuts those pairs into tiles, and makes a job of each.
4. `runner.Runner` runs the jobs, and hands back their results as they finish.

This folder works with any `Method`, and knows none by name.

Words used throughout:

- A *group* is the cells that are analysed together, such as one cell type.
- A *stratum* is a group's cells that are alike in what is adjusted for. Without adjustment there is one.
- A *tile* is the pairs of genes that one job scores.
- An *anchor* is a gene that is scored against all others, when not all pairs are wanted.
- A cell's *window* on a gene is the cells whose value of that gene is close to its own.
- A *shuffle* permutes each gene's values among the cells of a stratum. It is known by its number; 0 moves nothing.
"""
