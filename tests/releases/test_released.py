"""What is released keeps working. A pinned value changes only as a corrected result, named in docs/upgrading.md."""

import json

import numpy as np
import pytest
import released

from sc_aldg._anndata.select import gene_sets
from sc_aldg._modules import cell_scores
from sc_aldg._modules.cell_scores import fit_eigengene
from sc_aldg._modules.cohesion import cohesion_table
from sc_aldg._modules.module import Module
from sc_aldg.tl import _module_steps

PINNED = {}
for file in ("released.npz", "released_0.2.npz", "released_0.3.npz", "released_0.4.npz"):
    PINNED.update(np.load(released.DATA / file))
SIGNATURES = json.loads((released.DATA / "signatures.json").read_text())
PROGRAMS = released.programs()
# These go through LAPACK, exp or log, whose last bits depend on the CPU and the library's build
ROUNDED = ("/obs/aldg_", "stats.hsic", "stats.mic")
# The network's features are in float32, and the order in which they are summed depends on the CPU
ON_FEATURES = ("network", "counts_network.", "projected_modules.", "differential_network.", "0.4.")
ON_SIGNAL = ("counts_network.", "network_modules.", "projected_modules.")


def excess_variance_of_0_3(counts, size, adjustment):
    """Wild counts still gave a gene its signal. With this one correction undone, all else must be as it was."""
    scale = adjustment.weights / size
    squares = (adjustment.residuals(counts.toarray() * scale[:, None]) ** 2).sum(axis=0)
    return 1 - (scale**2 @ counts) * adjustment.freedom / len(size) / squares


@pytest.mark.parametrize("name", PROGRAMS)
def test_results_are_those_of_the_release(name, monkeypatch):
    if name.startswith(ON_SIGNAL):
        monkeypatch.setattr("sc_aldg._network.group.excess_variance", excess_variance_of_0_3)
    # Three more corrections are undone. Eigengenes ignored the covariates, a set's first genes were taken for hubs, and
    # a module's row in its own group counted in the others' false discovery rate.
    monkeypatch.setattr(
        _module_steps, "cohesion_table", lambda rows, is_home: cohesion_table(rows, [False] * len(rows))
    )
    monkeypatch.setattr(cell_scores, "fit_eigengene", lambda values, adjustment: fit_eigengene(values))
    monkeypatch.setattr(gene_sets, "Module", lambda group, name, genes, has_hubs: Module(group, name, genes))
    assert_as_pinned(name, released.compute(name, PROGRAMS[name]))


@pytest.mark.parametrize("name", released.programs_of_0_4())
def test_results_are_those_of_0_4(name):
    assert_as_pinned(name, released.compute(name, released.programs_of_0_4()[name]))


def assert_as_pinned(name, found):
    paths = [path for path in PINNED if path == name or path.startswith(f"{name}/")]
    assert paths
    for path in paths:
        expected = PINNED[path]
        if name.startswith(ON_FEATURES) and expected.dtype.kind == "f":
            np.testing.assert_allclose(found[path], expected, rtol=2e-3, atol=1e-5, err_msg=path)
        elif any(part in path for part in ROUNDED):
            precision = 100 * np.finfo(expected.dtype).eps
            np.testing.assert_allclose(found[path], expected, rtol=precision, atol=precision, err_msg=path)
        else:
            np.testing.assert_array_equal(found[path], expected, err_msg=path, strict=expected.dtype.kind != "U")


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_calls_still_bind(name):
    before, now = SIGNATURES[name], released.signatures()[name]
    positional = [parameter for parameter in before if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [parameter for parameter in before if parameter not in now] == []
    assert [parameter for parameter in now if parameter not in before and parameter[2] == "required"] == []


def test_every_released_function_has_a_pinned_result():
    source = (released.DATA.parent / "released.py").read_text()
    functions = [name.removeprefix("sc_aldg.") for name in SIGNATURES]
    functions = [name for name in functions if name.startswith(("pp.", "tl.", "get.", "stats."))]
    assert [name for name in functions if name.islower() and f"{name}(" not in source] == []
