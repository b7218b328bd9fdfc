"""The CPU's popcount limit, the bitset kernel's vector instructions, and the speed with AVX2 alone. x86-64 only."""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
from common import aldg_seconds, kendall_rate, n_pairs, random_cells, seconds, show

from sc_aldg._aldg.methods import counters
from sc_aldg._kernels.aldg.bitset import bitset_pass
from sc_aldg._kernels.simd import greater, popcount, splat
from sc_aldg._run.runner import count_workers

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi2,+popcnt"}
WITH_AVX2 = """
from common import aldg_seconds, kendall_rate, n_pairs, random_cells, show
rows = []
for n_cells, zeros, n_genes in [(250, 0.5, 2000), (1000, 0, 1000), (10_000, 0.9, 400)]:
    adata = random_cells(n_cells, n_genes, zeros)
    before, rate = kendall_rate(adata), n_pairs(n_genes) / aldg_seconds(adata, fdr=None)
    rows.append({"cells": n_cells, "pairs a second": rate, "x kendalltau": rate / max(before, kendall_rate(adata))})
show("Compiled for AVX2", rows)
"""


@numba.njit
def popcounts(rounds, start):
    """Six independent chains of 512-bit popcounts, enough to hide the instruction's latency."""
    a, b, c, d, e, f = (
        splat(start),
        splat(start + 1),
        splat(start + 2),
        splat(start + 3),
        splat(start + 4),
        splat(start + 5),
    )
    for _ in range(rounds):
        a, b, c, d, e, f = popcount(a), popcount(b), popcount(c), popcount(d), popcount(e), popcount(f)
    return greater(a + b + c, d + e + f)


rounds = 10**8
bits_a_second = 512 * 6 * rounds / seconds(lambda: popcounts(rounds, np.int32(99))) * count_workers(None)
limit = bits_a_second / (6 * 1000 * 1024)  # six passes over 1,000 windows of 1,024 bits

counters.bitset_pass = uncached = numba.njit(nogil=True, error_model="numpy")(bitset_pass.py_func)
counters.SLICED.beats_bitsets = False
adata = random_cells(1000, 1000)
reached, kendall = n_pairs(1000) / aldg_seconds(adata, fdr=None), kendall_rate(adata)
show(
    "1,000 dense cells",
    [{"limit, x kendalltau": limit / kendall, "reached": reached / kendall, "share": reached / limit}],
)
code = uncached.inspect_asm(uncached.signatures[0])
names = ("vpopcntd", "vpternlogd", "vfmadd", "vpshufb")
show("Vector instructions in the kernel", [{name: len(re.findall(rf"{name}\w*\s.*[yz]mm", code)) for name in names}])

with tempfile.TemporaryDirectory() as cache:
    environment = os.environ | AVX2 | {"NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, "-c", WITH_AVX2], env=environment, cwd=Path(__file__).parent, check=True)
