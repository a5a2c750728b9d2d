"""Instrumental-variable quantile regression, against Stata and against slow, obvious code."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from benchmarks.studies.ivqr import MODELS, Model, holds
from ivqte import IvqteError, IvqteWarning, ivate, ivqte
from ivqte.inference import inversion
from ivqte.variance import estimation
from tests.estimators.test_regressions import judges
from tests.support import IV, QUARTILES, assert_calibrated, draw, effect, load, note, outside

ASSETS = (
    "assets ~ p401k | e401k + income + age + familysize + married + ira + pension + ownhome + educ"
)
# ivqregress smooth, by decile: the estimate, its standard error and the bandwidth.
STATA = np.array(
    [
        [3191.667, 486.2193, 1311.3131],
        [3503.744, 338.8383, 1237.7195],
        [3754.908, 320.9631, 1486.4224],
        [4326.754, 371.7419, 1362.6479],
        [5364.468, 573.3728, 1438.3068],
        [6964.18, 799.1829, 1520.1182],
        [9002.846, 1108.915, 1977.2482],
        [10658.02, 1665.467, 2458.6714],
        [15525.23, 3035.965, 3529.3557],
    ]
)


def rows(model, n=800, seed=0):
    return model.sample(n, np.random.default_rng(seed))


def kinds(call):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IvqteWarning)
        fit = call()
    return fit, {each.kind for each in fit.findings if each.warns}


@pytest.fixture(scope="module")
def assets():
    return outside("assets2.dta")


def test_statas_bandwidths_give_its_estimates(assets):
    fit = ivqte(ASSETS, assets, "ivqr", bandwidth=STATA[:, 2])
    np.testing.assert_allclose(effect(fit)[:, 0], STATA[:, 0], atol=0.1)


def test_the_defaults_are_near_statas(assets):
    fit = ivqte(ASSETS, assets, "ivqr")
    estimates, errors = effect(fit).T
    assert np.all(np.abs(estimates - STATA[:, 0]) < STATA[:, 1] / 4)
    np.testing.assert_allclose(errors, STATA[:, 1], rtol=0.15)
    found = [fit.test(null).statistic for null in ("no_effect", "constant", "exogeneity")]
    np.testing.assert_allclose(found, [11.27, 5.40, 4.15], rtol=0.15)


def test_the_weak_set_ends_where_the_papers_wald_statistic_crosses(assets):
    """Stata prints a wider interval, at whose ends that statistic is about 8."""
    row = ivqte(ASSETS, assets, "ivqr", 0.5).band(kind="weak_iv").iloc[0]
    assert 3683.9 < row.lower < row.upper < 7305.0
    for end in (row.lower, row.upper):
        formula = f"I(assets - {end} * p401k) ~ {ASSETS.split('|')[1]}"
        assert ivqte(formula, assets, "qr", 0.5).tidy().statistic[0] ** 2 == pytest.approx(
            3.84, abs=0.8
        )


@pytest.mark.parametrize("name", MODELS)
def test_the_equations_are_those_that_scipy_solves(name):
    model, tau, width = MODELS[name], 0.3, 0.6
    fit = model.fit(data := rows(model), tau, bandwidth=width)
    weights = data.w.to_numpy() if model.weighted else np.ones(len(data))
    columns = data.assign(Intercept=1.0)[fit.tidy().term].to_numpy()
    instruments = data[["x1", "x2", *model.formula.split("~")[2].replace("+", " ").split()]].assign(
        one=1.0
    )
    root = np.sqrt(weights)[:, None]
    fitted = instruments.to_numpy() @ np.linalg.lstsq(instruments * root, columns * root, None)[0]

    def moments(values):
        below = np.clip((1 - (data.y.to_numpy() - columns @ values) / width) / 2, 0, 1)
        return (weights * (below - tau)) @ fitted

    found = optimize.root(moments, np.append(np.ones(columns.shape[1] - 1), -0.5), tol=1e-12)
    np.testing.assert_allclose(fit.params, found.x, atol=1e-6)


def test_with_a_narrow_window_and_a_perfect_instrument_it_is_quantile_regression():
    data = rows(Model("continuous"), 801).assign(same=lambda own: own.d)
    fit = ivqte("y ~ d | same + x1 + x2", data, "ivqr", QUARTILES, bandwidth=1e-6)
    np.testing.assert_allclose(
        fit.params, ivqte("y ~ d + x1 + x2", data, "qr", QUARTILES).params, atol=1e-4
    )
    with pytest.raises(IvqteError, match="nothing to test"):
        fit.test("exogeneity")


def test_intervals_cover():
    model = Model("years", 3, skewed=True, spread=0.7)
    assert_calibrated(model, 800, 150, lambda data: model.fit(data, 0.75), model.truth([0.75]))


def test_the_streamed_covariance_is_that_of_the_influence(monkeypatch):
    model = replace(MODELS["Two treatments"], weighted=True)
    whole = model.fit(rows(model, 3000))
    monkeypatch.setattr(estimation, "LONG", 0)
    np.testing.assert_allclose(model.fit(rows(model, 3000)).cov, whole.cov, rtol=1e-7, atol=1e-13)


def test_a_quantile_does_not_depend_on_the_others_or_on_one_wild_outcome():
    data = draw(2000)
    alone = effect(ivqte(IV, data, "ivqr", 0.5))
    np.testing.assert_array_equal(effect(ivqte(IV, data, "ivqr", QUARTILES))[1, 0], alone[0, 0])
    wild = data.assign(y=data.y.mask(data.y == data.y.max(), 1e12))
    assert np.abs(effect(ivqte(IV, wild, "ivqr", 0.5)) - alone).max() < 0.05 * alone[0, 1]


def test_how_far_many_outliers_lie_does_not_matter():
    data = load("k401k")
    near, far = (
        ivqte(
            "nettfa ~ p401k | e401k + inc + age",
            data.assign(nettfa=data.nettfa.mask(data.index % 100 == 0, code)),
            "ivqr",
            0.5,
        )
        for code in (9999, 9999999)
    )
    assert np.abs(effect(far) - effect(near)).max() < 0.05 * effect(near)[0, 1]


def test_a_very_long_tail_is_no_mass_point():
    data = draw(2000).assign(
        y=lambda own: own.d + np.exp(4 * np.random.default_rng(0).normal(size=2000))
    )
    estimates, errors = effect(ivqte("y ~ d | z", data, "ivqr", [0.1, 0.25])).T
    assert np.all(np.abs(estimates - 1) < 3.3 * errors)
    assert errors[0] < 0.01


def test_the_rank_test_holds_in_a_tail_with_many_instruments(monkeypatch):
    passed = []

    def at_the_truth(deviates, points, critical, tolerance):
        passed.append(np.sum(deviates(1.0) ** 2) <= critical)
        return [(0.0, 2.0)]

    monkeypatch.setattr(inversion, "accepted", at_the_truth)
    for seed in range(30):
        kinds(lambda s=seed: ivqte("y ~ 1 + d | 1 + C(judge)", judges(s, 20, 600), "ivqr", 0.1))[
            0
        ].band(kind="weak_iv")
    assert np.mean(passed) > 0.95 - 3.3 * np.sqrt(0.05 * 0.95 / 30)


def test_bandwidths_follow_the_quantiles_as_listed():
    one, other = (
        ivqte(IV, draw(), "ivqr", [0.25, 0.75][::step], bandwidth=[0.3, 0.7][::step])
        for step in (1, -1)
    )
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())
    assert "The bandwidth is 0.3 to 0.7." in note(one)


@pytest.mark.parametrize(
    "value", [0, -1, 1e-12, 1e300, np.nan, np.inf, "robust", [], [0.5, 0.5], True, {0.5: "a"}]
)
def test_a_bad_bandwidth_is_refused(value):
    with pytest.raises(IvqteError, match="bandwidth="):
        ivqte(IV, draw(), "ivqr", QUARTILES, bandwidth=value)


def test_a_wide_bandwidth_warns():
    with pytest.warns(IvqteWarning, match="times the default"):
        ivqte(IV, draw(), "ivqr", 0.25, bandwidth=10)


def test_no_solution_is_reported_and_its_set_is_empty():
    """The instrument moves the outcome by far more than its few compliers could."""
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=3000)
    data = pd.DataFrame(
        {"z": z, "d": 1 * (rng.random(3000) < 0.05 + 0.1 * z), "y": 5 * z + rng.normal(size=3000)}
    )
    fit, warned = kinds(lambda: ivqte("y ~ d | z", data, "ivqr", 0.5))
    assert "solution" in warned
    assert fit.std_errors.isna().all()
    with pytest.warns(IvqteWarning, match="set is empty"):
        assert fit.band(kind="weak_iv")["set"].tolist() == ["empty"]


def two_solutions():
    """One arm's dose is usually the larger, and the other's is the larger at the median."""
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=6000)
    d = np.where(z == 1, rng.exponential(size=6000) ** 2, rng.uniform(0.9, 1.1, 6000))
    return pd.DataFrame({"z": z, "d": d, "y": d + rng.normal(size=6000)})


def test_a_second_solution_is_reported_and_the_set_has_both():
    fit, warned = kinds(lambda: ivqte("y ~ d | z", two_solutions(), "ivqr", 0.5))
    assert "solution" in warned
    assert "could also be" in note(fit)
    with pytest.warns(IvqteWarning, match="gaps"):
        text = fit.band(kind="weak_iv")["set"].iloc[0]
    assert " or " in text
    assert not holds(text, 0.7)
    assert holds(text, 1.0)


def test_a_useless_instrument_gives_an_unbounded_set():
    model = Model("continuous", strength=0.0)
    fit, warned = kinds(lambda: model.fit(rows(model), 0.5))
    assert "first_stage" in warned
    with pytest.warns(IvqteWarning, match="unbounded"):
        assert "inf" in fit.band(0.999, kind="weak_iv")["set"].iloc[0]


@pytest.mark.parametrize("seed", range(20))
def test_the_search_finds_what_a_fine_grid_does(seed):
    zeros = (
        np.sort(np.random.default_rng(seed).choice(np.arange(-4, 5, 2), 2, replace=False)) + 0.37
    )

    def deviates(value):
        return np.array([30 * np.prod(value - zeros) / (1 + value**2)])

    pieces = inversion.accepted(deviates, inversion.grid(zeros[0], 0.05, 0.0, 2.0), 3.84, 1e-3)
    for value in np.linspace(-8, 8, 401):
        inside, square = any(low <= value <= high for low, high in pieces), deviates(value)[0] ** 2
        assert inside if square <= 3.84 else (square < 5.5 or not inside)


def test_a_mass_point_has_an_exact_estimate_and_no_error():
    data = draw(3000)
    data["y"] = np.maximum(data.y - data.x1 - data.y.quantile(0.6), 0.0) * (np.arange(3000) % 2)
    fit, warned = kinds(lambda: ivqte(IV, data, "ivqr", [0.2, 0.95]))
    assert "mass_point" in warned
    assert abs(effect(fit)[0, 0]) < 1e-9
    assert np.isnan(effect(fit)[:, 1]).tolist() == [True, False]


def test_a_rounded_outcome_can_be_interpolated_whatever_the_treatment():
    model = Model("continuous")
    data = rows(model, 4000)
    exact, rounded = (
        model.fit(data),
        model.fit(data.assign(y=(2 * data.y).round() / 2), ties="interpolate"),
    )
    assert np.all(np.abs(effect(rounded) - effect(exact))[:, 0] < effect(exact)[:, 1])


@pytest.mark.parametrize("method", ["ivqr", "2sls"])
def test_exogeneity_is_rejected_only_when_it_fails_and_survives_a_pickle(method):
    quantiles = QUARTILES if method == "ivqr" else None
    for endogeneity, rejected in ((0.0, False), (0.6, True)):
        model = Model("continuous", endogeneity=endogeneity)
        fit = model.fit(rows(model, 2000), quantiles)
        assert (fit.test("exogeneity").p_value < 0.001) == rejected
    assert pickle.loads(pickle.dumps(fit)).test("exogeneity") == fit.test("exogeneity")
    with pytest.raises(IvqteError, match="without_data"):
        fit.without_data().test("exogeneity")


def test_several_treatments_can_be_written_three_ways_and_predict():
    data = rows(MODELS["Two treatments"])
    fits = [
        ivqte(formula, data, "ivqr", 0.5)
        for formula in (
            "y ~ d + e + x1 | z1 + z3 + x1",
            "y ~ x1 | d + e ~ z1 + z3",
            "y ~ 1 + x1 + [d + e ~ z1 + z3]",
        )
    ]
    for fit in fits:
        pd.testing.assert_frame_equal(fit.tidy(), fits[0].tidy())
    assert "The treatments are d and e." in note(fit)
    assert fit.predict({"d": [1], "e": [2], "x1": [3]}).iloc[0, 0] == pytest.approx(
        fit.params @ [1, 2, 3, 1]
    )
    assert fit.margins().term.tolist() == [*fit.diagnostics().strength.index, "x1"]
    with pytest.raises(IvqteError, match="one endogenous term"):
        fit.band(kind="weak_iv")


@pytest.mark.parametrize("formula", ["y ~ d + x1 | z1", "y ~ d + x1 + x2 | z1 + x2"])
def test_a_covariate_left_out_after_the_bar_is_still_pointed_out(formula):
    with pytest.raises(IvqteError, match=r'write "y ~ d \| z1 \+ x1'):
        ivqte(formula, rows(Model()), "ivqr")


@pytest.mark.parametrize(
    "formula", ["y ~ e | z1", "y ~ d | z3", "y ~ 1 + d | 1 + z1 + z3", "y ~ d + e | z1 + z3"]
)
@pytest.mark.parametrize("entry_point", [ivqte, ivate])
def test_the_default_never_picks_it_and_offers_it(formula, entry_point):
    with pytest.raises(IvqteError, match='method="ivqr"'):
        entry_point(formula, rows(MODELS["Two treatments"]))
