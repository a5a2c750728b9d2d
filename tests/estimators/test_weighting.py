import numpy as np
import pytest
import statsmodels.formula.api as smf

from benchmarks.designs import Population, true_effect
from ivqte import Known, Logit, Series, ivqte
from tests.support import IV, NO_IV, QUARTILES, assert_calibrated, draw, effect


def slow_quantile(outcome, weights, tau):
    values = np.unique(outcome)
    cdf = sorted(weights[outcome <= value].sum() / weights.sum() for value in values)
    return next(value for value, height in zip(values, cdf, strict=True) if height >= tau)


@pytest.mark.parametrize("target", ["all", "treated"])
@pytest.mark.parametrize("instrument", [True, False])
def test_estimates_follow_the_papers_formula(instrument, target):
    data = draw()
    z = data.z if instrument else data.d
    p = smf.logit("z ~ x1 + x2", data.assign(z=z)).fit(disp=0).predict()
    w = (z - p) / (p * (1 - p)) * (2 * data.d - 1) * (p if target == "treated" else 1)
    q0, q1 = (
        np.array([slow_quantile(data.y[data.d == d], w[data.d == d], tau) for tau in QUARTILES])
        for d in (0, 1)
    )
    fit = ivqte(IV if instrument else NO_IV, data, quantiles=QUARTILES, target=target)
    np.testing.assert_allclose(fit.params, q1 - q0)
    np.testing.assert_allclose(fit.distributions.quantiles(), np.column_stack([q0, q1]))
    assert fit.distributions.mean()["Y1"] == pytest.approx(np.average(data.y, weights=w * data.d))


def test_a_saturated_score_gives_the_efficient_influence_function():
    data, tau = draw(3000).assign(cell=lambda rows: rows.x2 + 2 * (rows.x1 > 0)), 0.5
    fit = ivqte("y ~ d | z + C(cell)", data, quantiles=tau)
    outcomes, influence = fit._record.rows.outcomes, 0
    p = data.groupby("cell").z.transform("mean")
    for arm, q in enumerate(fit.distributions.quantiles().iloc[0]):
        w = (data.d == arm) * (data.z - p) / (p * (1 - p))
        g = (data.d == arm) * ((data.y <= q) - np.average(data.y <= q, weights=w))
        m0, m1 = (data.cell.map(g[data.z == z].groupby(data.cell).mean()) for z in (0, 1))
        moment = data.z * (g - m1) / p - (1 - data.z) * (g - m0) / (1 - p) + m1 - m0
        share = (data.d * (data.z - p) / (p * (1 - p))).mean()
        influence -= moment / share * outcomes.sparsities(arm, np.array([tau]))[0]
    assert fit.std_errors.iloc[0] == pytest.approx(influence.std(ddof=0) / np.sqrt(3000), rel=1e-6)
    series = ivqte("y ~ d | z + C(cell)", data, quantiles=tau, propensity=Series("C(cell)"))
    np.testing.assert_allclose(effect(series), effect(fit))


def test_kappa_would_be_the_wrong_weight():
    """Frölich and Melly's Proposition 5."""
    population = Population()
    data, truth = draw(40_000), true_effect(population, (0.5,))[0]
    estimate, error = effect(ivqte(IV, data, quantiles=0.5))[0]
    by_kappa = ivqte("y ~ d | z", data, "kappa", 0.5, propensity=Logit("x1 + x2"))
    assert abs(estimate - truth) < 3 * error
    assert abs(effect(by_kappa)[0, 0] - truth) > 10 * error


def test_projected_weights_are_the_floored_fit_of_w_on_the_outcome():
    data = draw()
    fit = ivqte(IV, data, quantiles=QUARTILES, propensity=Known("score"), projection=Series("y"))
    treated = data[data.d == 1].assign(w=lambda r: (r.z - r.score) / (r.score * (1 - r.score)))
    w = np.maximum(smf.ols("w ~ y", treated).fit().fittedvalues, 0)
    expected = [slow_quantile(treated.y, w, tau) for tau in QUARTILES]
    np.testing.assert_allclose(fit.distributions.quantiles().Y1, expected)


def test_the_covariance_is_joint_across_quantiles():
    """In an experiment with normal outcomes, it is that of a Brownian bridge."""
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=20_000), "d": np.arange(20_000) % 2}
    cov = ivqte("y ~ d", data, quantiles=[0.25, 0.75]).cov.to_numpy()
    assert cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]) == pytest.approx(1 / 3, abs=0.01)


@pytest.mark.parametrize(
    ("population", "keywords"),
    [
        (Population(), {}),
        (Population(), {"projection": "series"}),
        (Population(), {"target": "treated"}),
        (Population(instrument=False), {}),
        (Population(clustered=True), {}),
    ],
)
def test_intervals_cover(population, keywords):
    def fit(data):
        return ivqte(
            population.formula, data, quantiles=QUARTILES, **population.sampling, **keywords
        )

    truth = true_effect(population, QUARTILES, keywords.get("target", "all"))
    assert_calibrated(population, 2000, 200, fit, truth)
