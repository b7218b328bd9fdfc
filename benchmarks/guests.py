"""Real cells of one type, the guests, put among those of another. The pairs were fixed before any tuning."""

import anndata
import numpy as np

N_GUESTS = (4, 10, 25)
MOST_HOSTS = 900

# The data set, the hosts and the guests. In each half the last three are close relatives.
TUNED_ON = [
    ("pbmc3k", "Naive CD4 T", "B"),
    ("pbmc_facs", "CD19+ B", "CD56+ NK"),
    ("asd_nuclei", "Microglia", "AST-FB"),
    ("paul15", "Erythrocyte", "Megakaryocytes"),
    ("pbmc3k", "CD14+ Mono", "FCGR3A+ Mono"),
    ("pbmc3k", "Memory CD4 T", "CD8 T"),
    ("paul15", "Monocytes", "Neutrophils"),
]
SET_ASIDE = [
    ("kang_donors", "CD4+ T cells", "B"),
    ("pbmc_facs", "CD34+", "CD14+ Monocyte"),
    ("asd_nuclei", "AST-FB", "Endothelial"),
    ("pbmc3k", "B", "NK"),
    ("pbmc3k", "CD14+ Mono", "DC"),
    ("pbmc_facs", "CD56+ NK", "CD8+ Cytotoxic T"),
    ("pbmc3k", "CD8 T", "NK"),
]


def mixtures(folder, pairs, n_draws):
    """Yield a name, the number of guests, and counts with `obs["is_guest"]`."""
    for name, host, guest in pairs:
        adata = anndata.read_h5ad(folder / f"{name}.h5ad")
        if name == "kang_donors":
            adata = adata[adata.obs["condition"] == "ctrl"].copy()
        hosts, guests = (np.flatnonzero(adata.obs["cell_type"] == label) for label in (host, guest))
        for n_guests in N_GUESTS:
            for draw in range(n_draws):
                rng = np.random.default_rng([draw, n_guests])
                cells = [rng.permutation(hosts)[:MOST_HOSTS], rng.permutation(guests)[:n_guests]]
                mixed = adata[np.sort(np.concatenate(cells))].copy()
                mixed.obs["is_guest"] = mixed.obs.pop("cell_type") == guest
                yield f"{guest} among {host} ({name})", n_guests, mixed


def best_f1(cell_sets, is_guest):
    """The F1 of whichever set of cells, each a mask, matches the guests best."""
    return max((2 * (cells & is_guest).sum() / (cells.sum() + is_guest.sum()) for cells in cell_sets), default=0)
