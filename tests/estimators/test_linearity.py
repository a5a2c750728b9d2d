"""A regression warns when a straight line biases its effect, and only then."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from ivqte import ivate, ivqte
from ivqte.first_step.checks import linearity

FITS = {
    "ols": lambda formula, data, **k: ivate(formula.replace("d | ", ""), data, "ols", **k),
    "qr": lambda formula, data, **k: ivqte(formula.replace("d | ", ""), data, "qr", 0.5, **k),
    "rif": lambda formula, data, **k: ivqte(formula.replace("d | ", ""), data, "rif", 0.5, **k),
    "2sls": lambda formula, data, **k: ivate(formula, data, "2sls", **k),
    "ivqr": lambda formula, data, **k: ivqte(formula, data, "ivqr", [0.3, 0.5], **k),
    "kappa mean": lambda formula, data, **k: ivate(formula, data, "kappa", **k),
    "kappa quantile": lambda formula, data, **k: ivqte(formula, data, "kappa", 0.5, **k),
}
TYPED = "y ~ d | z + x + v"


def placebo(n=3000, offer=1.0, outcome=1.0):
    rng = np.random.default_rng(0)
    x, v = rng.uniform(-1.7, 1.7, (2, n))
    z = rng.random(n) < expit(offer * (0.5 - 0.6 * x**2))
    y = x + v - outcome * x**2 + rng.normal(size=n)
    d = z & (rng.random(n) < 0.8)
    return pd.DataFrame({"y": y, "d": 1 * d, "z": 1 * z, "x": x, "v": v, "g": np.arange(n) % 150})


def finding(fit):
    return next((each for each in fit.findings if each.kind == "linearity"), None)


def cure(fit):
    return re.findall(r'"(.*?)"', finding(fit).remedy)


@pytest.mark.parametrize("method", FITS)
@pytest.mark.parametrize("keywords", [{}, {"absorb": "g", "cluster": "g"}])
def test_the_warnings_formula_removes_the_bias(method, keywords):
    typed = FITS[method](TYPED, placebo(), **keywords)
    assert typed.tidy().statistic[0] > 3
    assert "curvature in x" in finding(typed).statement
    assert finding(pickle.loads(pickle.dumps(typed.without_data()))).warns
    formula, *absorb = cure(typed)
    assert absorb == ["g"] * bool(keywords)
    followed = FITS[method](formula, placebo(), **keywords)
    assert abs(followed.tidy().statistic[0]) < 3.3
    assert finding(followed) is None


@pytest.mark.parametrize("method", ["ols", "qr", "2sls", "ivqr", "kappa mean", "kappa quantile"])
@pytest.mark.parametrize("straight", ["offer", "outcome"])
def test_one_bend_alone_is_no_reason_to_warn(method, straight):
    assert finding(FITS[method](TYPED, placebo(**{straight: 0.0}))) is None


def test_the_move_is_that_of_fitting_the_terms():
    data = placebo(outcome=0.3)
    typed = FITS["ols"](TYPED, data)
    followed = FITS["ols"](cure(typed)[0], data)
    said = float(re.search(r"by about ([\d.]+) standard", finding(typed).statement)[1])
    move = (typed.params["z"] - followed.params["z"]) / typed.std_errors["z"]
    assert said == pytest.approx(move, rel=0.1)


def test_it_serves_several_instruments_a_continuous_one_and_a_product_with_a_factor():
    rng, data = np.random.default_rng(1), placebo(offer=0, outcome=0)
    data["my site"] = np.array(["a", "b", "c"])[data.g % 3]
    bend = data.x * (data["my site"] == "b")
    data = data.assign(z=data.z + bend + rng.normal(size=3000), z2=rng.normal(size=3000))
    data = data.assign(d=data.z + data.z2 + rng.normal(size=3000), y=data.y + bend)
    typed = ivate("y ~ d + x + v + `my site` | z + z2 + x + v + `my site`", data, "2sls")
    assert "x:`my site`" in cure(typed)[0]
    followed = ivate(cure(typed)[0], data, "2sls")
    assert {"z", "z2"} < set(followed.first_stage.params.index)
    assert abs(followed.tidy().statistic[0]) < 3.3 < typed.tidy().statistic[0]


@pytest.mark.parametrize("keywords", [{}, {"absorb": "g"}])
def test_a_part_of_a_long_sample_gives_about_the_whole_ones_move(keywords, monkeypatch):
    def said():
        statement = finding(FITS["2sls"](TYPED, placebo(20_000), **keywords)).statement
        return float(re.search(r"by about ([\d.]+) standard", statement)[1])

    whole = said()
    monkeypatch.setattr(linearity, "_FEWEST_ROWS", 4000)
    monkeypatch.setattr(linearity, "_MANY_LEVELS", 100)
    assert said() == pytest.approx(whole, rel=0.3)


def alarms(make, formula, count=100, **keywords):
    samples = (make(np.random.default_rng(seed)) for seed in range(count))
    return sum(bool(finding(ivate(formula, data, "ols", **keywords))) for data in samples)


def test_bends_in_unrelated_covariates_seldom_warn():
    def unrelated(rng):
        x, v = rng.uniform(-1.7, 1.7, (2, 500))
        z = rng.random(500) < expit(1 - x**2)
        return {"y": v**2 + rng.normal(size=500), "z": 1 * z, "x": x, "v": v}

    assert alarms(unrelated, "y ~ z + x + v") <= 20  # the level is 10%, and its error 3 points


def test_a_randomised_offer_within_pairs_is_not_taken_to_bend():
    def pairs(rng):
        x, first = rng.normal(size=400), rng.random(200) < 0.5
        z = np.append(first, ~first)
        return {"y": x**2 + rng.normal(size=400), "z": 1 * z, "x": x, "g": np.arange(400) % 200}

    assert alarms(pairs, "y ~ z + x", absorb="g") <= 3  # the 98th percentile at a level of 1%


@pytest.mark.parametrize(
    "term",
    [
        "{x / 10}", "scale(x)", "`class`", "C(k) / x", "x:one", "{x + 0 * v}", "poly(x, 1)",
        "np.where(v < 9, x, v)", "scale(x):exp(one)", "`a b`:one", "C(k) + x:C(k)",
    ],
)  # fmt: skip
def test_the_formula_runs_however_the_covariate_was_written(term):
    data = placebo().assign(k=lambda rows: rows.g % 3, one=lambda rows: 1 + rows.v / 1000)
    data = data.assign(**{"class": data.x, "a b": data.x})
    followed = ivate(cure(ivate(f"y ~ z + {term}", data, "ols"))[0], data, "ols")
    assert abs(followed.tidy().statistic[0]) < 3.3


def test_an_exact_fit_has_no_bias():
    assert finding(FITS["ols"](TYPED, placebo().eval("y = z + x + v"))) is None
