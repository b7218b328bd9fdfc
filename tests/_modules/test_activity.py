"""A module's activity, and the designs that it is tested under."""

import logging

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

from sc_aldg import get, pl, tl
from sc_aldg._differential.linear import fit_effects
from sc_aldg._modules.activity import _log_fold_changes
from sc_aldg._strata import is_numeric
from sc_aldg.tl._sample_contrasts import read_sample_contrasts

SET = {"set": ["0", "1", "2", "3", "4"]}


def samples(cells_per_sample, seed=0):
    """Return the Poisson rates of 150 genes, and `obs`, in which the odd samples are cases."""
    sample = np.repeat(np.arange(len(cells_per_sample)), cells_per_sample)
    obs = pd.DataFrame({"sample": sample, "condition": np.where(sample % 2, "case", "base")}).rename(index=str)
    depth = np.random.default_rng(seed).lognormal(0, 0.3, len(sample))
    return np.outer(depth, np.full(150, 2.0)), obs


def projected(rates, obs, sets=SET):
    counts = np.random.default_rng(1).poisson(rates)
    adata = anndata.AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    tl.project_modules(adata, sets, adjust_for="sample")
    return adata


def activity(adata, condition="condition", **design):
    tl.differential_modules(adata, condition, **{"sample_key": "sample", "key": "projected"} | design)
    return get.differential_modules(adata, key="projected").query("measure == 'activity'").set_index("module")


@pytest.fixture
def log(caplog, monkeypatch):
    monkeypatch.setattr(sc.logging, "info", lambda message, **_: logging.getLogger("test").warning(message))
    return caplog


def test_sets_with_too_few_counts_are_not_tested(log):
    rates, obs = samples([160, 40] * 5)
    rates[:, 5:10] = 0
    rates[:, 10:15] = 0.001
    sets = SET | {"silent": list("56789"), "nearly silent": ["10", "11", "12", "13", "14"]}
    assert activity(projected(rates, obs, sets)).index.tolist() == ["set"]
    assert "too few counts to test the activity of 'silent in all', 'nearly silent in all'" in log.text


@pytest.mark.parametrize("cells_per_sample", [[80, 20] * 15, [400] * 6 + [20] * 2])
def test_rare_genes_do_not_change_in_small_samples(cells_per_sample):
    rng = np.random.default_rng(0)
    n_cells = np.array(cells_per_sample)
    sample = np.repeat(np.arange(len(n_cells)), n_cells)
    activities = []
    for rate in np.geomspace(0.005, 0.2, 500):
        counts = sparse.csc_matrix(rng.poisson(rate, (len(sample), 5)))
        activities.append(_log_fold_changes(counts, np.ones(len(sample)), sample, None))
    no_covariates = pd.DataFrame(index=range(len(n_cells)))
    effects = fit_effects(np.column_stack(activities), (n_cells == 20) * 1.0, no_covariates, n_cells)
    is_tested = np.isfinite(effects.pval)
    assert is_tested.sum() > 200
    assert (effects.pval[is_tested] <= 0.05).mean() <= 0.08
    assert effects.coefficient[is_tested].mean() == pytest.approx(0, abs=0.05)


def test_silent_genes_add_nothing_to_a_set():
    rates, obs = samples([160, 20] * 4)
    rates[:, 5:100] = 0
    table = activity(projected(rates, obs, SET | {"padded": [str(gene) for gene in range(100)]}))
    assert table.at["padded", "difference"] == pytest.approx(table.at["set", "difference"])


def test_a_set_that_the_condition_switches_on_is_found():
    rates, obs = samples([50] * 8)
    rates[obs["condition"] == "base", :5] = 0
    test = activity(projected(rates, obs)).loc["set"]
    assert test["difference"] > 8 and test["pval"] < 1e-6


def test_wild_cells_do_not_hide_a_change():
    rates, obs = samples([100] * 10)
    rates[obs["condition"] == "case", :5] *= 2
    rates[[0, 200], :5] += 500
    test = activity(projected(rates, obs)).loc["set"]
    assert test["difference"] == pytest.approx(1, abs=0.1)
    assert test["pval"] < 1e-4


@pytest.mark.parametrize("cells_per_sample", [[100] * 10, [20] * 20, [400, 40] * 5])
def test_a_response_in_a_tenth_of_the_cells_counts_in_full(cells_per_sample):
    rates, obs = samples(cells_per_sample)
    responds = (obs["condition"] == "case") & (np.arange(len(obs)) % 10 == 0)
    rates[responds, :5] *= 31  # so that the mean is four times as high
    test = activity(projected(rates, obs)).loc["set"]
    assert test["difference"] == pytest.approx(2, abs=0.3)
    assert test["pval"] < 1e-4


def test_activity_says_its_unit():
    rates, obs = samples([60] * 8)
    counted = projected(rates, obs)
    values = np.random.default_rng(0).normal(3, 0.2, rates.shape)
    values[obs["condition"] == "case", :5] += 0.4  # two sd inside a condition, and sqrt(2) of all cells
    measured = tl.project_modules(anndata.AnnData(values, obs), SET, adjust_for="sample", copy=True)

    assert activity(counted).at["set", "unit"] == "log2 fold change"
    assert activity(measured).loc["set", ["difference", "unit"]].tolist() == [
        pytest.approx(2**0.5, abs=0.1),
        "standard deviations",
    ]
    for adata, bar, axis in (
        (counted, "log2 fold change from base", "activity (log2)"),
        (measured, "change in standard deviations from base", "activity (standard deviations)"),
    ):
        assert bar in [axes.get_ylabel() for axes in pl.differential_modules(adata, key="projected", show=False).axes]
        assert pl.module_samples(adata, "set", key="projected", show=False).axes[0].get_ylabel() == axis
    plt.close("all")


def test_numbered_batches_give_the_test_of_named_ones(log):
    rates, obs = samples([30] * 12)
    obs["batch"] = np.array([1, 2, 1, 2, 2, 2, 3, 3, 3, 4, 4, 1])[obs["sample"]]
    obs["name"] = obs["batch"].astype(str)
    obs["years"] = 20 + 3 * obs["sample"] ** 2 // 7
    rates[obs["batch"] == 2, :5] *= 3
    adata = projected(rates, obs)
    numbered = activity(adata, covariates=["batch", "years"])
    pd.testing.assert_frame_equal(numbered, activity(adata, covariates=["name", "years"]))
    assert numbered.at["set", "difference"] == pytest.approx(0, abs=0.15)
    assert "'batch' is read as 4 labels" in log.text and "'years' is read as a number" in log.text


@pytest.mark.parametrize(
    ("name", "by_sample", "is_number"),
    [
        ("batch", [0, 0, 1, 1, 2, 3], False),
        ("batch", [101, 101, 102, 104, 105, 105], False),
        ("run", [20240105, 20240312, 20240620] * 4, False),
        ("plate", list(range(1, 21)) * 2, False),
        ("years", [34, 45, 52, 61, 77] * 2, True),
        ("years", list(range(40, 70)) * 6, True),
        ("age_months", [3, 12, 24] * 6, True),
        ("ageYears", [3, 12, 24] * 6, True),
        ("passage", [3, 12, 24] * 6, False),
        ("bmi", [21, 22, 24, 25, 27, 28, 30, 31], True),
        ("quality", [7.5, 8.0] * 6, True),
    ],
)
def test_codes_are_labels_and_amounts_are_numbers(name, by_sample, is_number):
    _, obs = samples([20] * len(by_sample))
    adata = anndata.AnnData(obs=obs.assign(sample=obs["sample"].astype(str), **{name: np.repeat(by_sample, 20)}))
    design = {"reference": None, "case": None, "sample_key": "sample", "pair_key": None}
    (contrast,) = read_sample_contrasts(adata, "condition", covariates=name, **design)
    assert is_numeric(contrast.covariates[name]) == is_number


@pytest.mark.parametrize(("codes", "reference"), [((0, 1), None), ((1, 2), None), ((0.0, 1.0), None), ((0.0, 1.0), 0)])
def test_two_codes_give_the_test_of_two_labels(codes, reference):
    rates, obs = samples([40] * 8)
    obs["donor"] = obs["sample"] // 2
    obs["treated"] = np.array(codes)[obs["sample"] % 2]
    adata = projected(rates, obs)
    tables = []
    for condition, settings in (("condition", {}), ("treated", {"reference": reference})):
        tl.differential_modules(adata, condition, sample_key="donor", key="projected", **settings)
        tables.append(get.differential_modules(adata, key="projected").drop(columns="case"))
    pd.testing.assert_frame_equal(*tables)
    assert set(tables[0]["measure"]) == {"activity", "cohesion"}


def test_a_trait_that_varies_inside_a_sample_is_told_of_reference():
    rates, obs = samples([30] * 6)
    obs["drug"] = np.arange(len(obs)) % 3
    with pytest.raises(ValueError, match="pass `reference=` if its values are labels"):
        activity(projected(rates, obs), "drug")
