"""One of everything that a user can pickle, and what each can tell once it is opened.

`pickles_1.pickle.gz` was written by running this module with commit 9cc1768's package first on the
path, and `pickles_2.pickle.gz` with 76fdc50's. Neither is ever rewritten.
"""

import dataclasses
import gzip
import pickle
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ivqte
from benchmarks.designs import Population, move
from ivqte import Kernel, Known, Learner, Logit, Probit, Series, describe, ivate, table

IV, NO_IV = "y ~ d | z + x1 + x2", "y ~ d + x1 + x2"
quantile = partial(ivqte.ivqte, quantiles=[0.4, 0.6])
# With `absorb=`, the second release put the intervals at these quantiles on other terms' rows.
MISPLACED = {"beyond the table": [0.1, 0.2, 0.5], "within the table": [0.1, 0.5, 0.7, 0.8, 0.9]}


def path(release):
    return Path(__file__).with_name(f"pickles_{release}.pickle.gz")


def rows(**features):
    return Population(compliers=0.8, **features).sample(150, np.random.default_rng(5))


def tied_rows():
    return rows(outcome="zeros", instrument=False).assign(site=lambda r: r.index % 3)


def _raised(call):
    try:
        call()
    except ivqte.IvqteError as error:
        return error


def of_both_releases():
    from sklearn.linear_model import LogisticRegression

    data, learner = rows(), Learner(LogisticRegression(), folds=3)
    fit, means = quantile(IV, data), ivate(IV, data, "2sls")
    unconditional = {
        "weighting": fit,
        "clusters": ivate(IV, data, propensity=Series("x1"), cluster="school"),
        "kernel score": ivate("y ~ d | z + center(x1) + C(x2)", data, propensity="kernel"),
        "learner": ivate(IV, data, propensity=learner),
        "matching": quantile(NO_IV, data, "matching", target="treated", adjust="x1"),
        "counterfactual": quantile(NO_IV, data, counterfactual=move, target="treated"),
        "series": ivate(NO_IV, data, counterfactual=move(data).head(90), smoother=Series()),
        "own function": ivate("y ~ d + f(x1)", data, context={"f": np.tanh}),
    }
    for label, each in unconditional.items():
        yield f"distributions {label}", each.distributions
    yield "result", fit
    yield "result's first stage", means.first_stage
    yield "summary", fit.summary()
    yield (
        "table",
        table({"A": {"QTE": fit, "2SLS": means}}, stars=True, extra={"Wave": [1, 2, 3]}),
    )
    yield "description", describe(data, ["x1", "y"], by="d")
    yield "test", fit.test("constant")
    yield "validity test", ivqte.instrument_validity_test(IV, data, draws=100)
    yield "diagnostics", fit.diagnostics()
    yield "diagnostics without an instrument", unconditional["matching"].diagnostics()
    for step in (
        Logit("x1"),
        Probit(),
        Series("poly(x1, 2)"),
        Known("score"),
        Kernel(bandwidth=[0.5], degree=0, discrete=0.2),
        learner,
    ):
        yield f"first step {type(step).__name__}", step
    yield "error", _raised(lambda: ivate("y ~ dd", data))
    yield "warning", ivqte.IvqteWarning("A doubt.")
    for name in ivqte.__all__:
        if callable(member := getattr(ivqte, name)):
            yield f"name {name}", member
    for name in ivqte.datasets.__all__:
        yield f"name datasets.{name}", getattr(ivqte.datasets, name)


def of_the_second_release():
    data = rows().assign(copies=lambda r: 1 + r.x2, site=lambda r: r.index % 5)
    fits = quantile("y + score ~ d | z + x1", data, by="x2")
    weak = ivate(IV, data.assign(z=data.z.to_numpy()[::-1]))
    for label, each in {
        "two ways": ivate(IV, data, cluster=["school", "site"], adjust="x1"),
        "frequency": quantile(NO_IV, data, frequency="copies", absorb="site"),
        "interpolated": quantile(NO_IV, data.assign(y=data.y.round()), ties="interpolate"),
        "stata": quantile(IV, data, convention="stata"),
    }.items():
        yield f"distributions {label}", each.distributions
    yield "fits", fits
    yield "fits without data", fits.without_data()
    yield "result without data", quantile(IV, data, "kappa").without_data()
    yield "result by ivqr", quantile(IV, data, "ivqr")
    yield "result by qr", ivqte.ivqte(NO_IV, tied_rows(), "qr", [0.2, 0.5])
    yield "result by ols", ivate("y ~ C(site) + x1", data, "ols", absorb="school")
    yield "difference", ivqte.compare(fits["y", 1], fits["y", 0])
    yield "decomposition", ivate(NO_IV, data, target="treated").decomposition()
    yield "summary of fits", fits.summary(down="quantiles")
    yield "summary with a warning", weak.summary(rows=["d", "Y0"])
    yield "compliers", ivate(IV, data).compliers()
    yield "diagnostics of 2sls", ivate(IV, data, "2sls").diagnostics()
    yield "finding", next(finding for finding in weak.findings if finding.warns)
    yield "error of a member", _raised(lambda: weak.bse)
    yield "error of a keyword", _raised(lambda: ivate(IV, data, tau=0.5))
    for label, quantiles in MISPLACED.items():
        misplaced = ivqte.ivqte(NO_IV, tied_rows(), "qr", quantiles, absorb="site")
        yield f"misplaced ties {label}", misplaced
        yield f"misplaced ties {label} without data", misplaced.without_data()


def _numbers(*parts):
    frames = (p.select_dtypes("number") if isinstance(p, pd.DataFrame) else p for p in parts)
    return np.concatenate([np.ravel(np.asarray(p, float)) for p in frames]).tolist()


def contents(label, value):
    """Text, or a list of numbers, that comes from every part of the object."""
    if label.startswith("misplaced"):
        return _numbers(value.cov)
    if label.startswith("name "):
        return value.__name__
    if isinstance(value, BaseException):
        return f"{isinstance(value, ivqte.IvqteError)} {value}"
    if label.startswith("first step"):
        return _numbers(ivate(IV, rows(), propensity=_as_released(value), vcov="analytic").params)
    if label.startswith("distributions"):
        asked = (value.quantiles(), value.mean(), value.cdf([0, 2]), value.band().mean())
        return _numbers(*asked, value.inequality().iloc[:, :4], value.test("equal").statistic)
    if label.startswith("diagnostics"):
        parts = (getattr(value, f.name) for f in dataclasses.fields(value) if f.name[0] != "_")
        return _numbers(*(part for part in parts if part is not None))
    if hasattr(value, "to_csv"):
        return value.to_csv()
    if hasattr(value, "null"):
        return f"{value.null} {value.statistic!r} {value.p_value!r} {value.method}"
    if label == "finding":
        return f"{value.kind} {value.statement} {value.remedy} {value.warns}"
    return _numbers(value.tidy())


def _as_released(step):
    """The first release did not recalibrate a learner."""
    recalibrates = isinstance(step, Learner) and hasattr(step, "calibrate")
    return dataclasses.replace(step, calibrate=False) if recalibrates else step


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    release = int(sys.argv[1])
    if not path(release).exists():
        found = [*of_both_releases(), *(of_the_second_release() if release > 1 else ())]
        record = {k: (pickle.dumps(value, 4), contents(k, value)) for k, value in found}
        path(release).write_bytes(gzip.compress(pickle.dumps(record, 4), mtime=0))
