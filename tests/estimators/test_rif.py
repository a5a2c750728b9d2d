"""Unconditional quantile regression, against R's rifreg and against its own definition."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.stats import norm

from ivqte import IvqteError, ivqte
from tests.support import NO_IV, draw, outside

WAGES = "lwage ~ union + educ + exper + expersq + female + nonwhite"


def test_it_gives_rifregs_estimates_and_its_bootstraps_errors():
    """By rifreg 1.1.0, which bins its density. Its 1,000 draws leave each error 2.2% of noise."""
    fit = ivqte(WAGES, outside("cps78_85.csv"), "rif", [0.5, 0.9], bandwidth=0.1207479639)
    estimates, errors = (each[["union", "educ"]] for each in (fit.params, fit.std_errors))
    np.testing.assert_allclose(estimates, [0.230847, -0.042773, 0.097440, 0.108695], rtol=0.002)
    np.testing.assert_allclose(errors, [0.0475, 0.0687, 0.00987, 0.01539], rtol=0.15)


def test_it_is_least_squares_on_the_recentred_influence_function():
    data = draw(601)
    quantile = np.quantile(data.y, 0.3, method="inverted_cdf")
    rif = quantile + (0.3 - (data.y <= quantile)) / norm.pdf(data.y, quantile, 0.4).mean()
    expected = smf.ols("rif ~ d + x1 + x2", data.assign(rif=rif)).fit().params
    found = ivqte(NO_IV, data, "rif", 0.3, bandwidth=0.4).params.droplevel("quantile")
    np.testing.assert_allclose(found, expected[found.index])


def test_its_errors_are_the_spread_of_its_estimates():
    def fit(seed):
        return ivqte("y ~ d + x1", draw(800, seed), "rif", [0.2, 0.9], vcov="analytic")

    fits = list(map(fit, range(count := 200)))
    ratios = np.mean([f.std_errors for f in fits], 0) / np.std([f.params for f in fits], 0)
    assert np.abs(ratios - 1).max() < 3.3 / np.sqrt(2 * count), ratios


def test_it_warns_on_a_mass_point_and_takes_no_instrument():
    fit = ivqte(NO_IV, draw(outcome="zeros"), "rif", [0.1, 0.7])
    assert "mass point at or next to quantile 0.1. " in fit.warnings[0]
    assert "not quantile treatment effects" in " ".join(str(fit).split())
    with pytest.raises(IvqteError, match="takes no instrument"):
        ivqte("y ~ d | z", draw(), "rif")


def test_the_short_tail_of_a_skewed_outcome_is_not_flattened():
    """With log Y = x + e, a unit shift in x multiplies every quantile by e, so the slope is q."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 200_000)) * [[0.8], [0.9]]
    fit = ivqte("y ~ x", {"y": np.exp(x + noise), "x": x}, "rif", [0.05, 0.5])
    truth = np.exp(norm.ppf([0.05, 0.5]) * np.hypot(0.8, 0.9))
    assert np.all(np.abs(fit.params["x"] - truth) < 3.3 * fit.std_errors["x"])
