"""Kappa where some cell or subgroup has few compliers, and the projected mean."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS

from ivqte import IvqteWarning, Series, ivate, ivqte
from ivqte.first_step.checks import strength
from tests.support import IV, assert_covers, draw, effect, load

REGIONS = " + ".join(f"reg66{j}" for j in range(2, 10))
CELLS = "y ~ d | z + C(cell)"


def cells(rng, n=1500, compliers=0.25):
    z, taste = rng.integers(2, size=n), rng.random(n)
    d = np.where(taste < compliers, z, taste > 0.6)
    return pd.DataFrame({"y": d + rng.normal(size=n), "d": d, "z": z, "cell": np.arange(n) % 25})


def test_fitted_quantiles_stay_near_the_data_on_cards_example():
    data = load("card")
    formula = f"lwage ~ I(educ > 12) | nearc4 + black + age + fatheduc + motheduc + {REGIONS}"
    with pytest.warns(IvqteWarning, match="share of compliers is zero or negative.*reg668"):
        fitted = ivqte(formula, data, "kappa").predict().to_numpy()
    assert data.lwage.min() - 0.5 < fitted.min() < fitted.max() < data.lwage.max() + 0.5


def test_a_noisy_cell_gives_two_stage_least_squares_under_a_saturated_score():
    data = cells(np.random.default_rng(0))
    data.loc[data.cell == 3, "d"] = 1 - data.z
    with pytest.warns(IvqteWarning, match="share of compliers is zero or negative"):
        fit = ivate(CELLS, data, "kappa")
    assert fit.params["d"] == pytest.approx(ivate(CELLS, data, "2sls").params["d"])


def test_intervals_cover_with_noisy_cells():
    assert_covers(lambda rng: ivqte(CELLS, cells(rng), "kappa", 0.5), 1, 60)


def test_a_cell_without_compliers_loses_only_its_own_coefficient():
    data = draw(3000).assign(odd=lambda rows: (rows.d != rows.z) & (rows.index < 300))
    with pytest.warns(IvqteWarning, match="no compliers to fix the coefficient of odd"):
        fit = ivqte(IV + " + odd", data, "kappa", 0.5)
    estimate, error = effect(fit)[0]
    assert fit.tidy().term.tolist() == ["d", "x1", "x2", "Intercept"]
    assert abs(estimate - 1) < 3 * error


@pytest.mark.parametrize(
    ("formula", "method"),
    [("y ~ d + d:b | z + b", "kappa"), ("y ~ d + d:b + b | z + z:b + b", "2sls")],
)
def test_a_weak_subgroup_is_found_behind_a_strong_pooled_first_stage(formula, method):
    rng = np.random.default_rng(0)
    strong, weak = cells(rng, compliers=0.6).assign(b=0), cells(rng, 500, 0.02).assign(b=1)
    with pytest.warns(IvqteWarning, match=r"weak for d:b \(F"):
        ivate(formula, pd.concat([strong, weak]), method)
    assert not ivate(formula, strong.assign(b=strong.cell % 2), method).warnings


def test_a_subgroups_f_is_that_of_its_own_first_stage():
    data = draw(4000)
    design = ivate("y ~ d + d:x2 + x2 | z + z:x2 + x2", data, "2sls")._record.rows.design
    own = IV2SLS.from_formula("d ~ 1 + z", data[data.x2 == 0]).fit().tstats["z"] ** 2
    assert strength.conditional_f(design, design.instruments.values)[0] == pytest.approx(
        own, rel=0.01
    )


def test_a_mean_projected_on_a_constant_has_the_error_of_a_difference_in_means():
    data = draw(3000)
    with pytest.warns(IvqteWarning, match="Remove projection="):
        fit = ivate(IV, data, projection=Series("1"))
    arms = data.groupby("d").y
    expected = np.sqrt((arms.var(ddof=0) / arms.size()).sum())
    assert fit.std_errors["d"] == pytest.approx(expected)
    released = ivate(IV, data, projection=Series("1"), vcov="analytic")
    assert released.std_errors["d"] > 1.15 * expected
