"""The default score grows when the data reject it, and only then."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from scipy.stats import rankdata

from benchmarks import untidy
from ivqte import IvqteWarning, Learner, Logit, Probit, Series, ivate, unconfoundedness_test
from ivqte.first_step.scores import specification_search
from ivqte.first_step.scores.score import maximum_likelihood
from ivqte.first_step.terms import candidates, jumps, selection
from ivqte.numerics.linalg import orthonormal_basis
from tests.support import assert_covers, effect, load, note

ALL = "y ~ d + ."
K401K = "nettfa ~ p401k | e401k + inc + age + marr + fsize"


@pytest.mark.parametrize(
    "sample",
    [
        untidy.life_cycle,
        untidy.opposed,
        untidy.floored,
        untidy.zero_earnings,
        untidy.two_thresholds,
    ],
)
def test_intervals_cover_where_a_plain_logit_is_wrong(sample):
    assert_covers(lambda rng: ivate(ALL, sample(rng)), 1, 60)


@pytest.mark.parametrize("method", ["weighting", "counterfactual"])
def test_a_threshold_is_found_and_gives_the_estimate_that_knowing_it_would(method):
    data = untidy.entitlement(np.random.default_rng(0), 20_000)
    fit, informed = (ivate(f"{ALL}{more}", data, method) for more in ("", " + I(age >= 65)"))
    assert "at age = 65" in note(fit)
    assert "step" not in note(informed)
    assert abs(fit.params["d"] - informed.params["d"]) < 0.25 * fit.std_errors["d"]


@pytest.mark.parametrize("method", ["weighting", "counterfactual"])
def test_a_number_that_is_a_code_gives_the_estimate_that_a_factor_would(method):
    data = untidy.site_numbers(np.random.default_rng(0), 6000)
    fit, informed = (ivate(f"y ~ d + x + {site}", data, method) for site in ("site", "C(site)"))
    assert "steps in site" in note(fit)
    assert abs(fit.params["d"] - informed.params["d"]) < 0.25 * fit.std_errors["d"]


def test_steps_that_lie_side_by_side_do_not_cost_the_others():
    fits = [ivate(ALL, untidy.two_thresholds(np.random.default_rng(r))) for r in range(30)]
    assert all(re.search(r"at x0 = \S+ and x1 = ", note(fit)) for fit in fits)
    assert {fit.nobs for fit in fits} == {2000}


def test_the_search_for_a_threshold_agrees_with_a_regression_at_each():
    data = untidy.two_thresholds(np.random.default_rng(0), 200)
    design = ivate(ALL, data)._record.rows.design
    columns, weights = data[["x0", "x1"]].to_numpy(), design.weights
    basis = orthonormal_basis(columns, weights)(columns)
    residual = weights * sm.OLS(design.outcome, basis).fit().resid
    model = selection.Fitted(basis, residual, weights**2, weights, None)
    places, side = jumps._Thresholds(design, columns[:, 0]), (columns[:, 1] < 0) - 0.5

    def left(cut):
        return sm.OLS(data.y, np.column_stack([basis, side * (data.x0 >= cut)])).fit().ssr

    assert places.best(model, side) == min(places.cuts[places.allowed], key=left)


def test_a_right_logit_is_seldom_changed_or_warned_of():
    fits = [ivate(ALL, untidy.plain(np.random.default_rng(r), 600)) for r in range(150)]
    assert np.mean([bool(fit.warnings) or "reject" in note(fit) for fit in fits]) < 0.1


@pytest.mark.parametrize("method", ["weighting", "matching"])
def test_linear_covariates_give_the_flexible_answer_on_the_401k_data(method):
    data = load("k401k")
    fit = ivate(K401K, data, method)
    splines = Logit("bs(inc, df=6) + bs(age, df=4) + marr + fsize")
    estimate, error = effect(ivate(K401K, data, method, propensity=splines))[0]
    assert abs(fit.params["p401k"] - estimate) < error
    assert "with curvature in" in note(fit)
    assert not fit.warnings


@pytest.mark.parametrize("model", [Logit(), Probit(), Series("x + group")])
def test_a_named_score_is_used_as_given_and_warns(model):
    data = untidy.opposed(np.random.default_rng(0), 3000)
    with pytest.warns(IvqteWarning, match='interaction x × group.*propensity="auto"'):
        estimate, error = effect(ivate(ALL, data, propensity=model))[0]
    assert estimate - 1 > 3 * error
    assert "the interaction x × group" in note(ivate(ALL, data))


def test_the_test_is_the_textbook_lm_test():
    data, weights = untidy.life_cycle(np.random.default_rng(1), 500), np.full(500, 1 / 500)
    basis, d = sm.add_constant(data[["age", "region"]].to_numpy(float) / 50), data.d.to_numpy(float)
    extra = np.array([data.age**2, data.age * data.region]) / 2500
    score = expit(basis @ maximum_likelihood(basis, d, weights, "logit").point)
    variance = score * (1 - score)
    model = selection.Fitted(
        basis, weights * (d - score), weights**2 * variance, weights * variance, None
    )
    (moments,) = selection.moments(model, lambda rows: extra[:, rows], robust=False)
    expected = sm.GLM(d, basis, sm.families.Binomial()).fit(tol=1e-12).score_test(extra.T)[1]
    assert moments.p_value([0, 1]) == pytest.approx(float(np.ravel(expected)[0]), rel=1e-4)


def test_assignment_by_cluster_is_not_taken_for_misfit():
    def changed(rng):
        villages = untidy.plain(rng, 100).reset_index(names="village")
        data = villages.loc[villages.index.repeat(15)].assign(y=rng.normal(size=1500))
        return "reject" in note(ivate("y ~ d + x0 + x1 + x2", data, cluster="village"))

    assert np.mean([changed(np.random.default_rng(r)) for r in range(60)]) < 0.15


def test_the_bootstrap_keeps_the_chosen_terms(monkeypatch):
    data, calls, checked = (
        untidy.life_cycle(np.random.default_rng(0)),
        [],
        specification_search.checked_logit,
    )
    analytic = ivate(ALL, data)
    monkeypatch.setattr(
        specification_search, "checked_logit", lambda *a: calls.append(1) or checked(*a)
    )
    resampled = ivate(ALL, data, vcov="bootstrap", draws=100)
    assert len(calls) == 1
    assert resampled.std_errors["d"] == pytest.approx(analytic.std_errors["d"], rel=0.25)


@pytest.mark.parametrize("outlier", [0.0, 1e12])
def test_binned_ranks_agree_with_sorting(outlier):
    rng = np.random.default_rng(0)
    column = np.append(rng.lognormal(size=30_000) * (rng.random(30_000) < 0.7), outlier)
    found = candidates.centred_ranks(column, np.full(len(column), 1 / len(column)))(slice(None))
    np.testing.assert_allclose(found, 2 * rankdata(column) / len(column) - 1, atol=0.005)


def test_a_square_is_known_for_a_function_of_its_variable():
    x, age = np.random.default_rng(0).normal(size=500), np.arange(500) % 40
    assert candidates.underlying(np.column_stack([x**2, age, x, (age - 20) ** 2])) == [1, 2]


def test_lost_rows_are_counted_as_a_share_of_the_target():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=3000), rng.normal(7, 0.3, 90))
    d = rng.random(len(x)) < expit(1.5 * x - 2.5)
    data = {"y": rng.normal(size=len(x)), "d": d, "x": x}
    assert any(
        "% of those with d = 1" in text for text in ivate(ALL, data, target="treated").warnings
    )
    lalonde = pd.concat([load("nsw").query("treat == 1"), load("cps")])
    fit = ivate(
        "re78 ~ treat + age + educ + black + re75", lalonde, target="treated", propensity="logit"
    )
    assert fit.nobs < 0.6 * len(lalonde)
    assert not any("trimmed" in text for text in fit.warnings)


def test_a_stock_forest_is_calibrated_and_loses_no_rows():
    from sklearn.ensemble import RandomForestClassifier

    data, forest = untidy.floored(np.random.default_rng(0), 1000), RandomForestClassifier(10)
    fit = ivate(ALL, data, propensity=Learner(forest))
    estimate, error = effect(fit)[0]
    assert fit.nobs == 1000
    assert "recalibrated" in note(fit)
    assert abs(estimate - 1) < 3 * error < 0.4
    assert np.abs(fit.diagnostics().balance.after).max() < 1e-8
    assert ivate(ALL, data, propensity=Learner(forest, calibrate=False)).nobs < 1000


def test_the_unconfoundedness_test_holds_its_size_when_take_up_varies():
    def rejects(rng, **keywords):
        x, z = rng.normal(size=4000), rng.integers(2, size=4000)
        d = z * (rng.random(4000) < expit(2 * x))
        data = {"y": d + 2 * x + rng.normal(size=4000), "d": d, "z": z, "x": x}
        return unconfoundedness_test("y ~ d | z + x", data, **keywords).p_value < 0.05

    assert np.mean([rejects(np.random.default_rng(r)) for r in range(60)]) < 0.15
    assert np.mean([rejects(np.random.default_rng(r), propensity="logit") for r in range(20)]) > 0.4
