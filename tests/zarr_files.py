"""Write an AnnData to a zarr folder several times faster than `write_zarr(path)` does."""


def write_zarr(adata, folder):
    """Leave the files of `adata.write_zarr(folder)` in `folder`, but write each of them only once.

    zarr replaces an element's metadata files for every attribute that anndata sets, and a record has hundreds of
    elements. So the store is built in memory first. Its keys still have to work as names of files and folders.
    """
    files = {}
    adata.write_zarr(files)
    for key, content in files.items():
        path = folder / key
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.to_bytes())
