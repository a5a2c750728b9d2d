"""Kernels and scikit-learn classifiers as first steps."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.designs import Population, true_effect
from ivqte import IvqteError, IvqteWarning, Kernel, Learner, ivate, ivqte
from tests.support import IV, QUARTILES, assert_calibrated, draw, effect


def test_a_local_logit_with_a_wide_bandwidth_is_the_logit():
    data = draw(2000)
    wide = ivate("y ~ d | z + x1", data, propensity=Kernel(bandwidth=20.0))
    np.testing.assert_allclose(effect(wide), effect(ivate("y ~ d | z + x1", data)), rtol=0.03)


def test_a_kernel_score_on_cells_is_saturated():
    data = draw().assign(g=lambda rows: rows.x1 > 0)
    fit = ivqte("y ~ d | z + g + x2", data, propensity="kernel")
    np.testing.assert_allclose(effect(fit), effect(ivqte("y ~ d | z + g * x2", data)), rtol=1e-6)


@pytest.mark.parametrize("link", ["logit", "identity"])
def test_a_kernel_score_follows_a_curve_that_a_logit_misses(link):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 3000)
    d = rng.random(3000) < 0.2 + 0.6 * x**2
    data = {"y": d + 4 * x**2 + rng.normal(size=3000), "d": d, "x": x}
    estimate, error = effect(ivate("y ~ d + x", data, propensity=Kernel(link=link)))[0]
    assert abs(estimate - 1) < 3.5 * error < 0.2
    assert ivate("y ~ d + x", data, propensity="logit").params["d"] > 1.5


@pytest.mark.parametrize("method", ["kappa", "weighting"])
def test_a_kernel_projection_finds_the_effect(method):
    truth = (
        1 + 0.5 * ndtri(QUARTILES) if method == "kappa" else true_effect(Population(), QUARTILES)
    )
    estimate, error = effect(ivqte(IV, draw(3000), method, QUARTILES, projection="kernel")).T
    assert np.all(np.abs(estimate - truth) < 3.5 * error)


@pytest.mark.parametrize("target", ["all", "treated"])
def test_a_learners_intervals_cover(target):
    population, learner = Population(), Learner(LogisticRegression(), folds=2)
    truth = true_effect(population, QUARTILES, target)
    assert_calibrated(
        population,
        1500,
        100,
        lambda d: ivqte(IV, d, quantiles=QUARTILES, propensity=learner, target=target),
        truth,
    )


class BlindToTheInstrument(LogisticRegression):
    """A poor score, beside a good model of the outcome."""

    def predict_proba(self, features):
        chances = super().predict_proba(features)
        return np.full_like(chances, 0.5) if chances.shape[1] == 2 else chances


def test_the_orthogonal_moment_survives_a_wrong_score():
    data = draw(8000, instrument=False)
    naive = ivate(
        "y ~ d + x1 + x2", data, propensity=Learner(DummyClassifier(), calibrate=False)
    ).params["d"]
    robust = ivate(
        "y ~ d + x1 + x2", data, propensity=Learner(BlindToTheInstrument(), calibrate=False)
    ).params["d"]
    assert naive - 1 > 0.5
    assert abs(robust - 1) < 0.1


def test_the_seed_fixes_the_folds_and_the_estimator_is_left_unfitted():
    data, estimator = draw(), make_pipeline(StandardScaler(), LogisticRegression())
    first, again, other = (
        ivate(IV, data, propensity=Learner(estimator), weights=1 + data.x2, seed=seed).params["d"]
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert not hasattr(estimator[-1], "coef_")


def test_clusters_stay_in_one_fold():
    data = draw()
    folds = ivate(
        IV, data, propensity=Learner(LogisticRegression()), cluster="school"
    )._record.rows.score.folds
    assert pd.Series(folds).groupby(data.school).nunique().max() == 1


def test_bad_learners():
    data = draw(weighted=True)
    with pytest.raises(IvqteError, match="predict_proba"):
        Learner(LinearRegression())
    with pytest.raises(IvqteError, match="takes no sample weights"):
        ivate(IV, data, propensity=Learner(KNeighborsClassifier(50)), weights="w")
    with pytest.raises(IvqteError, match="no orthogonal moment"):
        ivate(IV, data, "kappa", propensity=Learner(LogisticRegression()))
    with pytest.warns(IvqteWarning, match="ConvergenceWarning"):
        ivate(IV, data, propensity=Learner(LogisticRegression(max_iter=1)))


def test_heavy_libraries_stay_off_the_import_path():
    heavy = ["sklearn", "cvxpy", "matplotlib", "scipy.stats", "joblib", "pooch", "tqdm", "tabulate"]
    code = f"import sys, ivqte; print([m for m in {heavy} if m in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "[]\n"
    )
