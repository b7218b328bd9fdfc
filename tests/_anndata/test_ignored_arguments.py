"""An argument that is set changes the result, is refused, or gets a warning that names it."""

import warnings

import numpy as np
import pytest

from sc_aldg import AldgWarning, datasets, tl

SCORES = {"threshold": "local_test", "bandwidth": 2, "min_expression": 0, "window": "quantile", "alpha": 0.2}
ARGUMENTS = SCORES | {"depth": None, "trust_values": True, "min_detected": 150}
STIMULATION = {"condition": "condition", "case": "stim", "reference": "ctrl", "n_perms": 19, "sparsity": 0.5}
CALLS = {
    "aldg": (tl.coexpression, {}),
    "aldg alone": (tl.coexpression, {"fdr": None}),
    "pearson": (tl.coexpression, {"method": "pearson"}),
    **{
        f"differential {method}": (tl.differential_coexpression, STIMULATION | {"method": method, "match_depth": False})
        for method in ("aldg", "pearson", "network")
    },
}


def outcome(function, **settings):
    adata = datasets.planted_modules(100, n_genes=12, module_size=3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(adata, **settings)
    return np.array([each.toarray() for each in adata.varp.values()]), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("call", CALLS)
def test_no_argument_is_silently_ignored(call):
    function, settings = CALLS[call]
    plain, _ = outcome(function, **settings)
    for name, value in ARGUMENTS.items():
        try:
            found, said = outcome(function, **settings, **{name: value})
        except ValueError as error:
            assert f"`{name}`" in str(error) or name == "min_detected"
            continue
        has_network = call in ("aldg", "differential network")
        if name == "trust_values" and has_network:  # it is read, and these values pass the check anyway
            assert "ignored" not in said
        else:
            assert f"`{name}` is ignored" in said or not np.array_equal(found, plain), name


def test_the_network_says_that_it_takes_all_cells(adata):
    with pytest.warns(AldgWarning, match="`min_expression` is ignored by the network.*`fdr=None`"):
        tl.coexpression(adata, min_expression=0)
    tl.coexpression(adata, min_expression=0, fdr=None)


def test_hollow_pairs_belong_to_aldg(adata):
    with pytest.warns(AldgWarning, match="`drop_hollow` is ignored by method='pearson'"):
        tl.differential_coexpression(
            adata, "kind", case="A", reference="B", method="pearson", drop_hollow=False, sparsity=0.6
        )
