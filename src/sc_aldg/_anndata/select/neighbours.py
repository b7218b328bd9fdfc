"""Each cell's nearest cells within its group, for the local form of cell networks."""

from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..._messages import not_found


def neighbour_source(adata: AnnData, neighbors_key: str | None, use_rep: str | None) -> Any:
    """A sparse graph of distances, or a dense embedding."""
    if use_rep is not None:
        if neighbors_key is not None:
            raise ValueError("Pass `neighbors_key` or `use_rep`, not both.")
        if use_rep not in adata.obsm:
            raise KeyError(not_found("`obsm` key", use_rep, adata.obsm))
        embedding = adata.obsm[use_rep]
        embedding = np.asarray(embedding.toarray() if sparse.issparse(embedding) else embedding, float)
        if not np.isfinite(embedding).all():
            raise ValueError(f"`obsm[{use_rep!r}]` has NaN or infinite values. Drop those cells.")
        return embedding.reshape(adata.n_obs, -1)
    key = neighbors_key or "neighbors"
    distances = adata.uns.get(key, {}).get("distances_key", "distances")
    if key not in adata.uns or distances not in adata.obsp:
        raise KeyError(f'No neighbour graph under {key!r}. Run `sc.pp.neighbors`, or pass `use_rep="X_pca"`.')
    return sparse.csr_matrix(adata.obsp[distances])
