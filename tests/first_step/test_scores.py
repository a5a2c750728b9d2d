from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

from ivqte import IvqteError, IvqteWarning, Known, Logit, Probit, Series, ivqte
from ivqte.base.findings import Log
from ivqte.first_step.scores import propensity
from ivqte.first_step.terms import series
from tests.support import IV, assert_same, draw, note


def record(model, data, **keywords):
    return ivqte(IV, data, quantiles=0.5, propensity=model, **keywords)._record.rows


@pytest.mark.parametrize(
    ("model", "link"),
    [(Logit(), sm.families.links.Logit()), (Probit(), sm.families.links.Probit())],
)
def test_weighted_scores_match_statsmodels(model, link):
    data = draw(weighted=True)
    columns = sm.add_constant(data[["x1", "x2"]])
    peer = sm.GLM(data.z, columns, sm.families.Binomial(link), var_weights=data.w).fit(tol=1e-13)
    np.testing.assert_allclose(record(model, data, weights="w").score.values, peer.mu, rtol=1e-6)


def test_the_warm_start_on_long_data_changes_nothing():
    data = draw(200_000)
    peer = sm.Logit(data.z, sm.add_constant(data[["x1", "x2"]])).fit(disp=0)
    np.testing.assert_allclose(
        record(Logit(), data, trim=None).score.values, peer.predict(), rtol=1e-8
    )


@pytest.mark.parametrize("model", [Logit(), Probit(), Series("x1 + x2")])
def test_the_correction_is_the_derivative_in_a_rows_weight(model):
    fitted = record(model, draw(), trim=None)
    design, sensitivity = fitted.design, np.random.default_rng(0).normal(size=(600, 1))
    for row in (0, 1, 2):
        moved = []
        for step in (1e-4, -1e-4):
            weights = design.weights * (1 + step * (np.arange(600) == row))
            score = propensity.fit(replace(design, weights=weights / weights.sum()), model, Log())
            moved.append(score.values @ sensitivity[:, 0])
        expected = (moved[0] - moved[1]) / 2e-4
        influence = np.zeros((600, 1))
        fitted.score.correct(influence, np.ones(600), sensitivity)
        assert influence[row, 0] == pytest.approx(expected, rel=1e-5)


def test_cross_validation_picks_what_refitting_without_each_row_picks():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x, weights = rng.random(150), rng.uniform(1, 2, 150)
        y = np.sin((2 + 2 * seed) * x) + rng.normal(size=150) / 2
        powers = series.legendre(x, 7)
        errors = []
        for order in range(1, 8):
            missed = [
                y[i]
                - np.polyval(
                    np.polyfit(
                        np.delete(x, i), np.delete(y, i), order, w=np.delete(weights, i) ** 0.5
                    ),
                    x[i],
                )
                for i in range(150)
            ]
            errors.append(weights @ np.square(missed))
        blocks = [powers[:, [j]] for j in range(7)]
        assert series.cross_validated(blocks, y, weights, None)[1] == np.argmin(errors)
        twice = [np.tile(block, (2, 1)) for block in blocks]
        ids = np.tile(np.arange(150), 2)
        assert series.cross_validated(twice, np.tile(y, 2), np.tile(weights, 2), ids)[
            1
        ] == np.argmin(errors)


def test_the_default_series_finds_a_curved_score():
    rng = np.random.default_rng(0)
    data = draw(20_000).assign(x1=rng.uniform(-1, 1, 20_000))
    truth = 0.2 + 0.6 * data.x1**2
    data["z"] = data["d"] = (rng.random(20_000) < truth) * 1
    assert np.abs(record("series", data).score.values - truth).mean() < 0.015


def test_trimming_drops_refits_and_reports():
    data = draw()
    score = record(Logit(), data).score.values
    inside = (score >= 0.2) & (score <= 0.8)
    fit = ivqte(IV, data, trim=0.2)
    assert_same(fit, ivqte(IV, data[inside], trim=None))
    assert f"{(~inside).sum()} rows with a score outside [0.2, 0.8] trimmed" in note(fit)


def test_a_least_squares_score_outside_the_unit_interval_is_doubted():
    with pytest.warns(IvqteWarning, match=r"outside \[0, 1\] in \d+ rows"):
        ivqte("y ~ d + x1", draw(steepness=2, instrument=False), propensity=Series("x1"), trim=None)


def test_dividing_by_a_least_squares_score_that_could_be_zero_is_doubted():
    data = draw(steepness=2, instrument=False)
    line = sm.OLS(data.d, sm.add_constant(data.x1)).fit(cov_type="HC0").get_prediction()
    # Give the row whose score is nearest one the other assignment.
    data.loc[data.index[np.abs(line.predicted_mean - 0.995).argmin()], "d"] = 0
    line = sm.OLS(data.d, sm.add_constant(data.x1)).fit(cov_type="HC0").get_prediction()
    chance = np.abs(np.where(data.d == 1, line.predicted_mean, 1 - line.predicted_mean))
    count = (chance < line.se_mean).sum()
    with pytest.warns(IvqteWarning, match=f"In {count} rows? the weight divides by a least-sq"):
        ivqte("y ~ d + x1", data, propensity=Series("x1"), trim=None)
    for score in (Logit("x1"), Series("x2")):
        assert "divides" not in note(ivqte("y ~ d + x1 + x2", data, propensity=score, trim=None))


def test_a_known_score_as_number_column_or_array():
    data = draw().assign(half=0.5)
    expected = ivqte(IV, data, propensity=Known(0.5))
    for known in ("half", data.half, np.full(600, 0.5)):
        assert_same(ivqte(IV, data, propensity=Known(known)), expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Known(50), "not a probability"),
        (lambda: Known("x1"), r"outside \[0, 1\]"),
        (lambda: Logit("x1 + y"), "is the outcome"),
        (lambda: Logit("x1 + z"), "is the instrument"),
        (lambda: Logit("z ~ x1"), "right-hand side"),
        (lambda: Logit("0 + x1"), "has a constant"),
        (lambda: Logit(3), "right-hand side"),
        (lambda: "logitt", "Did you mean 'logit'"),
    ],
)
def test_bad_first_steps(make, message):
    with pytest.raises(IvqteError, match=message):
        ivqte(IV, draw(), propensity=make())
