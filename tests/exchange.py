"""Pass results between environments: `python tests/exchange.py write|resave|open FILE`. CI runs it across versions."""

import sys
from importlib import metadata

import anndata


def analysed():
    from sc_aldg import datasets, tl

    adata = datasets.planted_modules(300, n_genes=32, mean_count=10)
    adata.uns.clear()
    settings = {"groupby": "cell_type", "adjust_for": "total_counts"}
    tl.coexpression(adata, **settings)
    tl.edge_significance(adata, n_perms=700)
    tl.modules(adata)
    tl.cell_networks(adata, anchors="LIN1", pairs=[("LIN1", "LIN2")], **settings)
    tl.differential_coexpression(
        adata, "condition", case="stim", reference="ctrl", method="network", n_perms=19, **settings
    )
    return adata


def main(action, path):
    if action == "write":
        analysed().write_h5ad(path)
        return
    version = metadata.version("anndata")
    adata = anndata.read_h5ad(path)
    assert adata.uns["aldg"]["groups"]["name"].tolist() == ["A", "B"]
    if action == "resave":
        from sc_aldg import get

        assert len(get.network(adata)) and len(get.module_preservation(adata)) and len(get.differential_edges(adata))
        if version < "0.13":  # it cannot save the cells' and genes' own names either, as pandas 3 left them
            adata.obs_names, adata.var_names = adata.obs_names.astype(object), adata.var_names.astype(object)
        adata.write_h5ad(path)
    print(f"anndata {version} can {action} the results.")


if __name__ == "__main__":
    main(*sys.argv[1:])
