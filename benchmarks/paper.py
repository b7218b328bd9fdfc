"""Redo the experiments of Tian, Lei and Roeder: `python benchmarks/paper.py [--quick] [--data FOLDER]`."""

import argparse

import anndata
import numpy as np
import pandas as pd
from common import seconds, show
from scipy.stats import multivariate_normal, norm

from sc_aldg import datasets, get, stats, tl

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="few trials: a check that all runs, not a measurement")
parser.add_argument("--data", help="the folder that holds asd_l23.h5ad")
options = parser.parse_args()
TRIALS = 2 if options.quick else 50
METHODS = ["aldg", "pearson", "spearman", "kendall", "taustar", "dcor", "hsic", "hoeffding", "hhg", "mic", "mrank"]
SHAPES, MIXTURES = datasets.RELATIONSHIPS[:10], datasets.RELATIONSHIPS[10:]


def draws(name, n, noise=0.3, trials=TRIALS):
    return [datasets.bivariate(name, n, noise=noise, rng=[trial, n]) for trial in range(trials)]


def mean_sizes(samples):
    return {method: np.mean([abs(stats.dependence(x, y, method)) for x, y in samples]) for method in METHODS}


def table(rows, index, digits=2):
    return pd.DataFrame(rows).T.rename_axis(index).round(digits)


def values():
    for title, names in [("Relationships", SHAPES), ("Mixtures", MIXTURES)]:
        show(f"{title}: mean size, 200 points", table({name: mean_sizes(draws(name, 200)) for name in names}, "data"))


def noise():
    levels, shapes = np.linspace(0, 1, 6), SHAPES[1:8]
    curves = {name: pd.DataFrame([mean_sizes(draws(name, 100, level)) for level in levels]) for name in shapes}
    rows = {"steps that fall": sum((curve.diff() < 0).sum() for curve in curves.values())}
    rows["mean with no noise"] = sum(curve.iloc[0] for curve in curves.values()) / len(shapes)
    rows["mean with noise 1"] = sum(curve.iloc[-1] for curve in curves.values()) / len(shapes)
    show(f"Noise from 0 to 1: {5 * len(shapes)} steps over {len(shapes)} shapes, 100 points", table(rows, "figure"))


def power():
    n_perms = 19 if options.quick else 200
    for n in (50,) if options.quick else (50, 100):
        rows = {
            name: {
                method: np.mean(
                    [stats.independence_test(x, y, method, n_perms=n_perms).pvalue <= 0.05 for x, y in draws(name, n)]
                )
                for method in METHODS
            }
            for name in datasets.RELATIONSHIPS
        }
        power = table(rows, "data")
        power.loc["mean over dependent data"] = power.drop("independent").mean().round(2)
        show(f"Power at 0.05, {n} points", power)


def thresholds():
    rules, rows = ["uniform_error", "inflection_point", "asymptotic_norm"], {}
    for name in datasets.RELATIONSHIPS:
        scores = pd.DataFrame(
            [
                {rule: stats.aldg(x, y, threshold=rule).statistic for rule in rules}
                for x, y in draws(name, 1000, trials=min(TRIALS, 20))
            ]
        )
        rows[name] = pd.concat([scores.mean(), scores.std().add_suffix(" sd")])
    result = table(rows, "data", 3)
    result.loc["mean"] = result.mean().round(3)
    show("Threshold rules, 1,000 points", result)


def outliers():
    rows = {}
    for name in ("independent", "linear"):
        for share, distance in [(0, 0), (0.01, 10), (0.01, 100), (0.05, 100)]:
            samples = draws(name, 200)
            for x, y in samples:
                x[: int(200 * share)] = y[: int(200 * share)] = distance
            rows[f"{name}, {share:.0%} at {distance}" if share else name] = mean_sizes(samples)
    show("Outliers: mean size, 200 points", table(rows, "data"))


def convergence(rho=0.6, t=0.05):
    gaussian = multivariate_normal(cov=[[1, rho], [rho, 1]])
    points = gaussian.rvs(10**6, 0)
    product = norm.pdf(points).prod(axis=1)
    truth = np.mean((gaussian.pdf(points) - product) / np.sqrt(product) > t)
    rows = {}
    for n in (100, 1000, 10_000) if options.quick else (100, 1000, 10_000, 100_000):
        errors = [
            stats.aldg(*gaussian.rvs(n, trial).T, threshold=t).statistic - truth for trial in range(min(TRIALS, 20))
        ]
        rows[n] = {"bias": np.mean(errors), "mean absolute error": np.mean(np.abs(errors))}
    show(f"Gaussian, correlation {rho}, t = {t}: the population value is {truth:.3f}", table(rows, "points", 3))


def timing():
    rows = {}
    for n in (100, 300) if options.quick else (100, 1000, 3000):
        x, y = datasets.bivariate("quadratic", n)
        rows[n] = {method: 1e3 * seconds(lambda x=x, y=y, m=method: stats.dependence(x, y, m)) for method in METHODS}
    show("Milliseconds for one pair, overhead included", table(rows, "points"))


def autism():
    asd, rows = anndata.read_h5ad(f"{options.data}/asd_l23.h5ad"), {}
    print(f"{(asd.to_df() > 0).sum().between(1, 4).sum()} genes are detected in one to four cells.")
    runs = {method: {"method": method} for method in METHODS if method != "hhg"}
    runs |= {"aldg, drop_hollow=False": {"drop_hollow": False}, "aldg, min_expression=0": {"min_expression": 0}}
    runs |= {"aldg, local_test": {"threshold": "local_test"}}
    for name, settings in runs.items():
        # MIC and tau* are thousands of times slower than the rest
        n_perms = 19 if options.quick else 39 if name in ("mic", "taustar") else 200
        pvalues = []
        for swap in range(1, 2 if options.quick else 11):
            tl.differential_coexpression(
                asd, f"swapped_{swap}", case="ASD", reference="Control", n_perms=n_perms, **settings
            )
            pvalues.append(get.differential_test(asd)["pval"][0])
        rows[name] = {"permutations": n_perms, "median p": np.median(pvalues), "largest p": max(pvalues)}
    show("ASD against control, over the swapped labellings", table(rows, "measure", 3))


for experiment in [values, noise, power, thresholds, outliers, convergence, timing, *[autism] * bool(options.data)]:
    experiment()
