"""The score that balances its terms, against its own equations and their stacked sandwich."""

import pickle

import numpy as np
import pytest
from scipy.optimize import root
from scipy.special import expit

from ivqte import Balancing, IvqteError, ivate
from tests.support import NO_IV, assert_same, draw, effect, for_calls, outside


def test_it_gives_the_late_of_military_service_by_the_stacked_moments():
    data = outside("sipp.dta").dropna(subset=["kwage", "educ"]).query("rsncode != 999")
    fit = ivate("log(kwage) ~ nvstat | rsncode + age_5", data, propensity="balancing")
    np.testing.assert_allclose(effect(fit), [[0.22946233, 0.21301952]], rtol=1e-7)


@pytest.mark.parametrize("target", ["all", "treated", "untreated"])
def test_the_estimate_and_its_error_are_those_of_the_stacked_equations(target):
    data = draw(500, instrument=False)
    x, d, y = np.column_stack([np.ones(500), data.x1, data.x2]), data.d.values, data.y.values

    def moments(point):
        p = expit(x @ point[:3])
        weights = (d - p) / (p * (1 - p)) * {"all": 1, "treated": p, "untreated": 1 - p}[target]
        means = [weights * (d == arm) * (y - point[3 + arm]) for arm in (0, 1)]
        return np.column_stack([x * weights[:, None], *means])

    point = root(lambda point: moments(point).mean(0), np.zeros(5), tol=1e-12).x
    steps = 1e-6 * np.eye(5)
    jacobian = np.array([(moments(point + s) - moments(point - s)).sum(0) / 2e-6 for s in steps]).T
    influence = moments(point) @ np.linalg.inv(jacobian).T @ [0, 0, 0, -1, 1]
    fit = ivate(NO_IV, data, propensity=Balancing(), target=target, vcov="analytic")
    np.testing.assert_allclose(
        effect(fit), [[point[4] - point[3], np.linalg.norm(influence)]], 1e-6
    )
    np.testing.assert_allclose(fit.diagnostics().balance.after, 0, atol=1e-9)


@for_calls(lambda call: call.has_score)
def test_every_method_with_a_score_takes_it_and_stores_it(call):
    data = draw(instrument=call.instrument).assign(b=lambda rows: rows.y > 1.5)
    fit = call(data, propensity="balancing")
    assert "logit that balances" in " ".join(str(fit).split())
    assert_same(pickle.loads(pickle.dumps(fit)), fit)


def test_fixed_effects_are_balanced_as_their_dummies_are():
    data = draw(2600, instrument=False).assign(site=lambda rows: rows.index % 130)
    absorbed = ivate(NO_IV, data, propensity="balancing", absorb="site")
    dummies = ivate(f"{NO_IV} + C(site, contr.treatment)", data, propensity="balancing")
    np.testing.assert_allclose(effect(absorbed), effect(dummies), rtol=1e-6)


def test_it_says_when_no_weights_can_balance():
    """The treated's mean lies beyond every untreated row, and yet the arms overlap."""
    x = np.r_[np.linspace(0, 1, 100), np.linspace(0.5, 3, 100)]
    data = {"x": x, "d": np.arange(200) // 100, "y": np.sin(40 * x)}
    with pytest.raises(IvqteError, match="No weights balance the covariates exactly"):
        ivate("y ~ d + x", data, propensity="balancing", target="treated")
