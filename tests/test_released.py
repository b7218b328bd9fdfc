"""What is released keeps working. A pinned value changes only as a corrected result, named in docs/upgrading.md."""

import json

import numpy as np
import pytest
import released

PINNED = {**np.load(released.DATA / "released.npz"), **np.load(released.DATA / "released_0.2.npz")}
SIGNATURES = json.loads((released.DATA / "signatures.json").read_text())
PROGRAMS = released.programs()
# These go through LAPACK, exp or log, whose last bits depend on the CPU and the library's build
ROUNDED = ("/obs/aldg_", "stats.hsic", "stats.mic")


@pytest.mark.parametrize("name", PROGRAMS)
def test_results_are_those_of_the_release(name):
    found = released.compute(name, PROGRAMS[name])
    paths = [path for path in PINNED if path == name or path.startswith(f"{name}/")]
    assert paths
    for path in paths:
        expected = PINNED[path]
        if name == "network" and expected.dtype.kind == "f":  # its features are in float32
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
    functions = [name.removeprefix("sc_aldg.") for name in SIGNATURES if name.split(".")[1] in ("tl", "get", "stats")]
    assert [name for name in functions if name.islower() and f"{name}(" not in source] == []
