"""The jobs that the speed benchmark times. Each prepares its data and returns the work."""

import gzip
import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

QUARTILES = np.arange(1, 4) / 4
DECILES = np.arange(1, 10) / 10
VENTILES = np.arange(1, 20) / 20


def regression(n):
    """The outcome, a treatment and 13 covariates: with the constant, 15 columns."""
    if n == "jtpa":
        from ivqte import datasets
        from ivqte.replicate.aai2002 import COVARIATES

        return (
            datasets.load("jtpa")
            .query("sex == 1")[["earnings", "training", *COVARIATES["Men"]]]
            .astype(float)
        )
    rng = np.random.default_rng(0)
    x = rng.normal(size=(14, n))
    x[0] = x[0] > 0
    y = x.sum(axis=0) + (1 + 0.5 * x[0] + 0.3 * np.abs(x[1])) * rng.normal(size=n)
    return pd.DataFrame({"y": y, **{f"x{j}": column for j, column in enumerate(x)}})


def objectives(data, coefficients, quantiles):
    """The check loss at each quantile, for coefficients with the constant last."""
    table = data.to_numpy()
    residuals = table[:, :1] - table[:, 1:] @ coefficients[:-1] - coefficients[-1]
    return (residuals * (quantiles - (residuals < 0))).sum(axis=0)


def solver(n, quantiles):
    from ivqte.numerics.quantile_regression import solve

    data, quantiles = regression(n), np.array(quantiles)
    columns, outcome = np.asfortranarray(data.iloc[:, 1:]), data.iloc[:, 0].to_numpy()
    return lambda: solve(columns, outcome, np.ones(len(data)), quantiles)


def whole_regression(n, quantiles):
    from ivqte import ivqte
    from ivqte.formula.syntax import parse_side

    data = regression(n)
    formula = f"{data.columns[0]} ~ {' + '.join(data.columns[1:])}"

    def work():
        parse_side.cache_clear()  # time a formula that has not been seen before
        rows = ivqte(formula, data, "kappa", quantiles, progress=False).tidy()
        return rows.estimate.to_numpy().reshape(-1, len(quantiles))

    return work


def experiment(n, covariates, instrument=True):
    """The data, and the formula."""
    rng = np.random.default_rng(0)
    x = {f"x{j}": rng.normal(size=n) for j in range(covariates)}
    z = rng.random(n) < expit(0.5 * x["x0"] - 0.3 * x["x1"])
    taste = rng.random(n) if instrument else np.full(n, 0.5)
    d = np.where(z, taste < 0.8, taste < 0.1)
    y = sum(x.values()) / 2 + taste + d * (1 + 0.5 * rng.normal(size=n)) + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "d": d * 1, "z": z * 1, **x}, copy=False)
    return data, f"y ~ d {'| z ' if instrument else ''}+ {' + '.join(x)}"


def fit(n, covariates, method, instrument=True, learner=False, band=False):
    from ivqte import Learner, ivqte

    (data, formula), keywords = experiment(n, covariates, instrument), {}
    if learner:
        from sklearn.linear_model import LogisticRegression

        keywords["propensity"] = Learner(LogisticRegression())

    def work():
        result = ivqte(formula, data, method, progress=False, **keywords)
        if band:
            result.band()
        return result.tidy().query("term == 'd'")[["estimate", "std_error"]].to_numpy().T

    return work


def scored(n, covariates, propensity):
    """A mean, whose call does the least besides the score."""
    from ivqte import ivate
    from ivqte.first_step.checks import scores

    data, formula = experiment(n, covariates)
    if propensity == "untested":  # a named logit is tested too, and no argument turns that off
        propensity, scores.warn_if_rejected = "logit", lambda *_: None
    return lambda: ivate(formula, data, propensity=propensity).params["d"]


def checked_lines(is_checked, work, *arguments):
    """Another workload, with or without the check of its straight lines, which no argument turns off."""
    from ivqte.first_step.checks import linearity

    if not is_checked:
        linearity.check = lambda *_: None
    return globals()[work](*arguments)


def clustered(method, quantiles, vcov):
    from ivqte import ivate, ivqte

    data, formula = experiment(10**6, 5)
    data["g"] = np.random.default_rng(1).integers(1000, size=len(data))
    entry_point = ivqte if quantiles else ivate
    return lambda: (
        entry_point(formula, data, method, cluster="g", vcov=vcov, progress=False).std_errors
    )


def stratified(n, levels, covariates=5, instrument=True):
    """`experiment` in strata that differ in outcomes and in offers, over 30 years."""
    rng = np.random.default_rng(1)
    data, formula = experiment(n, covariates, instrument)
    data["g"] = np.argsort(np.argsort(data.z + 4 * rng.normal(size=n))) * levels // n
    data["t"] = rng.integers(30, size=n)
    data["y"] += rng.normal(size=levels)[data.g] + data.t / 30
    return data, formula


def two_way(program):
    data, _ = stratified(10**6, 10_000)
    formula = "y ~ x0 + x1 + x2 + x3 + x4 | g + t | d ~ z"
    if program == "pyfixest":
        from pyfixest import feols

        return lambda: feols(formula, data, {"CRV1": "g"}).tidy().loc["d"].iloc[:2]
    from ivqte import ivate

    return lambda: ivate(formula, data, "2sls", cluster="g", progress=False).tidy().iloc[0, 2:4]


def strata(n, levels, method, instrument, written):
    """`written` is "absorb", "dummies", or None to leave the strata out."""
    from ivqte import ivqte

    data, formula = stratified(n, levels, 5, instrument)
    keywords = {"absorb": "g"} if written == "absorb" else {}
    keywords |= {"quantiles": QUARTILES} if method == "kappa" else {}
    formula += " + C(g)" * (written == "dummies")

    def work():
        rows = ivqte(formula, data, method, progress=False, **keywords).tidy()
        return rows[rows.term.isin(["d", "x0"])][["estimate", "std_error"]].to_numpy().T

    return work


def double_ml(n, covariates):
    from doubleml import DoubleMLData, DoubleMLQTE
    from sklearn.linear_model import LogisticRegression

    data = DoubleMLData(experiment(n, covariates)[0], "y", "d", z_cols="z")

    def work():
        np.random.seed(0)  # noqa: NPY002  (DoubleML draws its folds from the global state)
        model = DoubleMLQTE(
            data, LogisticRegression(), LogisticRegression(), DECILES, n_folds=5, score="LPQ"
        )
        return [model.fit().coef, model.se]

    return work


def _two_samples(n):
    data, formula = experiment(n, 3, instrument=False)
    return data, formula, 0.2 + 0.8 * experiment(2 * n, 3)[0].tail(n)[["x0", "x1", "x2"]]


def counterfactual(n):
    from ivqte import ivqte

    data, formula, other = _two_samples(n)

    def work():
        result = ivqte(
            formula, data, quantiles=np.arange(10, 91) / 100, counterfactual=other, progress=False
        )
        return [result.distributions.mean().diff().iloc[1], result.band().shape[0]]

    return work


def kernel_reg(n):
    """The two conditional means alone, local constant, with the bandwidth given."""
    from statsmodels.nonparametric.kernel_regression import KernelReg

    data, _, other = _two_samples(n)

    def mean(arm):
        rows = data[data.d == arm]
        widths = np.full(3, 0.9 * len(rows) ** (-1 / 7))  # our rule, for a Gaussian kernel
        return (
            KernelReg(rows.y, rows[other.columns], "ccc", "lc", widths)
            .fit(other.to_numpy())[0]
            .mean()
        )

    return lambda: [mean(1) - mean(0)]


def write_file(path, rows):
    """A clean CSV of 12 columns, or a Stata file of 400 of which half have value labels."""
    rng = np.random.default_rng(0)
    if path.suffix == ".csv":
        columns = {f"x{j}": rng.normal(size=rows).round(4) for j in range(7)}
        columns |= {f"k{j}": rng.integers(100, size=rows) for j in range(4)}
        columns["region"] = rng.choice(["North", "East", "South", "West"], rows)
        return pd.DataFrame(columns).to_csv(path, index=False)
    columns = {f"q{j}": rng.integers(1, 6, rows, dtype=np.int8) for j in range(300)}
    columns |= {f"x{j}": rng.normal(size=rows).astype(np.float32) for j in range(100)}
    labels = {f"q{j}": {code: f"answer {code}" for code in range(1, 6)} for j in range(200)}
    return pd.DataFrame(columns).to_stata(path, write_index=False, value_labels=labels, version=118)


def write_far_cell(path):
    import openpyxl

    pd.DataFrame({"x0": np.arange(200) / 8, "d": np.arange(200) % 2}).to_excel(path, index=False)
    book = openpyxl.load_workbook(path)
    book.active["F300000"].number_format = "0.00"
    book.save(path)


def write_huge(path):
    """Hundreds of millions of zeros, which compress to almost nothing."""
    if path.suffix == ".gz":
        piece = gzip.compress(b"0.0,0.0\n" * 10**7)
        return path.write_bytes(gzip.compress(b"y,d\n" + b"0.0,0.0\n" * 10**7) + piece * 49)
    import pyarrow.parquet

    part = pyarrow.table({"y": np.zeros(10**7), "d": np.zeros(10**7)})
    with pyarrow.parquet.ParquetWriter(path, part.schema) as writer:
        for _ in range(25):
            writer.write_table(part)


def refusing(path):
    import resource

    from ivqte import IvqteError, read_data

    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, resource.RLIM_INFINITY))

    def is_refused():
        try:
            read_data(path)
        except IvqteError as error:
            return "would need about" in str(error)
        return False

    return is_refused


def reading(path, reader):
    from ivqte import read_data

    peer = {"csv": pd.read_csv, "dta": pd.read_stata, "xlsx": pd.read_excel}[path.split(".")[-1]]
    read = read_data if reader == "ivqte" else peer
    return lambda: [len(frame := read(path)), frame.shape[1], frame.x0.astype(float).sum()]


def assets(program):
    """Stata's example for ivqregress: the estimates at nine quantiles."""
    from ivqte import ivqte

    data = pd.read_stata(Path(os.environ["IVQTE_DATA"], "assets2.dta"), convert_categoricals=False)
    covariates = ["income", "age", "familysize", "married", "ira", "pension", "ownhome", "educ"]
    if program == "statspai":
        from statspai import ivqreg

        arguments = (data.astype(float), "assets", "p401k", "e401k", covariates, DECILES.tolist())
        return lambda: ivqreg(*arguments).p401k_coef
    formula = f"assets ~ p401k | e401k + {' + '.join(covariates)}"
    return lambda: ivqte(formula, data, "ivqr").tidy().iloc[:9, 2:4].T


def permutations(tool):
    """The p-value of the plain difference in means on nsw."""
    from ivqte import datasets, permutation_test

    data = datasets.load("nsw")
    if tool == "ivqte":
        return lambda: (
            permutation_test("re78 ~ treat", data, studentise=False, draws=20_000).p_value
        )
    import pyfixest

    def work():
        fit = pyfixest.feols("re78 ~ treat", data)
        return float(fit.ritest("treat", reps=20_000, rng=np.random.default_rng(0))["Pr(>|t|)"])

    return work


def permuted_quantiles(n):
    from ivqte import permutation_test

    data, deciles = experiment(n, 2)[0], np.arange(1, 10) / 10
    return lambda: permutation_test("y ~ z", data, deciles, progress=False).p_value


def bounds(n, instrument, work):
    """The `work` is an ordinary "fit", "attrition" bounds, or the fit's "sensitivity"."""
    from ivqte import attrition_bounds, ivqte

    (data, formula), deciles = experiment(n, 5, instrument), np.arange(1, 10) / 10
    if work == "attrition":
        data = data.assign(y=data.y.mask(np.arange(n) % 10 > 7 + data.d))
        return lambda: attrition_bounds(formula, data, deciles).tidy().lower.to_numpy()
    if work == "fit":
        return lambda: ivqte(formula, data, "weighting", progress=False).tidy().estimate.to_numpy()
    found = ivqte(formula, data, "weighting", progress=False)
    return lambda: found.sensitivity(progress=False).breakdown.to_numpy()


def step_down(tool):
    """Of Project STAR's four scores on a teacher's aide, with the fits."""
    from benchmarks.public import aer
    from ivqte import ivate, multiple_testing

    scores = ["readk", "mathk", "read1", "math1"]
    data = aer("STAR").dropna(subset=scores).query("stark in ['regular', 'regular+aide']")
    data = data.assign(aide=1 * (data.stark != "regular"))
    if tool == "ivqte":
        return lambda: (
            multiple_testing(ivate(f"{' + '.join(scores)} ~ aide", data, "ols")).p_stepdown
        )
    import statspai

    return lambda: statspai.romano_wolf(data, scores, "aide", n_boot=2000, seed=0).table["p_rw"]
