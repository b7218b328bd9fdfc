"""Hand a group's work to a Dask worker, which reads its own cells. docs/reference/performance.md says what travels."""
