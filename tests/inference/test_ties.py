import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from benchmarks import rounded
from benchmarks.invariance import data as invariance
from benchmarks.invariance.calls import QUANTILES
from benchmarks.studies import ties as study
from ivqte import IvqteError, ivqte, table
from ivqte.inference import tied_regression, ties
from ivqte.numerics import rounding
from tests.support import QUARTILES, draw, effect, for_calls, load, note

BIRTHS = "bweight ~ mbsmoke_ + mmarried + mage + fbaby + medu"


def sample(outcome, n=1500, instrument=False, seed=0):
    return rounded.sample(np.random.default_rng(seed), outcome, n, instrument)


def mid_quantiles(values, quantiles):
    support, counts = np.unique(values, return_counts=True)
    return np.interp(quantiles, (np.cumsum(counts) - counts / 2) / len(values), support)


@pytest.mark.parametrize("method", ["weighting", "matching", "kappa", "counterfactual"])
def test_birth_weights_get_an_interval_at_every_decile_and_errors_when_interpolated(method):
    rows = ivqte(BIRTHS, rounded.births(), method).tidy().head(9)
    assert ((rows.conf_low < rows.estimate) & (rows.estimate < rows.conf_high)).all()
    assert ((rows.p_value < 0.05) == (rows.conf_high < 0)).all()
    fit = ivqte(BIRTHS, rounded.births(), method, ties="interpolate")
    assert np.isfinite(fit.band()).all().all()
    assert fit.test("no_effect").p_value < 0.001
    assert np.abs(effect(fit)[:, 0] - rows.estimate).max() < 57  # two ounces


@for_calls(lambda call: call.entry_point == "ivqte" and call.method not in ("ivqr", "rif"))
@pytest.mark.parametrize("vcov", ["auto", "analytic", "bootstrap"])
def test_no_quantile_is_left_without_an_interval(call, vcov):
    data, quantiles = draw(900, outcome="count"), [0.05, 0.5, 0.9]
    fit = call(data, call.formula(x="x2"), quantiles=quantiles, vcov=vcov, draws=8)
    rows = fit.tidy()
    assert ((rows.conf_low <= rows.estimate) & (rows.estimate <= rows.conf_high)).all()
    assert rows.std_error.isna().any()
    assert "n/a" not in str(fit)


@pytest.mark.parametrize(
    ("outcome", "estimator", "kind"),
    [
        ("Whole-number scores", "Weighting, IV", "keep"),
        ("Earnings, a quarter at zero", "Weighting", "keep"),
        ("Counts", "Weighting", "interpolate"),
        ("Counts", "Kappa, IV", "interpolate"),
    ],
)
def test_intervals_cover_and_are_narrower_than_a_band(outcome, estimator, kind):
    draws = study.measure(outcome, study.ESTIMATORS[estimator], kind, 1000, 100, n_jobs=1)
    assert draws[:, 0].mean(axis=0).min() > 0.95 - 3.3 * np.sqrt(0.95 * 0.05 / 100)
    assert draws[:, 1].mean() < 0.9 * draws[:, 3].mean()


def test_without_ties_the_interval_is_the_usual_one():
    data = draw(40_000).assign(y=lambda rows: rows.y.round(3))
    fit = ivqte("y ~ d | z + x1", data, quantiles=QUARTILES)
    outcomes = fit._record.rows.outcomes
    reaches = ties.TiedEffects((outcomes,), np.array(QUARTILES)).intervals(
        outcomes.variance, np.arange(3)
    )
    widths = [np.ptp(reach(np.array([1.96]))) for reach in reaches.values()]
    assert fit._record.ties is None
    np.testing.assert_allclose(widths, 3.92 * fit.std_errors, rtol=0.15)


def test_a_tilted_plane_solves_its_linear_program():
    rng = np.random.default_rng(0)
    data = sample("Counts", 150).assign(x=rng.normal(size=150))
    columns = np.column_stack([data.d, data.x, np.ones(150)])
    residual = (
        data.y.to_numpy() - columns @ ivqte("y ~ d + x", data, "kappa", 0.4).params.to_numpy()
    )
    plane = tied_regression.Solution(columns, np.full(150, 1 / 150), residual.round(9), 0.4)
    tilts = 0.03 * rng.normal(size=(6, 3))
    for tilt, move in zip(tilts, plane.tilted(tilts, 150), strict=True):
        costs = np.concatenate([-150 * tilt, np.full(150, 0.4), np.full(150, 0.6)])
        exact = optimize.linprog(
            costs,
            A_eq=np.hstack([columns, np.eye(150), -np.eye(150)]),
            b_eq=plane.residual,
            bounds=[(None, None)] * 3 + [(0, None)] * 300,
        )
        np.testing.assert_allclose(move, exact.x[:3], atol=1e-6)


def test_stand_ins_give_about_the_intervals_of_all_rows(monkeypatch):
    data = sample("Earnings, a quarter at zero", 2000)
    data = data.assign(
        y=data.y * np.random.default_rng(0).uniform(1, 1.2, 2000), x=data.index / 2000
    )
    few = ivqte("y ~ d + x", data, "kappa", 0.24).conf_int()
    solve = tied_regression.Solution.tilted
    monkeypatch.setattr(
        tied_regression.Solution, "tilted", lambda fit, tilts, _: solve(fit, tilts, 2000)
    )
    whole = ivqte("y ~ d + x", data, "kappa", 0.24)
    assert whole._record.ties
    widths = whole.conf_int().diff(axis=1).upper.to_numpy()
    assert np.all(np.abs(few - whole.conf_int()).max(axis=1) < 0.25 * widths)


@pytest.mark.parametrize("method", ["weighting", "kappa"])
@pytest.mark.parametrize("kind", ["keep", "interpolate"])
def test_the_order_of_rows_and_the_outcomes_scale_do_not_matter(method, kind):
    data = sample("Whole-number scores", instrument=True)
    other = data.sample(frac=1, random_state=0).assign(y=lambda rows: 4 * rows.y - 1000)
    first, second = (
        ivqte("y ~ d | z + x", rows, method, QUARTILES, ties=kind).conf_int().loc["d"]
        for rows in (data, other)
    )
    np.testing.assert_allclose(second / 4, first, atol=1e-6)


def test_tables_plots_and_stored_results_show_the_interval():
    fit = ivqte("y ~ d + x", sample("Whole-number scores"), quantiles=QUARTILES, level=0.92)
    low, high = fit.conf_int().iloc[1]
    bare = pickle.loads(pickle.dumps(fit.without_data()))
    for shown in (fit.summary(), table(fit, fit), bare.summary()):
        for text in (
            str(shown),
            shown.to_html(),
            shown.to_markdown(),
            shown.to_csv(),
            shown.to_latex(),
        ):
            assert f"{low:.0f}, {high:.0f}" in text
    assert "92% confidence intervals are in brackets" in note(fit)
    shaded = fit.plot(band="pointwise").collections[0].get_paths()[0].vertices
    assert set(shaded[shaded[:, 0] == 0.5, 1]) == {low, high}
    assert bare.conf_int(0.99).equals(fit.conf_int(0.99))
    assert (fit.conf_int(0.5).lower >= fit.conf_int(0.999).lower).all()
    with pytest.raises(IvqteError, match="needs the rows"):
        bare.conf_int(0.5)


@pytest.mark.parametrize("outcome", ["Whole-number scores", "Counts"])
def test_interpolation_gives_ma_genton_and_parzens_quantiles(outcome):
    data, quantiles = sample(outcome, 4000), np.arange(1, 10) / 10
    expected = [mid_quantiles(data.y[data.d == arm], quantiles) for arm in (0, 1)]
    fit = ivqte("y ~ d", data, ties="interpolate")
    np.testing.assert_allclose(fit.distributions.quantiles().T, expected)
    regression = ivqte("y ~ d", data, "kappa", ties="interpolate")
    assert np.abs((regression.params["d"] - fit.params["d"]) / fit.std_errors["d"]).max() < 0.05
    np.testing.assert_allclose(regression.std_errors["d"], fit.std_errors["d"], rtol=0.2)


@pytest.mark.parametrize("method", ["weighting", "kappa"])
@pytest.mark.parametrize(
    ("outcome", "quantile", "mass"),
    [("Earnings, a quarter at zero", 0.17, 0), ("A top code", 0.87, 1)],
)
def test_a_true_mass_is_not_smeared(method, outcome, quantile, mass):
    fit = ivqte("y ~ d", sample(outcome, 6000), method, [0.5, quantile], ties="interpolate")
    assert fit.params["d", quantile] == pytest.approx(0, abs=1e-9)
    assert np.isnan(fit.std_errors["d", quantile])
    assert fit.std_errors["d", 0.5] > 0
    assert f"except for the mass at {mass}" in note(fit)
    assert "interpolate" not in " ".join(fit.warnings)


def test_the_interpolated_cdf_is_the_sum_of_its_rows_shares():
    rng = np.random.default_rng(0)
    outcome = np.concatenate([np.zeros(90), 10 * rng.integers(1, 7, 200), rng.uniform(0, 70, 40)])
    bounds, weights = rounding.neighbours(outcome), rng.normal(1, 1, 330)
    assert bounds[outcome == 30].tolist()[0] == [20, 40]  # the strays between are passed over
    assert not bounds[outcome == 0].any()
    found = rounding.interpolated(outcome, bounds, weights)
    steps = outcome - bounds[:, 0], bounds[:, 1] - outcome
    for value in [-1.0, 0.0, 30.0, 80.0, *rng.uniform(0, 70, 10)]:
        slow = weights @ rounding.share_below(value - outcome, *steps) / weights.sum()
        assert found.at(np.array(value), raw=True) == pytest.approx(slow)
    gaps = rng.normal(0, 8, 330)
    rise = (rounding.shortfall(gaps + 1e-6, *steps) - rounding.shortfall(gaps, *steps)) / 1e-6
    np.testing.assert_allclose(rise, rounding.share_below(gaps, *steps), atol=1e-5)


def test_interpolated_fits_keep_their_other_bands_and_their_bootstrap():
    data = sample("Counts", instrument=True)
    fit = ivqte("y ~ d | z + x", data, quantiles=QUARTILES, ties="interpolate")
    for kind in ("discrete", "weak_iv"):
        band = fit.band(kind=kind)
        assert ((band.lower < band.estimate) & (band.estimate < band.upper)).all()
    drawn = ivqte(
        "y ~ d | z + x", data, quantiles=QUARTILES, ties="interpolate", vcov="bootstrap", draws=150
    )
    pd.testing.assert_series_equal(drawn.std_errors, fit.std_errors, rtol=0.2)


@pytest.mark.parametrize("method", ["weighting", "kappa"])
def test_two_great_masses_and_a_coarsely_rounded_zero_are_not_smeared(method):
    rng = np.random.default_rng(0)
    d, draws = rng.integers(2, size=4000), rng.random(4000)
    weeks = np.where(
        draws < 0.35, 0, np.where(draws > 0.55 - 0.1 * d, 52, rng.integers(1, 52, 4000))
    )
    fit = ivqte("y ~ d", {"y": weeks, "d": d}, method, [0.3, 0.7], ties="interpolate")
    np.testing.assert_allclose(fit.params["d"], 0, atol=1e-9)
    assert "except for the mass at 0, 52" in note(fit)
    coarse = load("nsw").assign(y=lambda rows: np.ceil(rows.re78 / 5000) * 5000)
    fit = ivqte("y ~ treat", coarse, method, 0.2, ties="interpolate")
    assert fit.params.iloc[0] == pytest.approx(0, abs=1e-6)


def test_a_plane_that_runs_along_a_top_code_gets_the_interval_for_ties():
    rows = load("cps").sample(3000, random_state=0).assign(d=np.arange(3000) % 2)
    fit = ivqte("re78 ~ d + re75 + age", rows, "kappa", 0.85)
    assert "The interval at quantile 0.85 allows for tied outcomes" in note(fit)
    pd.testing.assert_frame_equal(fit.margins(), fit.tidy().head(3))


def test_a_uniform_band_holds_the_intervals_on_ties():
    fit = ivqte("bweight ~ mbsmoke_", rounded.births(), quantiles=[0.1, 0.25, 0.5, 0.75, 0.9])
    band, pointwise = fit.band().dropna(), fit.conf_int().loc["mbsmoke_"]
    assert len(band) > 1
    assert (band.lower <= pointwise.lower[band.index]).all()
    assert (band.upper >= pointwise.upper[band.index]).all()
    assert fit.without_data().band().dropna().equals(band)


@pytest.mark.parametrize(("formula", "method"), [("y ~ d + x1", "qr"), ("y ~ d | z + x1", "kappa")])
def test_intervals_on_ties_stay_with_their_terms_when_a_factor_is_absorbed(formula, method):
    data = draw(outcome="zeros").assign(firm=lambda rows: rows.school % 4)
    absorbed = ivqte(formula, data, method, [0.11, 0.23], absorb="firm")
    listed = ivqte(f"{formula} + C(firm)", data, method, [0.11, 0.23]).tidy()
    assert "tied outcomes" in note(absorbed)
    pd.testing.assert_frame_equal(absorbed.tidy(), listed[listed.term.isin(["d", "x1"])])


@pytest.mark.parametrize("units", [10, 0.1, 1234.5])
def test_the_zero_of_a_count_is_spread_in_any_units(units):
    count = np.random.default_rng(0).poisson(1.5, 1500).astype(float)
    bounds = rounding.neighbours(count)
    assert (bounds[count == 0] == [0, 1]).all()
    np.testing.assert_allclose(rounding.neighbours(units * count), units * bounds)


def test_a_zero_below_uneven_steps_stays_a_mass_in_any_units():
    hours = np.repeat([0.0, 10, 15, 20, 25], [200, 220, 230, 200, 150])
    for outcome in (hours, hours / 10):
        assert (rounding.neighbours(outcome)[hours == 0] == 0).all()


def test_rounding_does_not_choose_the_side_of_a_mass_that_an_interpolated_plane_touches():
    frames = (invariance.rescaled(invariance.sample("rounded"), origin=o) for o in (0, 150, 1990))
    keywords = {"frequency": "copies", "ties": "interpolate"}
    first, *others = (
        ivqte("y ~ d * x1 + C(region)", data, "kappa", QUANTILES, **keywords).params["d:x1"]
        for data in frames
    )
    np.testing.assert_allclose(others, [first, first], rtol=1e-6)
