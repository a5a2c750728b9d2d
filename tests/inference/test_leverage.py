"""The working model and its low-rank algebra, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks import field
from benchmarks.invariance import data as invariance
from ivqte import IvqteError, Series, ivate
from ivqte.numerics.effects import Effects, Within
from ivqte.variance import leverage as leverage_module
from ivqte.variance import linearisation
from ivqte.variance.leverage import Leverage
from ivqte.variance.rules import AUTO
from ivqte.variance.sandwich import MATERIAL
from ivqte.variance.small_sample import for_a_test
from ivqte.variance.units import Units
from tests.support import NO_IV, draw


def dense(model, term, ids, alike):
    """Each unit's factor, and Satterthwaite's degrees of freedom."""
    fit, loadings = model.hat(), model.loadings[:, term]
    members = np.eye(ids.max() + 1)[ids].T
    signs = members * np.sign(loadings)
    noise = (1 - alike) * np.eye(len(ids)) + alike * signs.T @ signs
    ideal = members * loadings
    shown = ideal @ (np.eye(len(ids)) - fit.left @ fit.right.T)
    scales = np.sqrt(np.diag(ideal @ noise @ ideal.T) / np.diag(shown @ noise @ shown.T))
    scales = np.maximum(scales, 1)
    eigenvalues = np.linalg.eigvalsh(shown @ noise @ shown.T * np.outer(scales, scales))
    return scales, eigenvalues.sum() ** 2 / (eigenvalues @ eigenvalues)


@pytest.mark.parametrize("alike", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_factors_and_degrees_of_freedom_equal_the_dense_formulas(seed, alike):
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(14), rng.integers(1, 12, 14))
    columns = np.column_stack([ids < 5, rng.normal(size=len(ids)), rng.normal(size=14)[ids]])
    weights = rng.lognormal(size=len(ids))
    model = linearisation.of_regression(columns, weights / weights.sum())
    for term in range(4):
        scales, degrees = dense(model, term, ids, alike)
        found = Leverage(model, ids, None)._exact(model.loadings[:, term], alike)
        np.testing.assert_allclose(found.hc_factors, scales)
        assert found.degrees == pytest.approx(degrees)


@pytest.mark.parametrize("seed", range(20))
def test_the_short_cuts_err_on_the_side_of_caution(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(60, 900))
    columns = rng.standard_t(rng.uniform(2, 12), (size, int(rng.integers(1, 9))))
    model = linearisation.of_regression(columns, np.full(size, 1 / size))
    leverage = Leverage(model, None, None)
    for loadings in model.loadings.T:
        exact, bound = leverage._exact(loadings, 0.0), leverage._bound(loadings, 0.0)
        np.testing.assert_allclose(bound.hc_factors, exact.hc_factors)
        assert bound.degrees <= exact.degrees + 1e-9
        assert not (leverage._is_plainly_regular(loadings) and exact.shortfall(1.0) > MATERIAL)


@pytest.mark.parametrize(
    "keywords",
    [
        {"propensity": "logit"},
        {"propensity": "probit", "target": "treated"},
        {"method": "counterfactual", "smoother": Series("x1 + x2")},
    ],
)
def test_the_working_model_is_the_estimators_own_linear_map(keywords):
    data = draw(120, instrument=False, weighted=True)
    rows = ivate(NO_IV, data, weights="w", vcov="analytic", **keywords)._record.rows
    outcomes, model = rows.outcomes, rows.outcomes.total.linearisation(rows.design)
    noise, fit = np.random.default_rng(0).normal(size=120), model.hat()
    values = outcomes.deviation(1, noise) * outcomes.masses[1]
    values -= outcomes.deviation(0, noise) * outcomes.masses[0]
    if "smoother" in keywords:
        values = noise * (2 * rows.design.treatment - 1)
    np.testing.assert_allclose(
        model.loadings[:, 0] * (noise - fit.left @ (fit.right.T @ noise)),
        outcomes.total.influence(values[:, None])[:, 0],
        atol=1e-12,
    )


def test_a_small_arm_gets_welchs_error_and_bell_and_mccaffreys_degrees_of_freedom():
    data = field.few_offered(np.random.default_rng(0), False, n=200, offered=6)
    few, many = (data.y[data.d == arm] for arm in (1, 0))
    error = np.sqrt(few.var() / 6 + many.var() / 194)
    degrees = (1 / 6 + 1 / 194) ** 2 / (1 / 6**2 / 5 + 1 / 194**2 / 193)
    for method in ("kappa", "weighting", "matching", "counterfactual"):
        row = ivate("y ~ d", data, method).tidy().iloc[0]
        if method != "counterfactual":  # whose cell means have their own correction
            assert row.std_error == pytest.approx(error)
        multiple = (row.conf_high - row.estimate) / row.std_error
        assert multiple == pytest.approx(stats.t.ppf(0.975, degrees), rel=0.01)


@pytest.mark.parametrize("method", ["weighting", "kappa", "matching", "counterfactual"])
@pytest.mark.parametrize("coding", ["C(stratum)", "C(stratum, contr.sum)", "by hand"])
def test_pairs_give_the_paired_t_test(method, coding):
    data = field.strata(np.random.default_rng(1), False, count=25)
    if coding == "by hand":
        data = data.assign(**{f"s{j}": 1 * (data.stratum == j) for j in range(1, 25)})
        coding = " + ".join(f"s{j}" for j in range(1, 25))
    fit = ivate(f"y ~ d + {coding}", data, method)
    paired = stats.ttest_rel(data.y[::2], data.y[1::2])
    assert fit.tidy().statistic[0] == pytest.approx(paired.statistic, rel=0.025)
    if method == "kappa":
        assert fit.pvalues["d"] == pytest.approx(paired.pvalue)
    assert not fit.warnings


@pytest.mark.parametrize(
    "terms", ["C(site) + C(stratum)", "C(site) / C(place)", "size + C(stratum)"]
)
def test_pairs_are_found_whatever_comes_before_them(terms):
    data = field.strata(np.random.default_rng(0), False, count=60)
    data = data.assign(site=data.stratum // 6, place=data.stratum % 6, size=np.sin(data.stratum))
    found, expected = (ivate(f"y ~ d + {each}", data).conf_int() for each in (terms, "C(stratum)"))
    np.testing.assert_allclose(found, expected)


def test_a_weight_of_zero_but_for_rounding_does_not_move_the_correction():
    keywords = {"cluster": ["school", "year"], "support": "density"}
    errors = [
        ivate(
            "y ~ d + x1 + C(region)",
            invariance.rescaled(invariance.sample("zeros"), origin=origin),
            counterfactual=invariance.moved,
            **keywords,
        ).std_errors["d"]
        for origin in (0, 150, 1990)
    ]
    np.testing.assert_allclose(errors, errors[0], rtol=1e-8)


def clustered_columns(rng, clusters=12):
    ids = np.repeat(np.arange(clusters), rng.integers(3, 9, clusters))
    return ids, np.column_stack([ids < 4, rng.normal(size=len(ids))])


def assert_same_loss(found, expected):
    np.testing.assert_allclose(found.hc_factors, expected.hc_factors)
    np.testing.assert_allclose(found.jackknife_factors, expected.jackknife_factors)
    assert found.retained == pytest.approx(expected.retained)


@pytest.mark.parametrize("method", ["_exact", "_bound"])
def test_a_row_with_a_frequency_loses_what_its_copies_do(method):
    rng = np.random.default_rng(0)
    ids, columns = clustered_columns(rng)
    repeats = rng.integers(1, 5, len(ids))
    copies = np.repeat(np.arange(len(ids)), repeats)
    short = linearisation.of_regression(columns, repeats / repeats.sum())
    long = linearisation.of_regression(columns[copies], np.full(len(copies), 1 / len(copies)))
    found, expected = (
        getattr(leverage, method)(leverage._loadings[:, 0], 0.0)
        for leverage in (Leverage(short, ids, 1.0 * repeats), Leverage(long, ids[copies], None))
    )
    assert_same_loss(found, expected)
    assert found.degrees == pytest.approx(expected.degrees)


@pytest.mark.parametrize(("method", "rho"), [("_exact", 0.0), ("_exact", 0.4), ("_bound", 0.0)])
def test_fixed_effects_take_what_their_dummies_do(method, rho):
    rng = np.random.default_rng(1)
    ids, columns = clustered_columns(rng, 40)
    levels, weights = rng.integers(5, size=len(ids)), rng.uniform(1, 2, len(ids))
    weights /= weights.sum()
    within = Within(Effects((levels,), (5,)), weights)
    absorbed = linearisation.of_regression(columns, weights, within)
    dummies = linearisation.of_regression(np.hstack([columns, np.eye(5)[levels, 1:]]), weights)
    found, expected = (
        getattr(Leverage(model, ids, None), method)(model.loadings[:, 0], rho)
        for model in (absorbed, dummies)
    )
    if rho:  # the covariance between two levels' effects is then left out
        assert np.all(found.hc_factors >= expected.hc_factors)
        np.testing.assert_allclose(found.hc_factors, expected.hc_factors, rtol=0.02)
    else:
        assert_same_loss(found, expected)


def test_many_small_levels_are_not_taken_for_a_regular_fit():
    levels, weights = np.arange(3000) // 3, np.full(3000, 1 / 3000)
    within = Within(Effects((levels,), (1000,)), weights)
    model = linearisation.of_regression(1.0 * (np.arange(3000)[:, None] % 3 == 0), weights, within)
    (loss,) = Leverage(model, None, None).of_terms(None, [0], every=False).values()
    assert loss.retained == pytest.approx(2 / 3, rel=0.01)


def test_a_regular_fit_is_passed_over():
    columns = np.random.default_rng(0).uniform(size=(3000, 3))
    model = linearisation.of_regression(columns, np.full(3000, 1 / 3000))
    assert not Leverage(model, None, None).of_terms(None, range(4), every=False)


def test_the_others_stand_in_for_a_row_that_is_fitted_exactly():
    """One mean is of four rows and the other of one, which has four fifths of the gap's variance."""
    model = linearisation.of_regression(1.0 * (np.arange(5)[:, None] == 0), np.full(5, 0.2))
    loss = Leverage(model, None, None)._exact(model.loadings[:, 0], 0.0)
    assert loss.in_exact_units == pytest.approx(0.8)
    np.testing.assert_allclose(loss.hc_factors[1:], np.sqrt(4 / 3 * 5))


@pytest.mark.parametrize("exact", [4, 5])
def test_terms_beyond_the_budget_get_the_bound(exact, monkeypatch):
    rng = np.random.default_rng(0)
    ids = np.arange(120) % 30
    model = linearisation.of_regression(rng.normal(size=(120, 5)), np.full(120, 1 / 120))
    monkeypatch.setattr(leverage_module, "_BUDGET", exact * 6 * (4 * 120 + 30 * 6))
    leverage = Leverage(model, ids, None)
    losses = leverage.of_terms(lambda _: np.zeros((120, 1)), range(6), every=True)
    for term, loss in losses.items():
        method = leverage._exact if term < exact else leverage._bound
        assert loss.degrees == method(model.loadings[:, term], 0.0).degrees


def test_a_test_of_few_clusters_gets_the_variance_that_the_two_means_took():
    """Each arm's mean of three clusters takes a third. G/(G - 1) restores a part of that."""
    ids = np.arange(60) // 10
    model = linearisation.of_regression(1.0 * (ids[:, None] < 3), np.full(60, 1 / 60))
    factor, degrees = for_a_test(model, np.zeros((60, 1)), Units((ids,)), AUTO)
    assert (factor, degrees) == pytest.approx((3 / 2 / (6 / 5), 4))


def test_any_choice_of_terms_gets_each_terms_own_error():
    fit = ivate("y ~ d + x1 + x2", draw(60), "ols", cluster=np.arange(60) % 7)
    errors = fit._record.rows.coefficients.estimation.of_terms(
        np.array([2, 0]), [0, 1], np.arange(2)
    )
    np.testing.assert_allclose(np.sqrt(np.diag(errors.cov)), fit.std_errors[["x2", "d"]])


def test_an_arm_whose_weights_sum_to_zero_is_refused():
    outcomes = ivate(NO_IV, draw(instrument=False))._record.rows.outcomes
    total = replace(outcomes.total, weights=outcomes.weights * outcomes.treatment)
    with pytest.raises(IvqteError, match="weights of one arm sum to zero"):
        replace(outcomes, total=total)
