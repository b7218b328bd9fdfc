import gc
import math
import os
import time
from collections import defaultdict
from pathlib import Path

import anndata
import matplotlib
import numpy as np
import pandas as pd
import pytest
from generated import awkward_genes, gene_names

from sc_aldg._aldg.methods.counters import GRID, SLICED
from sc_aldg._kernels import jit
from sc_aldg._run import tiling

matplotlib.use("Agg")
# Which kernel a test gets must not depend on what earlier tests have compiled, so every kernel is worth it
jit._seconds_saved = defaultdict(lambda: math.inf)
SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the public data and reference values are not in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def public(shared):
    """Read one of the public data sets."""
    return lambda name: anndata.read_h5ad(shared / "data" / f"{name}.h5ad")


@pytest.fixture(scope="session")
def reference(shared):
    return lambda name: pd.read_csv(shared / "reference" / f"{name}.csv")


@pytest.fixture(params=["bitset", "sliced", "grid", "sweep", "plain"])
def kernel(request, monkeypatch):
    """Force one kernel wherever there is a choice."""

    def choose(load, method, avoided=()):
        return min(method.pass_seconds(load).items(), key=lambda option: option[0].name != request.param)

    monkeypatch.setattr(tiling, "choose_algorithm", choose)
    monkeypatch.setattr(SLICED, "beats_bitsets", True)
    monkeypatch.setattr(GRID, "fewest_cells", 0)
    return request.param


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "TILE_PAIRS", 5)


@pytest.fixture
def adata():
    """150 cells of two types; gene g8 is constant."""
    X = awkward_genes(150, negative=False).astype(np.float32)
    obs = pd.DataFrame(
        {"kind": pd.Categorical(["A", "B", "B"] * 50), "batch": ["p"] * 70 + ["q"] * 80},
        index=[f"c{i}" for i in range(150)],
    )
    obs["depth"] = np.random.default_rng(1).lognormal(size=150)
    return anndata.AnnData(X, obs=obs, var=pd.DataFrame(index=gene_names(9)))


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the long calibrations and fresh compilations")
    parser.addoption("--begin-by", type=float, default=math.inf, help="skip what has not begun by this Unix time")
    parser.addoption("--rotation", type=int, default=0, help="begin the slow tests at this one, and go round")


def pytest_configure(config):
    """Where a process runs on every core, the libraries' own threads only get in each other's way."""
    if getattr(config.option, "numprocesses", None):
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare the garbage collector the libraries' many objects. Compiling and drawing would set it off all the time."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("takes long; pass --slow")
    if time.time() > item.config.getoption("--begin-by"):
        pytest.skip("NOT run, for lack of time")


def pytest_collection_modifyitems(config, items):
    """Put the slow tests last, beginning at the place that `--rotation` gives, in case time is short."""
    slow = [item for item in items if item.get_closest_marker("slow")]
    quick = [item for item in items if not item.get_closest_marker("slow")]
    first = config.getoption("--rotation") % max(len(slow), 1)
    items[:] = quick + slow[first:] + slow[:first]
