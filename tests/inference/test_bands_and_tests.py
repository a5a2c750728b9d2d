import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from benchmarks.designs import Population, true_effect
from ivqte import IvqteError, IvqteWarning, Known, ivate, ivqte
from ivqte.inference.process import Simulation
from ivqte.inference.weak_iv import ratio_set
from tests.support import IV, NO_IV, QUARTILES, draw, for_calls


def test_the_critical_value_for_independent_estimates_is_sidaks():
    simulation = Simulation(200_000, 0)
    cov = np.diag([1.0, 4, 9, 1e-6])
    assert simulation.critical_value(cov, 0.9) == pytest.approx(
        ndtri((1 + 0.9**0.25) / 2), abs=0.01
    )
    assert simulation.critical_value(cov, 0.9, two_sided=False) == pytest.approx(
        ndtri(0.9**0.25), abs=0.01
    )
    assert simulation.critical_value(np.ones((3, 3)), 0.95) == pytest.approx(1.96, abs=0.01)


def test_drawing_from_the_covariance_equals_multiplying_the_influence_functions():
    fit = ivqte(IV, draw(), draws=50_000)
    record = fit._record
    from ivqte.base.findings import Log

    influence = record.rows.outcomes.effect_influence(record.quantiles, Log())
    process = np.random.default_rng(1).normal(size=(20_000, 600)) @ influence
    slow = np.quantile(np.abs(process / fit.std_errors.to_numpy()).max(axis=1), 0.95)
    band = fit.band()
    np.testing.assert_allclose(
        (band.upper - band.estimate) / fit.std_errors.to_numpy(), slow, rtol=0.015
    )


@for_calls(lambda call: call.entry_point == "ivqte")
def test_every_quantile_estimator_has_bands_and_the_four_tests(call):
    data = draw(3000, instrument=call.instrument, spread=2.0, effect=2.0)
    fit = call(data)
    band, pointwise = fit.band(), fit.conf_int().loc["d"]
    assert band.index.tolist() == list(QUARTILES)
    assert ((band.lower < pointwise.lower) & (band.upper > pointwise.upper)).all()
    below, above = fit.band(side="lower"), fit.band(side="upper")
    assert ((below.lower > band.lower) & np.isposinf(below.upper) & np.isneginf(above.lower)).all()
    assert fit.band().equals(band)
    rejected = {
        null: fit.test(null).p_value < 0.01
        for null in ("no_effect", "constant", "nonnegative", "nonpositive")
    }
    assert rejected == {
        "no_effect": True,
        "constant": True,
        "nonnegative": False,
        "nonpositive": True,
    }
    assert "The effect of d is the same at every fitted quantile" in str(fit.test("constant"))


def test_size_and_uniform_coverage():
    nulls, rows = ("no_effect", "constant", "nonnegative", "nonpositive"), []
    for seed in range(200):
        fit = ivqte(IV, draw(1500, seed, effect=0, spread=1), draws=500)
        band = fit.band()
        rows.append(
            [
                *(fit.test(null).p_value < 0.05 for null in nulls),
                ((band.lower > 0) | (band.upper < 0)).any(),
            ]
        )
    assert np.mean(rows, axis=0).max() < 0.05 + 3.3 * np.sqrt(0.05 * 0.95 / 200)
    assert np.mean(rows) > 0.015


def test_a_bootstrap_band_allows_for_the_number_of_draws():
    fit = ivqte(IV, draw(), quantiles=QUARTILES, vcov="bootstrap", draws=12)
    normal = fit._record.simulation.critical_value(fit.cov.to_numpy(), 0.95)
    multiple = (fit.band().upper - fit.params["d"]) / fit.std_errors["d"]
    np.testing.assert_allclose(multiple, stats.t.ppf(ndtr(normal), 11))


def test_kappas_band_and_test_allow_alike_for_noisy_standard_errors():
    fit = ivqte(IV, draw(effect=0.3), "kappa", QUARTILES)
    record = fit._record
    normal = record.simulation.critical_value(fit.cov.loc["d", "d"].to_numpy(), 0.95)
    multiple = (fit.band().upper - fit.params["d"]) / fit.std_errors["d"]
    np.testing.assert_allclose(multiple, stats.t.ppf(ndtr(normal), record.band_degrees))
    level = 1 - fit.test("no_effect").p_value
    assert (fit.band(level).lower / fit.std_errors["d"]).max() == pytest.approx(0, abs=0.1)


def test_a_mean_has_the_usual_interval_and_t_test():
    fit = ivate(IV, draw(effect=0.2))
    np.testing.assert_allclose(fit.band()[["lower", "upper"]], fit.conf_int())
    assert fit.test("no_effect").p_value == pytest.approx(fit.pvalues["d"])
    assert fit.test("nonpositive").p_value == pytest.approx(ndtr(-fit.tidy().statistic[0]))


def test_with_interactions_no_effect_covers_every_term_that_holds_the_treatment():
    data = draw(3000, effect=0, spread=1).assign(y=lambda rows: rows.y + rows.d * rows.x1)
    fit = ivqte("y ~ d + d:x1 | z + x1 + x2", data, "kappa", QUARTILES)
    assert fit.test("no_effect").p_value < 0.001 < fit.test("no_effect", term="d").p_value
    assert fit.band(term="x1").estimate.tolist() == fit.params["x1"].tolist()
    with pytest.raises(IvqteError, match="no one sign"):
        fit.test("nonnegative")


@pytest.mark.parametrize("outcome", ["zeros", "count"])
def test_the_discrete_band_covers_and_is_informative(outcome):
    population, quantiles = Population(outcome=outcome), (0.1, 0.3, 0.5, 0.8)
    truth = true_effect(population, quantiles)
    bands = [
        ivqte(IV, draw(2000, seed, outcome=outcome), quantiles=quantiles, draws=500).band(
            kind="discrete"
        )
        for seed in range(60)
    ]
    assert np.mean([((b.lower <= truth) & (truth <= b.upper)).all() for b in bands]) >= 0.93
    assert np.median([(b.upper - b.lower).max() for b in bands]) <= 2


def test_the_discrete_band_is_the_minkowski_difference_of_the_inverted_cdf_bands():
    rng = np.random.default_rng(0)
    d = np.arange(600) % 2
    fit = ivqte(
        "y ~ d",
        {"y": rng.binomial(3, 0.42 + 0.15 * d), "d": d},
        quantiles=[0.12, 0.3, 0.5, 0.7, 0.88],
    )
    cdfs, band = fit.distributions.band(), fit.band(kind="discrete")
    for tau, row in band.iterrows():
        least, most = (
            {arm: (cdfs.loc[arm][side] >= tau).idxmax() for arm in ("Y0", "Y1")}
            for side in ("upper", "lower")
        )
        assert (row.lower, row.upper) == (least["Y1"] - most["Y0"], most["Y1"] - least["Y0"])


def test_uniform_inference_leaves_out_a_mass_point_and_says_so():
    fit = ivqte(IV, draw(2000, outcome="zeros"), quantiles=[0.1, 0.6, 0.8])
    with pytest.warns(IvqteWarning, match="no standard error at quantile 0.1.*discrete"):
        assert fit.band().lower.isna().tolist() == [True, False, False]
    with pytest.warns(IvqteWarning, match="left out"):
        assert fit.test("no_effect").p_value < 0.01
    with pytest.raises(IvqteError, match="No estimate has a standard error"):
        ivqte(IV, draw(2000, outcome="zeros"), quantiles=0.1).test("no_effect")


@pytest.mark.parametrize("moments", [(1.0, 5.0), (5.0, 1.0), (0.5, 0.5), (-5.0, -0.2)])
def test_the_ratio_set_equals_testing_every_value(moments):
    cov, values = np.array([[1.0, 0.3], [0.3, 1.0]]), np.linspace(-200, 200, 40_001)
    accepted = (moments[0] - values * moments[1]) ** 2 <= ndtri(0.975) ** 2 * (
        1 - 0.6 * values + values**2
    )
    inside = np.any(
        [
            (low <= values) & (values <= high)
            for low, high in ratio_set(np.array(moments), cov, 0.95)
        ],
        axis=0,
    )
    np.testing.assert_array_equal(inside, accepted)


def test_the_weak_set_equals_testing_every_pair_of_outcomes():
    data, tau = draw(500, compliers=0.7), 0.4
    w = ((data.z - data.score) / (data.score * (1 - data.score)) * (2 * data.d - 1)).to_numpy()
    grids = [np.sort(data.y[data.d == arm]) for arm in (0, 1)]
    zero, one = (
        (w * (data.d == arm).to_numpy()) * ((data.y.to_numpy() <= grids[arm][:, None]) - tau)
        for arm in (0, 1)
    )
    a, b = (rows.mean(axis=1) / rows.std(axis=1) * np.sqrt(500) for rows in (zero, one))
    rho = np.corrcoef(zero, one)[: len(a), len(a) :]
    i, j = np.nonzero(
        (a[:, None] ** 2 - 2 * rho * a[:, None] * b + b**2) / (1 - rho**2)
        <= stats.chi2.ppf(0.95, 2)
    )
    slow = (grids[1][j] - grids[0][i + 1]).min(), (grids[1][j + 1] - grids[0][i]).max()
    band = ivqte(IV, data, quantiles=tau, propensity=Known("score")).band(kind="weak_iv")
    np.testing.assert_allclose(
        band[["lower", "upper"]].iloc[0], slow, atol=0.02 * (slow[1] - slow[0])
    )


@pytest.mark.parametrize("share", [0.02, 0.5])
def test_weak_sets_cover_at_any_strength(share):
    truth = [true_effect(Population(compliers=share), quantiles)[0] for quantiles in ((0.5,), None)]
    covered = []
    for seed in range(100):
        data = draw(2000, seed, compliers=share)
        bands = [
            fit.band(kind="weak_iv").iloc[0]
            for fit in (ivqte(IV, data, quantiles=0.5), ivate(IV, data))
        ]
        covered.append(
            [band.lower <= value <= band.upper for band, value in zip(bands, truth, strict=True)]
        )
    assert np.mean(covered, axis=0).min() > 0.95 - 3.3 * np.sqrt(0.95 * 0.05 / 100)


@pytest.mark.parametrize("method", ["weighting", "matching", "2sls"])
def test_a_weak_set_is_unbounded_when_it_must_be_and_usual_when_it_can_be(method):
    with pytest.warns(IvqteWarning, match="unbounded"):
        band = ivate(IV, draw(compliers=0.01), method).band(kind="weak_iv")
    assert np.isinf(band[["lower", "upper"]]).all(axis=None)
    assert "inf" in band["set"].iloc[0]
    strong = ivate(IV, draw(20_000), method)
    np.testing.assert_allclose(
        strong.band(kind="weak_iv")[["lower", "upper"]], strong.conf_int()[:1], atol=0.01
    )


def test_dominance_in_an_experiment_matches_the_smirnov_test():
    rng = np.random.default_rng(0)
    d = np.arange(4000) % 2
    y = rng.normal(size=4000) + 0.08 * d
    found = ivate("y ~ d", {"y": y, "d": d}).distributions
    for null, alternative in (
        ("equal", "two-sided"),
        ("untreated_dominates", "less"),
        ("treated_dominates", "greater"),
    ):
        peer = stats.ks_2samp(y[d == 1], y[d == 0], alternative)
        assert found.test(null).statistic == pytest.approx(peer.statistic, abs=0.003)
        assert found.test(null).p_value == pytest.approx(peer.pvalue, abs=0.08)


def test_bands_where_they_do_not_apply():
    data = draw()
    for call, message in [
        (lambda: ivqte(NO_IV, data).band(kind="weak_iv"), "no instrument"),
        (lambda: ivqte(IV, data, "kappa").band(kind="discrete"), "unconditional"),
        (lambda: ivate(IV, data).band(kind="discrete"), "A mean"),
        (lambda: ivate(IV, data).test("constant"), "two quantiles"),
        (lambda: ivqte(IV, data).band(kind="weak"), "Did you mean 'weak_iv'"),
        (lambda: ivqte(IV, data).band(95), "level=0.95"),
        (lambda: ivqte(IV, data).test("no effect"), "Did you mean 'no_effect'"),
    ]:
        with pytest.raises(IvqteError, match=message):
            call()
