"""Sensitivity analyses and shares of people, against refits and a linear programme."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment

from ivqte import IvqteError, IvqteWarning, ivate, ivqte
from tests.support import IV, NO_IV, QUARTILES, draw, load

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
K401K, ENDS = "nettfa ~ p401k | e401k + inc + age + marr + fsize", ["conf_low", "conf_high"]
both = pytest.mark.parametrize("quantiles", [None, QUARTILES], ids=["mean", "quartiles"])


def fitted(formula, data, quantiles, method="weighting", **keywords):
    if quantiles is None:
        return ivate(formula, data, method, **keywords)
    return ivqte(formula, data, method, quantiles=quantiles, **keywords)


def test_the_401k_figures():
    fit = ivqte(K401K, load("k401k"), quantiles=0.5)
    assert fit.sensitivity([0, 4, 6, 7]).tidy().conf_low.tolist() == pytest.approx(
        [7.68, 2.82, 0.35, -0.85], abs=0.005
    )
    with pytest.warns(IvqteWarning, match="shifts a mass point"):
        assert 6 < fit.sensitivity().breakdown[0.5] < 7
    gaining = fit.distributions.share_gaining().iloc[0]
    assert (round(gaining.lower, 3), round(gaining.conf_low, 2)) == (0.275, 0.2)


def test_probabilities_match_dte_adj_and_the_effect_on_a_dummy():
    data = load("k401k")
    found = ivate("nettfa ~ p401k | e401k", data).distributions.probabilities([0, 10, 50])
    assert found.estimate.tolist() == pytest.approx(
        [-0.30298107, -0.36615802, -0.16092464], abs=1e-7
    )
    dummy = ivate("I(nettfa <= 10) ~ p401k | e401k", data, "weighting")
    assert found.std_error[1] == pytest.approx(dummy.tidy().std_error[0], rel=1e-3)


def test_the_share_who_gain_is_that_of_the_worst_and_best_pairing():
    untreated, treated = np.random.default_rng(0).integers(0, [[9], [12]], (2, 40))
    data = pd.DataFrame({"y": np.append(untreated, treated), "d": np.repeat([0, 1], 40)})
    gains = treated[:, None] > untreated
    slow = [gains[linear_sum_assignment(gains, maximize=most)].mean() for most in (False, True)]
    found = ivate("y ~ d", data).distributions.share_gaining().iloc[0]
    assert [found.lower, found.upper] == pytest.approx(slow)
    assert found.conf_low <= found.lower <= found.upper <= found.conf_high


@pytest.mark.parametrize(
    ("quantiles", "method"), [(None, "weighting"), (QUARTILES, "weighting"), (None, "2sls")]
)
def test_a_direct_effect_is_the_fit_to_the_shifted_outcome(quantiles, method):
    data, keywords = draw(), {} if method == "2sls" else {"propensity": "logit"}
    found = fitted(IV, data, quantiles, method, **keywords).sensitivity([-0.3, 0]).tidy()
    for delta, rows in found.groupby("delta"):
        refit = fitted(IV, data.assign(y=data.y - delta * data.z), quantiles, method, **keywords)
        columns = ["estimate", "std_error", *ENDS]
        np.testing.assert_allclose(
            rows[columns], refit.tidy().query("term == 'd'")[columns], rtol=1e-6
        )


@both
@pytest.mark.parametrize("keywords", [{}, {"target": "treated"}, {"cluster": "school"}])
def test_with_no_hidden_cause_the_bounds_close_on_the_fit(quantiles, keywords):
    fit = fitted(NO_IV, draw(instrument=False), quantiles, **keywords)
    np.testing.assert_allclose(
        fit.sensitivity([1]).tidy()[["lower", "upper", *ENDS]],
        fit.tidy()[["estimate", "estimate", *ENDS]],
        rtol=1e-6,
    )


def extremes(values, odds, gamma):
    """Of the mean under weights 1 + θ × odds, by Charnes and Cooper's linear programme."""
    weights, scale = cp.Variable(len(values)), cp.Variable(nonneg=True)
    limits = [weights >= scale * (1 + odds / gamma), weights <= scale * (1 + odds * gamma)]
    return np.array([
        cp.Problem(goal(values @ weights), [*limits, cp.sum(weights) == 1]).solve(cp.HIGHS)
        for goal in (cp.Minimize, cp.Maximize)
    ])  # fmt: skip


@both
def test_the_bounds_under_a_hidden_cause_are_a_linear_programmes(quantiles):
    data = draw(50, instrument=False).assign(y=lambda rows: rows.y.round(1))
    fit = fitted(NO_IV, data, quantiles, propensity="logit", trim=None)
    score, by_arm = fit.augment().score.to_numpy(), []
    for arm, odds in enumerate((score / (1 - score), (1 - score) / score)):
        y, odds = data.y[data.d == arm].to_numpy(), odds[data.d == arm]
        if quantiles is None:
            by_arm.append(extremes(y, odds, 2.0)[None])
        else:
            cdfs = np.array([extremes(1.0 * (y <= each), odds, 2.0) for each in np.unique(y)])
            reached = cdfs[:, None, ::-1] >= np.array(quantiles)[:, None]
            by_arm.append(np.unique(y)[reached.argmax(axis=0)])
    found = fit.sensitivity([2]).tidy()[["lower", "upper"]]
    np.testing.assert_allclose(found, by_arm[1] - by_arm[0][:, ::-1], atol=1e-7)


@pytest.mark.parametrize("formula", [IV, NO_IV])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_interval_reaches_zero_at_the_breakdown_point(formula, sign):
    fit = ivate(formula, draw(2000, instrument=formula == IV).eval(f"y = {sign} * y"))
    point, end = fit.sensitivity().breakdown.iloc[0], ENDS[sign < 0]
    assert abs(fit.sensitivity([point]).tidy()[end][0]) < 0.01 * abs(fit.tidy()[end][0])


@pytest.mark.parametrize(
    ("formula", "method", "values", "message"),
    [
        (IV, "kappa", None, 'method="weighting"'),
        (NO_IV, "ols", None, 'method="weighting"'),
        (NO_IV, "weighting", [0.5], "at least 1"),
        (IV, "weighting", "large", "outcome's units"),
    ],
)
def test_a_fit_that_it_cannot_serve_is_told_of_one_that_it_can(formula, method, values, message):
    with pytest.raises(IvqteError, match=message):
        ivate(formula, draw(), method).sensitivity(values)


@both
@pytest.mark.parametrize("formula", [IV, NO_IV])
def test_it_stores_exports_and_draws(quantiles, formula):
    fit = fitted(formula, draw(instrument=formula == IV), quantiles)
    found, stored = fit.sensitivity(), pickle.loads(pickle.dumps(fit.sensitivity()))
    pd.testing.assert_series_equal(stored.breakdown, found.breakdown)
    assert str(stored) == str(found) == str(pickle.loads(pickle.dumps(fit)).sensitivity())
    assert "Breakdown point" in stored.summary().to_latex()
    assert found.reading in stored.writeup()
    assert stored.plot().lines


def test_a_variable_is_judged_whole_however_it_is_written():
    rng = np.random.default_rng(0)
    x, s = rng.uniform(-2, 2, 4000), rng.integers(0, 4, 4000)
    d = 1 * (rng.random(4000) < 1 / (1 + np.exp(1 - 0.6 * x**2 - 0.5 * (s - 1.5))))
    data = pd.DataFrame({"y": d + rng.normal(size=4000), "d": d, "x": x, "s": s})
    plain, squared, absorbed = (
        ivate(formula, data, **keywords).sensitivity([1]).covariates
        for formula, keywords in [
            ("y ~ d + x + C(s)", {}),
            ("y ~ d + x + I(x**2) + C(s)", {}),
            ("y ~ d + x", {"absorb": "s"}),
        ]
    )
    truth = {"x": np.exp(0.6 * (1.9**2 - 4 / 3)), "s": np.exp(0.75)}
    for found in (plain, squared, absorbed):
        assert found.to_dict() == pytest.approx(truth, rel=0.25)


def test_the_share_who_gain_has_tight_limits_on_a_dummy():
    d = np.arange(20_000) % 2
    y = 1 * (np.random.default_rng(0).random(20_000) < 0.1 + 0.1 * d)
    found = ivate("y ~ d", pd.DataFrame({"y": y, "d": d})).distributions.share_gaining().iloc[0]
    assert 0.07 < found.conf_low < 0.1
    assert 0.2 < found.conf_high < 0.22
