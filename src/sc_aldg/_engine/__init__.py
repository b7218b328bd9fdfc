"""Expression values, tiles, cost limits, threads and Dask. It runs any `Method`, and knows none by name."""
