"""The text of `call()` gives the fit again, and leaves the score nothing to choose."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import ivqte as package
from benchmarks import untidy
from ivqte import (
    Balancing,
    IvqteError,
    Kernel,
    Known,
    Learner,
    Logit,
    Series,
    compare,
    ivate,
    ivqte,
)
from ivqte.first_step.scores import specification_search

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 900
    x, w, site = rng.normal(size=n), rng.random(n), rng.choice(list("abc"), n)
    index = 0.4 - 0.6 * x**2 + x * (site == "a")
    z = rng.random(n) < expit(index)
    d = z & (rng.random(n) < 0.8)
    y = d + index + rng.normal(size=n)
    columns = {"y": y, "d": 1 * d, "z": 1 * z, "x": x, "w": w, "site": site}
    return pd.DataFrame(columns).assign(g=np.arange(n) % 60, b=np.arange(n) % 2)


def again(fit, data, **supplied):
    text = pickle.loads(pickle.dumps(fit)).call()
    assert "auto" not in text.replace('vcov="auto"', "")
    assert text.count("# Supply") == len(supplied)
    assert all(f"# Supply {name}:" in text for name in supplied)
    return eval(text, vars(package) | {"data": data} | supplied)


IV, PLAIN = "y ~ d | z + x + w + site", "y ~ z + x + w + site"
CALLS = [
    (ivate, IV, {}),
    (ivate, "y ~ d | z + .", {"cluster": "g", "weights": "w", "absorb": "b"}),
    (ivate, PLAIN, {"adjust": ".", "target": "treated", "trim": "crump"}),
    (ivate, PLAIN, {"method": "matching", "subset": "site != 'c'", "level": 0.9}),
    (ivate, PLAIN, {"method": "matching", "match_on": "covariates"}),
    (ivate, PLAIN, {"method": "counterfactual"}),
    (ivate, "y ~ z + w", {"method": "counterfactual"}),
    (ivate, PLAIN, {"propensity": Balancing("x + w"), "trim": None}),
    (ivate, PLAIN, {"propensity": Series(), "trim": 0.05}),
    (ivate, PLAIN, {"propensity": Kernel("x", bandwidth=0.8, kernel="gaussian")}),
    (ivate, PLAIN, {"propensity": Known(0.4)}),
    (ivate, IV, {"method": "kappa", "vcov": "bootstrap", "draws": 20, "seed": 3}),
    (ivate, IV, {"method": "2sls", "cluster": ["g", "site"]}),
    (ivate, "y ~ d + x", {"method": "ols", "absorb": "g"}),
    (ivate, "I(y > 0) ~ d | z + w", {"method": "biprobit"}),
    (ivqte, IV, {"quantiles": [0.7, 0.2], "projection": "series"}),
    (ivqte, IV, {"quantiles": 0.5, "method": "kappa"}),
    (ivqte, IV, {"quantiles": 0.5, "convention": "stata"}),
    (ivqte, IV, {"quantiles": 0.5, "method": "ivqr"}),
    (ivqte, "np.round(y) ~ z + x", {"quantiles": 0.5, "method": "qr", "ties": "interpolate"}),
    (ivqte, PLAIN, {"quantiles": 0.5, "method": "rif"}),
]


@pytest.mark.parametrize(("function", "formula", "keywords"), CALLS)
def test_the_text_gives_the_fit_without_a_search(data, function, formula, keywords, monkeypatch):
    fit = function(formula, data, **keywords)
    monkeypatch.delattr(specification_search, "checked_logit")
    repeated = again(fit, data.assign(unused=1.0 * np.arange(len(data))))
    pd.testing.assert_frame_equal(repeated.tidy(), fit.tidy(), rtol=1e-9)
    assert repeated.call() == fit.call()
    assert pickle.loads(pickle.dumps(fit)).writeup() == fit.writeup()


def test_steps_are_written_out():
    data = untidy.entitlement(np.random.default_rng(1), 3000)
    fit = ivate("y ~ d + .", data)
    assert '("step", ' in fit.call()
    pd.testing.assert_frame_equal(again(fit, data).tidy(), fit.tidy(), rtol=1e-9)


def test_a_factor_is_named_whole(data):
    assert '"x", "site")' in ivate(PLAIN, data).call().replace('"site", "x")', '"x", "site")')


def test_what_has_no_text_is_named_as_a_variable(data):
    def bend(x):
        return x**2

    supplied = {"estimator": LogisticRegression(), "weights": data.w + 1, "bend": bend}
    learner = Learner(supplied["estimator"], folds=3)
    fit = ivate("y ~ z + bend(x)", data, propensity=learner, weights=supplied["weights"])
    pd.testing.assert_frame_equal(again(fit, data, **supplied).tidy(), fit.tidy())


@pytest.mark.parametrize("by", ["site", "I(w > 0.5)", ["site", "b"]])
def test_each_group_and_outcome_has_a_call_of_its_own(data, by):
    for fit in ivate("y + d ~ z + x", data, by=by, subset="g < 50").values():
        pd.testing.assert_frame_equal(again(fit, data).tidy(), fit.tidy(), rtol=1e-9)


def test_without_data_the_condition_on_the_rows_is_not_quoted(data):
    bare = ivate("y ~ z", data, subset="site != 'c'").without_data()
    assert b"site" not in pickle.dumps(bare)
    assert again(bare, data, subset=data.site != "c").params.equals(bare.params)


def test_a_derived_result_has_no_call(data):
    fit = ivate(IV, data, "2sls")
    with pytest.raises(IvqteError, match="first stage"):
        fit.first_stage.call()
    with pytest.raises(IvqteError, match="does not apply to a comparison"):
        compare(fit, ivate(IV, data)).call()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"added": [("cube", "x")]}, "Their kinds are"),
        ({"added": [("step", "x")]}, "Their kinds are"),
        ({"added": "x"}, "list of terms"),
        ({"terms": "x", "recalibrated": True}, "Remove terms="),
        ({"added": [("square", "age")]}, "not among the score's terms"),
    ],
)
def test_bad_added_terms_are_refused(data, keywords, message):
    with pytest.raises(IvqteError, match=message):
        ivate(PLAIN, data, propensity=Logit(**keywords))


def test_the_callers_variables_in_a_formula_or_a_subset_are_named(data):
    supplied = {"other": data.w.to_numpy(), "most": 50}
    fit = ivate("y ~ z + other", data, subset="g < @most and site != 'a'", context=supplied)
    pd.testing.assert_frame_equal(again(fit, data, **supplied).tidy(), fit.tidy())
