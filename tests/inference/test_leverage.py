"""The working model and its low-rank algebra, against dense matrices."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import field
from benchmarks.invariance import data as invariance
from ivqte import Series, ivate
from ivqte.variance import linearisation
from ivqte.variance.leverage import Leverage
from ivqte.variance.sandwich import MATERIAL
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
