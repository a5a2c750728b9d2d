from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.numdiff import approx_fprime

from benchmarks.designs import Population, many
from ivqte import IvqteError, ivate, ivqte
from tests.support import IV, NO_IV, draw


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_margins_match_statsmodels(link):
    data = draw(outcome="binary")
    fit = ivate(NO_IV, data, "kappa", link=link)
    peer = getattr(smf, link)(NO_IV, data).fit(disp=0, cov_type="HC0")
    at_means = peer.get_margeff("mean", dummy=True)
    np.testing.assert_allclose(fit.margins().estimate, at_means.margeff, rtol=1e-6)
    np.testing.assert_allclose(fit.margins().std_error, at_means.margeff_se, rtol=1e-5)
    averaged = peer.get_margeff("overall", dummy=True).margeff
    np.testing.assert_allclose(fit.margins("compliers").estimate, averaged, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "link"),
    [("y ~ d + d:x1 | z + x1 + C(g)", "logit"), ("y ~ d | z + x1 + C(g)", "random_probit")],
)
def test_margins_are_changes_in_predictions_and_their_gradient_is_right(formula, link):
    data = draw(3000, outcome="binary").assign(g=lambda rows: rows.index % 3)
    fit = ivate(formula, data, "kappa", link=link)
    record = fit._record
    kappa = record.rows.response.compliers.weights

    def change(high, low):
        return np.average(
            fit.predict(data.assign(**high)) - fit.predict(data.assign(**low)), weights=kappa
        )

    expected = [
        change({"d": 1}, {"d": 0}),
        change({"x1": data.x1 + 1e-5}, {"x1": data.x1 - 1e-5}) / 2e-5,
        change({"g": 1}, {"g": 0}),
        change({"g": 2}, {"g": 0}),
    ]
    np.testing.assert_allclose(fit.margins("compliers").estimate, expected, rtol=1e-6)

    def at_treated(values):
        return (
            type(fit)(replace(record, values=values[None])).margins("treated").estimate.to_numpy()
        )

    slope = approx_fprime(record.values[0], at_treated, centered=True)
    errors = np.sqrt(np.diag(slope @ record.cov @ slope.T))
    np.testing.assert_allclose(fit.margins("treated").std_error, errors, rtol=1e-6)


def test_the_average_over_compliers_counts_its_own_sampling_error():
    population = Population()
    truth = 1 + 4 * many(population).query("complier").x1.mean()
    rows = []
    for seed in range(200):
        data = draw(1500, seed).assign(y=lambda r: r.y + 4 * r.d * r.x1)
        fit = ivate("y ~ d + d:x1 | z + x1 + x2", data, "kappa")
        rows.append(fit.margins("compliers").loc[0, ["estimate", "std_error"]])
    estimates, errors = np.array(rows, dtype=float).T
    assert errors.mean() / estimates.std() == pytest.approx(1, abs=3.3 / np.sqrt(400))
    assert abs(estimates.mean() - truth) < 3.3 * estimates.std() / np.sqrt(200)


def test_margins_of_a_linear_fit_are_its_coefficients():
    fit = ivqte(IV, draw(), "kappa", [0.3, 0.6])
    expected = fit.tidy().query("term != 'Intercept'")
    np.testing.assert_allclose(
        fit.margins().iloc[:, 1:], expected.iloc[:, 1:], rtol=1e-8, atol=1e-12
    )


def test_margins_where_they_do_not_apply():
    with pytest.raises(IvqteError, match="no response function"):
        ivate(IV, draw()).margins()
    with pytest.raises(IvqteError, match="no weights that find the compliers"):
        ivate(IV, draw(), "2sls").margins("compliers")
