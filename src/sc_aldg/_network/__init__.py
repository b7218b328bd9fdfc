"""Our test of edges: which pairs of genes depend on each other beyond depth and covariates."""
