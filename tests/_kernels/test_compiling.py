"""Compiling, its cache, and other CPUs."""

import hashlib
import os
import pickle
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from generated import awkward_genes

import sc_aldg
from sc_aldg import stats
from sc_aldg._aldg.methods.registry import make_method
from sc_aldg._aldg.pair import pair_tile
from sc_aldg._counts.expression import Expression
from sc_aldg._counts.values import to_columns
from sc_aldg._kernels import jit
from sc_aldg._kernels.shuffle import permute
from sc_aldg._kernels.simd import cpu_has
from sc_aldg._run import tiling
from sc_aldg._run.method import sort_genes


def python(code, **environment):
    """Run code in a new interpreter with some environment variables set, and return what it prints."""
    result = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_importing_compiles_nothing():
    code = """
import sys
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    import sc_aldg
print(len(recorder.buffer), "scanpy" in sys.modules, "matplotlib.pyplot" in sys.modules)
"""
    assert python(code) == "0 False False"


@pytest.mark.slow
def test_an_install_with_no_writable_cache(tmp_path):
    copy = tmp_path / "sc_aldg"
    shutil.copytree(Path(sc_aldg.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    # A file where each cache folder would go blocks even root
    for folder in [copy, *(path for path in copy.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = str(copy / "__pycache__" / "home")
    code = "import numpy, sc_aldg; x = numpy.arange(99.); print(sc_aldg.__file__, sc_aldg.stats.dependence(x, x))"
    printed = python(code, PYTHONPATH=str(tmp_path), HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR=blocked)
    assert printed == f"{copy / '__init__.py'} {stats.dependence(np.arange(99.0), np.arange(99.0))}"


@pytest.mark.slow
def test_the_cache_follows_a_helpers_source(tmp_path):
    copy = tmp_path / "sc_aldg"
    shutil.copytree(Path(sc_aldg.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    code = """
import numpy, sc_aldg
from sc_aldg._aldg.measures.kendall import _net_concordant
x = numpy.arange(9.0)
print(sc_aldg.stats.dependence(x, x, "kendall"), len(_net_concordant.stats.cache_hits))
"""
    where = {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert [python(code, **where) for _ in range(2)] == ["1.0 0", "1.0 1"]
    helper = copy / "_kernels" / "ranks.py"
    helper.write_text(helper.read_text().replace("Y_TO] = y_to", "Y_TO] = y_from"))
    assert python(code, **where) == "0.0 0"


def test_a_kernel_can_be_pickled_into_another_process():
    """A kernel's qualified name has a suffix for the cache, so it cannot be looked up in its module."""
    code = f"""
import pickle, numpy
permute = pickle.loads({pickle.dumps(permute)!r})
target = numpy.empty(10, numpy.int32)
permute(numpy.array([0, 9]), numpy.uint64(1), 1, target)
print(target)
"""
    target = np.empty(10, np.int32)
    permute(np.array([0, 9]), np.uint64(1), 1, target)
    assert python(code) == str(target)


def test_running_without_the_compiler_is_refused_in_plain_words():
    code = """
import pytest, sc_aldg
adata = sc_aldg.datasets.planted_modules(50)
with pytest.raises(RuntimeError, match="does not support NUMBA_DISABLE_JIT"):
    sc_aldg.tl.coexpression(adata)
print(list(adata.varp))
"""
    assert python(code, NUMBA_DISABLE_JIT="1") == "[]"


@pytest.mark.skipif(os.uname().machine != "x86_64" if hasattr(os, "uname") else True, reason="x86-64 CPU names")
@pytest.mark.parametrize(("cpu", "features"), [("haswell", "+avx,+avx2,+fma,+bmi2,+popcnt"), ("x86-64", "")])
@pytest.mark.slow
def test_cpus_without_avx512_count_alike(tmp_path, cpu, features):
    if cpu == "haswell" and not cpu_has("avx512f"):
        pytest.skip("all the other tests run this code here")
    code = """
import hashlib, sc_aldg
from generated import awkward_genes, uneven_strata
from sc_aldg._aldg.methods.counters import BITSET, GRID, SLICED, SWEEP
sc_aldg._run.tiling._not_worth_compiling = lambda *_: None
sc_aldg._network.screen.is_worth_compiling = lambda *_: True
for kernel in (BITSET, SLICED, SWEEP, GRID):
    sc_aldg._run.tiling.choose_algorithm = lambda *_: (kernel, 1.0)
    for strata in (None,) if kernel is SLICED else (None, uneven_strata(300)):
        print(hashlib.sha1(sc_aldg.stats.pairwise(awkward_genes(300), strata=strata)).hexdigest())
for mean_count in (0.2, 10):
    edges = sc_aldg.stats.network(sc_aldg.datasets.planted_modules(500, mean_count=mean_count).X)
    print(sorted(zip(edges["gene_a"], edges["gene_b"], edges["shape"])))
"""
    tests = str(Path(__file__).parents[1])
    other_cpu = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(code, PYTHONPATH=tests, **other_cpu) == python(code, PYTHONPATH=tests)


@pytest.mark.parametrize("way", ["lanes", "bytes", "adders"])
@pytest.mark.slow
def test_each_way_of_counting_bits_counts_alike(way):
    """This CPU runs only one of them in earnest."""
    import numba

    from sc_aldg._kernels.aldg import bit_windows, bitset, joint

    count_joint = joint.WAYS[way]
    new_workspace = bit_windows.new_workspace
    new_quads = bitset._new_quads

    @numba.njit
    def counted(genes, request, words):
        work = new_workspace(genes, request)
        quads = new_quads(request)
        for offset in range(len(words)):
            work.bits[offset] = words[offset]
        count_joint(work, quads, np.int64(0), np.int64(1))
        return quads.joint[:16]

    method = make_method("aldg")
    tile = pair_tile(Expression(to_columns(awkward_genes(9000)[:, :2])), method)
    words = np.random.default_rng(0).integers(2**32, size=(2, 284, 16), dtype=np.uint32)
    words[..., 0] = 2**32 - 1  # a byte's count would overflow here
    joint_counts = counted(tile.genes.entries, method._request(tile, np.zeros(1)), words.view(np.int32).ravel())
    np.testing.assert_array_equal(joint_counts, np.bitwise_count(words[0] & words[1]).sum(axis=0))


def test_a_kernel_is_compiled_once_it_would_have_saved_as_much(monkeypatch):
    monkeypatch.setattr(jit, "_seconds_saved", defaultdict(float))
    permute(np.array([0, 1]), np.uint64(1), 1, np.empty(2, np.int32))
    assert jit.is_worth_compiling(permute, 10, 0)
    monkeypatch.setattr(jit, "is_compiled", lambda kernel: False)
    assert [jit.is_worth_compiling(permute, 10, 4) for _ in range(3)] == [False, False, True]


@pytest.mark.parametrize(
    ("n_cells", "n_genes", "expected"), [(200, 300, {"plain"}), (1000, 3000, {"sliced", "bitset"})]
)
def test_only_a_large_call_waits_for_the_fast_kernels(monkeypatch, n_cells, n_genes, expected):
    monkeypatch.setattr(jit, "_seconds_saved", defaultdict(float))
    for module in (jit, tiling):
        monkeypatch.setattr(module, "is_compiled", lambda kernel: False)
    method = make_method("aldg")
    values = np.random.default_rng(0).normal(size=(n_cells, n_genes))
    genes = sort_genes(Expression(to_columns(values), np.arange(n_genes).astype(str)), method)
    jobs = tiling.tile_jobs(method, genes, tiling.Pairs.among(genes, np.ones(n_genes, bool)), workers=2)
    assert sum(job.fraction for job in jobs if job.arguments[0].algorithm.name in expected) > 0.9


@pytest.mark.slow
def test_a_first_call_compiles_little_says_so_and_gives_the_same_result(tmp_path):
    code = """
import hashlib, logging, sys, sc_aldg
from sc_aldg._aldg.methods.counters import BITSET, SLICED, SWEEP
from sc_aldg._kernels.jit import is_compiled
logging.basicConfig(stream=sys.stdout, format="%(message)s")
adata = sc_aldg.datasets.planted_modules(200)
sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="donor")
print(any(is_compiled(algorithm.kernel) for algorithm in (BITSET, SLICED, SWEEP)))
print(hashlib.sha1(adata.varp["aldg_A"].data).hexdigest(), hashlib.sha1(adata.varp["aldg_network_A"].data).hexdigest())
"""
    notice, has_compiled_much, digests = python(code, NUMBA_CACHE_DIR=str(tmp_path)).splitlines()
    assert "is compiling" in notice and has_compiled_much == "False"
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).splitlines() == ["False", digests]
    adata = sc_aldg.tl.coexpression(sc_aldg.datasets.planted_modules(200), "cell_type", adjust_for="donor", copy=True)
    assert digests.split() == [hashlib.sha1(adata.varp[name].data).hexdigest() for name in ("aldg_A", "aldg_network_A")]
