"""Simulated counts with the means and depths of real cell types, planted programmes, and donors that differ."""

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from real_cells import counts_of
from scipy import sparse

PROGRAMMES, PROGRAMME_GENES = 18, 50
_CELLS_A_BLOCK = 2000


class CellType:
    def __init__(self, means, depths, n_donors, rng, n_programmes=PROGRAMMES):
        """Programmes lie among the 2,000 most expressed genes. A donor shifts each gene, and the depth, by a fifth."""
        self.means, self.depths = means.astype(np.float32), depths / depths.mean()
        self.members = rng.permutation(np.argsort(-means)[:2000])[: n_programmes * PROGRAMME_GENES]
        spread = 0.2 * (n_donors > 1)
        self.shifts = rng.lognormal(0, spread, (n_donors, len(means))) * rng.lognormal(0, spread, (n_donors, 1))

    def counts(self, donors, rng):
        rates = rng.choice(self.depths, len(donors))[:, None] * self.means * self.shifts[donors]
        activity = rng.lognormal(-0.125, 0.5, (len(donors), len(self.members) // PROGRAMME_GENES))
        rates[:, self.members] *= np.repeat(activity, PROGRAMME_GENES, axis=1)
        return sparse.csr_matrix(rng.poisson(rates).astype(np.float32))


def profile_of(counts, n_genes):
    """The genes' means, cut to the highest or padded with the lowest, and the cells' totals."""
    means = np.ravel(counts.X.mean(axis=0))
    rare = np.resize(np.sort(means)[: len(means) // 2], max(n_genes - len(means), 0))
    kept = np.sort(np.argsort(-means)[:n_genes])
    return np.concatenate([means[kept], rare]), np.ravel(counts.X.sum(axis=1))


def as_anndata(blocks, donors):
    """Log-normalised, with no layer of counts."""
    adata = anndata.AnnData(sparse.vstack(blocks, "csr"))
    adata.obs["donor"], adata.obs["total_counts"] = labels(donors, "donor"), np.ravel(adata.X.sum(axis=1))
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def labels(codes, prefix):
    return pd.Categorical.from_codes(codes, [f"{prefix}{code}" for code in range(codes.max() + 1)])


def one_group(n_cells=50_000, n_donors=100):
    """2,000 genes, a third of whose values are not 0. The cells are in no order. With one donor, none differs."""
    rng = np.random.default_rng(0)
    means, depths = profile_of(counts_of("pbmc_facs", ["CD34+"]), 2000)
    kind, donors = CellType(0.68 * means, depths, n_donors, rng), rng.integers(n_donors, size=n_cells)
    blocks = [kind.counts(part, rng) for part in np.array_split(donors, n_cells // _CELLS_A_BLOCK)]
    adata, programme = as_anndata(blocks, donors), np.full(len(means), -1)
    programme[kind.members] = np.arange(len(kind.members)) // PROGRAMME_GENES
    adata.var["programme"] = programme
    return adata


def write_atlas(path, n_cells, n_genes=20_000, n_donors=100, n_types=10, n_programmes=PROGRAMMES):
    """The purified types of Zheng et al. 2017, mixed, and donor by donor as concatenation leaves them."""
    rng, real = np.random.default_rng(0), counts_of("pbmc_facs")
    names = list(real.obs["cell_type"].value_counts().index)
    profiles = [profile_of(real[real.obs["cell_type"] == name], n_genes) for name in np.resize(names, n_types)]
    kinds = [CellType(*profile, n_donors, rng, n_programmes) for profile in profiles]
    types, donors, blocks = rng.integers(n_types, size=n_cells), np.arange(n_cells) * n_donors // n_cells, []
    for cells in np.array_split(np.arange(n_cells), n_cells // _CELLS_A_BLOCK):
        by_type = [kind.counts(donors[cells[types[cells] == code]], rng) for code, kind in enumerate(kinds)]
        blocks.append(sparse.vstack(by_type, "csr")[np.argsort(np.argsort(types[cells], kind="stable"))])
    adata = as_anndata(blocks, donors)
    adata.obs["cell_type"] = labels(types, "type")
    adata.write_h5ad(path)
