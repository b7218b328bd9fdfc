"""A program written against the released versions, and its results as flat arrays.

In `tests/data`, `released.npz` is its output under commit c9a021e (0.1). `released_0.2.npz` (ecdaa45) and
`released_0.3.npz` (7ec0538) hold the cases that those releases added. `released_0.4.npz` (de50ce0) has those of
`programs_of_0_4`, and `signatures.json` is from that commit too.

`python tests/released.py COMMIT` compares the working tree with 0.3 or later bit for bit, in one environment. It also
runs the cases of `released_inputs.py`, whose last bits depend too much on the machine to be stored.
"""

import dataclasses
import inspect
import json
import os
import subprocess
import sys
import tempfile
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import released_inputs
from scipy import sparse

import sc_aldg
from sc_aldg import get, pp, stats, tl

DATA = Path(__file__).parent / "data"
MEASURES = ["pearson", "spearman", "kendall", "taustar", "dcor", "hsic", "hoeffding", "hhg", "mic", "mrank"]
RULES = ["uniform_error", "asymptotic_norm", "paper", "inflection_point", "local_test", 0.02]
DEPTH = {"adjust_for": "total_counts"}
STIMULATION = {"condition": "condition", "case": "stim", "reference": "ctrl", "n_perms": 19, "sparsity": 0.5}

COEXPRESSION = {
    "bare": {},
    "adjusted": {"adjust_for": ["total_counts", "condition"], "min_detected": "auto", "bandwidth": 1.5, "rng": 3},
    "anchors": {"anchors": ["lin1", "fold4"], "gene_symbols": "symbol", "max_cells": 150, **DEPTH},
    "expressed": {"min_expression": 0, "groups": "B"},
    "layer": {"layer": "counts", "threshold": "local_test", "genes": ["LIN1", "LIN2", "SUB1", "FOLD1"]},
    "avgcsn": {"method": "avgcsn", "alpha": "1/n", **DEPTH},
    "pearson": {"method": "pearson", **DEPTH},
}
CELL_NETWORKS = {
    "bare": {},
    "edges": {"anchors": "LIN1", "pairs": [("FOLD1", "FOLD4")], **DEPTH},
    "quantile": {"method": "avgcsn", "window": "quantile"},
    "adaptive": {"method": "avgcsn", "window": "adaptive", "alpha": 0.05},
    "local": {"method": "avgcsn", "n_neighbors": 40, "use_rep": "X_plane", "groups": "A"},
    "expressed": {"expressed": True, "adjust_for": "donor"},
}
DIFFERENTIAL = {
    "cells": {"groupby": "cell_type", **DEPTH},
    "paired": {"sample_key": "sample", "pair_key": "donor"},
    "anchors": {"anchors": ["COND1", "LIN1"], "max_cells": 100},
    "spearman": {"method": "spearman"},
    "thinned": {"kept": 0.5, "groupby": "cell_type", **DEPTH},
    "thinned_pearson": {"kept": 0.5, "method": "pearson", "sample_key": "donor"},
}
NETWORK = {
    "bare": {},
    "donors": {"adjust_for": "donor", "score": 5},
    "anchors": {"anchors": ["LIN1", "FOLD1"], "weighted": False, "score": "network"},
}
DIFFERENTIAL_NETWORK = {
    "cells": {"groupby": "cell_type"},
    "paired": {"sample_key": "sample", "pair_key": "donor"},
    "thinned": {"kept": 0.5, "sample_key": "donor"},
}
GENE_SETS = {
    "linear": ["LIN1", "LIN2", "LIN3", "LIN4", "absent"],
    "gained": ["COND1", "COND2", "COND3", "COND4"],
    "mixed": ["SUB1", "FOLD2", "LIN1"],
}
# A release may reword its messages, so only their presence is compared
MESSAGES = ("note", "scores_note", "reason")


def simulate():
    """The input is stored, since numpy does not promise to keep its random streams."""
    stored = np.load(DATA / "released_input.npz")
    counts, total = stored["counts"], stored["total_counts"]
    labels = {name: pd.Categorical(stored[name]) for name in ("cell_type", "condition", "donor", "sample")}
    return anndata.AnnData(
        sparse.csr_matrix(stored["X"]),
        obs=pd.DataFrame(labels | {"total_counts": total}, [f"cell{i}" for i in range(len(counts))]),
        var=pd.DataFrame({"symbol": np.char.lower(stored["genes"]).tolist()}, stored["genes"].tolist()),
        layers={"counts": sparse.csr_matrix(counts)},
        obsm={"X_plane": stored["plane"]},
    )


def coexpression(**settings):
    adata = tl.coexpression(simulate(), "cell_type", key_added="aldg", copy=True, **settings)
    tl.edge_significance(adata, n_perms=200)
    return {
        "stored": adata,
        "matrix": get.matrix(adata, "B"),
        "edges": get.edges(adata),
        "filtered": get.edges(adata, "B", min_score=0.01, max_pval_adj=0.5, top_k=2, n_top=9),
        "graph": get.graph(adata, "B", n_top=12),
        "targets": get.targets(adata, "B", n_top=12),
    }


def modules(**settings):
    adata = tl.coexpression(simulate(), "cell_type", copy=True, **DEPTH)
    if "aldg_network_A" in adata.varp:  # modules now come from the network by default; see docs/upgrading.md
        settings["network"] = False
    tl.modules(adata, min_size=4, **settings)
    return {
        "stored": adata,
        "modules": get.modules(adata),
        "preservation": get.module_preservation(adata),
        "graph": get.graph(adata, "A", n_top=12),
    }


def cell_networks(**settings):
    adata = tl.cell_networks(simulate(), "cell_type", copy=True, **settings)
    return {"stored": adata, "cell": get.cell_network(adata, "cell3")}


def shallower(adata, kept):
    """The stimulated cells keep about this share of their counts. No random number is drawn."""
    share = np.where(adata.obs["condition"] == "stim", kept, 1)
    counts = adata.layers["counts"].toarray()
    counts = (counts * share[:, None] + np.arange(counts.size).reshape(counts.shape) % 7 / 7).astype(int)
    total = adata.obs["total_counts"] = np.rint(adata.obs["total_counts"] * share)
    adata.X = sparse.csr_matrix(np.log1p(counts / total.to_numpy()[:, None] * 1e4), dtype=np.float32)
    adata.layers["counts"] = sparse.csr_matrix(counts)
    return adata


def differential(kept=None, **settings):
    adata = simulate() if kept is None else shallower(simulate(), kept)
    tl.differential_coexpression(adata, **STIMULATION, **settings)
    return {
        "stored": adata,
        "test": get.differential_test(adata),
        "genes": get.differential_genes(adata),
        "edges": get.differential_edges(adata),
    }


def network_as_it_is():
    """With no depth, and every pair kept, nothing is left that a later release may correct."""
    adata = simulate()
    adata = anndata.AnnData(adata.X.toarray() + adata.obsm["X_plane"][:, :1], adata.obs, adata.var)
    settings = {"depth": None, "fdr": 1, "trust_values": True}
    tl.coexpression(adata, "cell_type", adjust_for="donor", **settings)
    tables = {"tl": get.network(adata), "stats": stats.network(adata.to_df(), **settings)}
    ends = ["group", "gene_a", "gene_b"]
    return {
        name: table.sort_values([end for end in ends if end in table], ignore_index=True).drop(columns="pval_adj")
        for name, table in tables.items()
    }


def counts_network(**settings):
    adata = simulate()
    tl.coexpression(adata, "cell_type", **settings)
    return {"stored": adata, "network": get.network(adata), "graph": get.graph(adata, "A", network=True)}


def network_modules():
    adata = simulate()
    pp.informative_genes(adata, "cell_type", n_top_genes=18, adjust_for="donor")
    tl.coexpression(adata, "cell_type", adjust_for="donor")
    tl.modules(adata, min_size=4)
    tl.differential_modules(adata, "condition", sample_key="sample", pair_key="donor")
    return {
        "stored": adata,
        "modules": get.modules(adata),
        "summary": get.module_summary(adata, terms=GENE_SETS),
        "preservation": get.module_preservation(adata),
        "changes": get.differential_modules(adata),
    }


def projected_modules():
    adata = simulate()
    tl.project_modules(adata, GENE_SETS, "cell_type", adjust_for="donor")
    tl.differential_modules(adata, "condition", reference="ctrl", sample_key="donor", key="projected")
    return {
        "stored": adata,
        "summary": get.module_summary(adata, key="projected"),
        "preservation": get.module_preservation(adata, key="projected"),
        "changes": get.differential_modules(adata, key="projected"),
    }


def differential_network(**settings):
    tables = differential(method="network", **settings)
    return tables | {"untested": get.untested_genes(tables["stored"])}


def simulate_for_0_4(name):
    """A stored "section" with spill-over, or a "trajectory", log-normalised."""
    stored = np.load(DATA / "released_input_0.4.npz")
    counts = stored[f"{name}_counts"]
    position = np.arange(len(counts))
    obs = pd.DataFrame({"total_counts": counts.sum(axis=1, dtype=float)}, [f"cell{i}" for i in position])
    obs["donor"] = pd.Categorical((position % 6).astype(str))
    obs["condition"] = pd.Categorical(np.where(position // 6 % 2, "stim", "ctrl"))
    if name == "section":
        obs["cell_type"] = pd.Categorical(stored["cell_type"])
    else:
        obs["pseudotime"] = stored["pseudotime"]
    values = np.log1p(counts / obs[["total_counts"]].to_numpy() * 1e4)
    var = pd.DataFrame(index=stored[f"{name}_genes"].tolist())
    return anndata.AnnData(sparse.csr_matrix(values, dtype=np.float32), obs, var)


def by_pair(edges):
    """Edges of nearly equal strength may swap places on another CPU."""
    return edges.sort_values(["group", "gene_a", "gene_b"], ignore_index=True)


def foreign_rna(remove_foreign):
    adata = simulate_for_0_4("section")
    pp.foreign_genes(adata, "cell_type")
    tl.coexpression(adata, "cell_type", adjust_for="donor", score=5, remove_foreign=remove_foreign)
    tl.modules(adata, adjust_scores=True)
    tl.differential_modules(adata, "condition", sample_key="donor")
    return {
        "foreign": get.foreign_genes(adata),
        "network": by_pair(get.network(adata)),
        "modules": get.modules(adata).sort_values(["group", "gene"], ignore_index=True),
        "terms": get.module_terms(adata, {"programme": [f"PROG{number}" for number in range(1, 11)]})["term"],
        "preservation": get.module_preservation(adata),
        "changes": get.differential_modules(adata).sort_values(["group", "module", "measure"], ignore_index=True),
        "cell_scores": adata.obs.filter(like="aldg_"),
    }


def along_time():
    adata = simulate_for_0_4("trajectory")
    tl.dynamic_coexpression(adata, "pseudotime", adjust_for="donor")
    pair = ("EARLY1", "EARLY2")
    return {
        "edges": by_pair(get.dynamic_edges(adata)),
        "summary": get.dynamic_summary(adata),
        "graph": sorted(get.dynamic_graph(adata, 0.1)),
        "curves": get.edge_curves(adata, [pair, ("LATE1", "FLAT1")]),
        "stretch": get.edge_stretch(adata, "P1").astype(str),
    }


def programs_of_0_4():
    """The cases that 0.4 added. Those of `programs` hold its corrections undone, and these hold them in force."""
    return {
        "0.4.foreign_removed": lambda: foreign_rna(remove_foreign=True),
        "0.4.foreign_kept": lambda: foreign_rna(remove_foreign=False),
        "0.4.along_time": along_time,
        "0.4.network_modules": network_modules,
        "0.4.projected_modules": projected_modules,
    }


def on_arrays():
    adata = simulate()[:180]
    frame = adata.to_df().iloc[:, ::3]
    x, y = frame["LIN1"], frame["LIN4"]
    strata = stats.make_strata(adata.obs["total_counts"], adata.obs["condition"])
    calls = {
        "make_strata": lambda: strata,
        "aldg": lambda: [stats.aldg(x, y, threshold=rule, strata=strata) for rule in RULES],
        "aldg_expressed": lambda: stats.aldg(x.to_numpy(), y.to_numpy(), min_expression=0.5, rng=2),
        "csn": lambda: [stats.csn(x, y, window=window) for window in ("bandwidth", "quantile", "adaptive")],
        "sled": lambda: stats.sled(stats.pairwise(frame[:90]) - stats.pairwise(frame[90:]), sparsity=0.7),
    }
    for method in ["aldg", "avgcsn", *MEASURES]:
        calls[method if method in MEASURES else f"all_{method}"] = lambda method=method: {
            "pairwise": stats.pairwise(frame[:60], method),
            "dependence": stats.dependence(x, y, method),
            "test": stats.independence_test(x[:40], frame["SUB3"][:40], method, n_perms=30),
        }
    return calls


def programs():
    """Each case's name and the function that computes it."""
    families = {
        coexpression: COEXPRESSION,
        modules: {"bare": {}, "min_score": {"min_score": 0.02, "resolution": 0.8}},
        cell_networks: CELL_NETWORKS,
        differential: DIFFERENTIAL,
        counts_network: NETWORK,
        network_modules: {"bare": {}},
        projected_modules: {"bare": {}},
        differential_network: DIFFERENTIAL_NETWORK,
    }
    cases = {
        f"{run.__name__}.{name}": lambda run=run, settings=settings: run(**settings)
        for run, family in families.items()
        for name, settings in family.items()
    }
    return cases | {"network": network_as_it_is} | {f"stats.{name}": call for name, call in on_arrays().items()}


def flatten(value, path):
    """Yield a path and an array for everything in a result."""
    if isinstance(value, anndata.AnnData):
        given = simulate()
        slots = ("obs", "obsm", "obsp", "varm", "varp", "layers", "uns")
        value = {
            slot: {key: item for key, item in getattr(value, slot).items() if key not in getattr(given, slot)}
            for slot in slots
        }
    elif isinstance(value, nx.Graph):
        nodes = pd.DataFrame([data for _, data in value.nodes(data=True)])
        edges = pd.DataFrame([{"a": a, "b": b, **data} for a, b, data in value.edges(data=True)])
        value = {"nodes": nodes, "edges": edges, **value.graph}
    elif isinstance(value, pd.DataFrame):
        value = {"index": value.index, **value}
    elif isinstance(value, pd.Series) and isinstance(value.dtype, pd.StringDtype):
        value = value.to_numpy(object, na_value=None)  # pandas 3 has NaN for a missing string, where 2 has None
    elif dataclasses.is_dataclass(value):
        value = dataclasses.asdict(value)
    elif isinstance(value, list) and value and dataclasses.is_dataclass(value[0]):
        value = dict(enumerate(value))
    if isinstance(value, Mapping):
        for name in value:
            if name in MESSAGES:
                yield f"{path}/{name}", np.asarray(value[name], str) != ""
            elif name not in ("format_version", "written"):  # these two grow with the format
                yield from flatten(value[name], f"{path}/{name}")
        return
    array = np.asarray(value.toarray() if sparse.issparse(value) else value)
    yield path, array if array.dtype.kind in "biuf" else np.array(array.tolist(), str)


def compute(name, program):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sc_aldg.AldgWarning)
        return dict(flatten(program(), name))


def signatures():
    """Each public function's and class's parameters, as [name, kind, default]."""
    found = {}
    for module in (sc_aldg.pp, sc_aldg.tl, sc_aldg.get, sc_aldg.pl, sc_aldg.stats, sc_aldg.datasets):
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                parameters = inspect.signature(item).parameters.values()
                found[f"{module.__name__}.{name}"] = [
                    [each.name, each.kind.name, "required" if each.default is each.empty else repr(each.default)]
                    for each in parameters
                ]
    return found


def all_digests():
    """A digest of each array of every case, which together outgrow the memory, and each case's number of warnings."""
    digests = {}
    for name, program in (programs() | programs_of_0_4() | released_inputs.programs()).items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sc_aldg.AldgWarning)
            for path, array in flatten(program(), name):
                digests[path] = zlib.crc32(np.ascontiguousarray(array).view(np.uint8) if array.size else b"")
        digests[f"{name}/warnings"] = sum(item.category is sc_aldg.AldgWarning for item in caught)
    return digests


def write(folder):
    (Path(folder) / "digests.json").write_text(json.dumps(all_digests()))
    lines = [f"{json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in signatures().items()]
    (Path(folder) / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def compare_with(commit):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", commit, "src"], cwd=DATA.parents[1], capture_output=True, check=True
        )
        subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
        environment = os.environ | {"PYTHONPATH": f"{folder}/src"}
        subprocess.run([sys.executable, __file__, "--write", folder], env=environment, check=True)
        old = json.loads((Path(folder) / "digests.json").read_text())
    new = all_digests()
    changed = [path for path in old if old[path] != new.get(path)]
    print(*changed, f"{len(changed)} of {len(old)} arrays differ from those of {commit}.", sep="\n")
    return bool(changed)


if __name__ == "__main__":
    sys.exit(write(sys.argv[2]) if sys.argv[1] == "--write" else compare_with(sys.argv[1]))
