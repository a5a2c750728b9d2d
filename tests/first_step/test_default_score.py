"""The default score is calibrated, is blind to how a factor is coded, and costs no rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.studies.default_score import bounded, classes, varying_slopes
from ivqte import Logit, ivate
from ivqte.base.findings import Log
from tests.support import note

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")


def test_a_score_that_overshoots_is_recalibrated():
    data = bounded(np.random.default_rng(0), 6000)
    fit = ivate("y ~ d + x + w + b", data)
    assert "recalibrated" in note(fit)
    truth, score = data.p.to_numpy(), fit.augment().score.to_numpy()
    assert np.median(score[truth == truth.min()]) == pytest.approx(truth.min(), abs=0.03)
    assert fit.nobs == len(data)


def test_the_errors_of_a_recalibrated_score_match_the_bootstrap():
    data, score = bounded(np.random.default_rng(1), 2000), Logit(recalibrated=True)
    errors = [
        ivate("y ~ d + x + w + b", data, propensity=score, **keywords).std_errors["d"]
        for keywords in ({}, {"vcov": "bootstrap", "draws": 200, "progress": False})
    ]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)  # three Monte Carlo errors


def test_tails_that_are_really_thin_stay_so_and_warn():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(2, 4000))
    d = rng.random(4000) < expit(2.5 * x + np.abs(w))
    fit = ivate("y ~ d + x + w", {"y": d + x + rng.normal(size=4000), "d": d, "x": x, "w": w})
    assert "recalibrated" not in note(fit)
    assert any("Overlap is poor" in text and 'adjust="."' in text for text in fit.warnings)


@pytest.mark.parametrize("method", ["weighting", "matching", "counterfactual"])
def test_the_coding_of_a_factor_moves_nothing(method):
    data = varying_slopes(np.random.default_rng(0), 1500)
    fits = [
        ivate(f"y ~ d + x + w + C(site{coding})", data.assign(site=(data.site + shift) % 4), method)
        for shift, coding in ((0, ""), (1, ""), (2, ", Sum"))
    ]
    for fit in fits[1:]:
        pd.testing.assert_frame_equal(fit.tidy(), fits[0].tidy(), rtol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_an_assignment_by_classes_loses_no_rows(seed):
    data = classes(np.random.default_rng(seed), 2400)
    fit = ivate("y ~ d + experience", data)
    assert fit.nobs == len(data)
    assert any("looks clustered" in warning for warning in fit.warnings)
    assert not ivate("y ~ d + experience", data, cluster="room").warnings


@pytest.mark.parametrize("n", [3000, 40_000])
def test_a_steep_curve_in_whole_years_is_not_taken_for_clusters(n):
    rng = np.random.default_rng(0)
    age = rng.integers(18, 66, n)
    index = 1.5 - ((age - 41) / 7.5) ** 2
    d = rng.random(n) < expit(index)
    fit = ivate(
        "y ~ d + age", {"y": d + index + rng.normal(size=n), "d": d, "age": age}, target="treated"
    )
    assert not any("clustered" in warning for warning in fit.warnings)
    assert abs(fit.params["d"] - 1) < 3 * fit.std_errors["d"]


@pytest.mark.parametrize("absorb", [None, "g"])
def test_a_recalibrated_scores_influence_is_the_derivative_in_a_rows_weight(absorb):
    data = bounded(np.random.default_rng(2), 20_000).assign(g=np.arange(20_000) % 40, s=1.0)

    def fit(frame):
        score = Logit(added=[("product", "w", "b")], recalibrated=True)
        return ivate("y ~ d + x + w + b", frame, propensity=score, weights="s", absorb=absorb)

    base, rng = fit(data), np.random.default_rng(3)
    influence = base._record.rows.outcomes.effect_influence(None, Log())[:, 0]
    changes = 0.01 * rng.normal(size=(6, len(data)))
    moves = [fit(data.assign(s=1 + change)).params["d"] - base.params["d"] for change in changes]
    assert np.std(moves - changes @ influence) < 0.15 * np.std(moves)


@pytest.mark.parametrize("seed", range(5))
def test_a_few_classes_that_each_have_their_own_value_lose_no_rows(seed):
    rng = np.random.default_rng(seed)
    data = classes(rng, 600).assign(size=lambda rows: rng.normal(size=30)[rows.room])
    assert ivate("y ~ d + size", data).nobs == len(data)


def test_a_recalibrated_score_that_leaves_an_imbalance_warns():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 8000))
    d = rng.random(8000) < 0.15 + 0.7 * ((a > 0) ^ (b > 0.5))
    fit = ivate("y ~ d + a + b", {"y": d + a + b + noise, "d": d, "a": a, "b": b})
    assert "recalibrated" in note(fit)
    assert "imbalance" in [finding.kind for finding in fit.findings if finding.warns]
