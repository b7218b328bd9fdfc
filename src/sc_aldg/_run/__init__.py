"""Tiles, threads, Dask, progress and cost limits. It runs any `Method`, and knows none by name."""
