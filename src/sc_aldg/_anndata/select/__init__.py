"""Which cells, genes and conditions a call means."""
