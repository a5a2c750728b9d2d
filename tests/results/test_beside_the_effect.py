"""Baselines, percentage effects, the types of people, and each row's weight."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from ivqte import IvqteError, IvqteWarning, ivate, ivqte, table
from tests.support import IV, NO_IV, QUARTILES, draw, effect, for_calls

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")


def test_an_experiments_baseline_and_percentage_have_their_closed_forms():
    data = draw(instrument=False).assign(y=lambda rows: rows.y + 5)
    (m0, m1), (v0, v1) = (
        data.groupby("d").y.mean(),
        data.groupby("d").y.agg(lambda y: y.var(ddof=0) / len(y)),
    )
    found = ivate("y ~ d", data).distributions.tidy().set_index("term")
    np.testing.assert_allclose(found.estimate, [m0, m1, m1 - m0, 100 * (m1 / m0 - 1)])
    ratio = 100 * np.sqrt(v1 + v0 * (m1 / m0) ** 2) / m0
    np.testing.assert_allclose(found.std_error, [*np.sqrt([v0, v1, v0 + v1]), ratio])
    for end in 1 + found.loc["percent", ["conf_low", "conf_high"]] / 100:
        assert abs(m1 - end * m0) / np.sqrt(v1 + end**2 * v0) == pytest.approx(1.959964)


def test_the_effects_rows_are_the_fits_own_and_a_negative_baseline_has_no_percentage():
    fit = ivqte(
        IV, draw().assign(y=lambda rows: rows.y - rows.y.quantile(0.4)), quantiles=[0.1, 0.9]
    )
    with pytest.warns(IvqteWarning, match="not positive at quantile 0.1"):
        rows = fit.distributions.tidy().set_index("term")
    np.testing.assert_allclose(rows.loc["effect", ["estimate", "std_error"]], effect(fit))
    np.testing.assert_allclose(rows.estimate["Y0"], fit.distributions.quantiles().Y0)
    assert rows.estimate["percent"].isna().tolist() == [True, False]


def test_a_regressions_baseline_is_its_prediction_for_the_treated():
    data = draw(instrument=False).assign(y=lambda rows: rows.y + 5)
    point = data[data.d == 1].mean().to_frame().T.assign(d=0)
    expected = smf.ols(NO_IV, data).fit(cov_type="HC1").get_prediction(point)
    text = str(ivate(NO_IV, data, "ols").summary(rows=["Y0"], digits=5, stars=True))
    assert f"{expected.predicted_mean[0]:.5f}\n" in text
    fitted = smf.ols(NO_IV, data).fit().predict(data[data.d == 1])
    assert f"({np.sqrt(expected.se_mean[0] ** 2 + fitted.var(ddof=0) / len(fitted)):.5f})" in text


def test_a_row_that_a_fit_cannot_give_says_why():
    data = draw().assign(w=lambda rows: np.exp(rows.y + 3))
    dose = ivate("y ~ I(d + x1) | z", data, "2sls")
    with pytest.raises(IvqteError, match="its treatment is not binary"):
        dose.summary(rows=["Y0"])
    shown = table(ivate(IV, data), dose, rows=["d", "Y0"])
    assert "(2): the fit has no outcome without" in shown.to_markdown()
    with pytest.warns(IvqteWarning, match="not of the variable inside it"):
        ivate("log(w) ~ d", data).distributions.tidy()


def test_the_types_means_in_an_experiment():
    data = draw(1000).assign(other=lambda rows: np.sin(rows.index) + rows.d)
    found = (
        ivate("y ~ d | z", data).compliers("other", data).tidy().set_index(["variable", "group"])
    )
    always, never = data.query("d == 1 and z == 0").other, data.query("d == 0 and z == 1").other
    shares = [data.d[data.z == 0].mean(), 1 - data.d[data.z == 1].mean()]
    np.testing.assert_allclose(found["mean"]["Share"], [1, 1 - sum(shares), *shares])
    assert found["mean"]["other", "Always-takers"] == pytest.approx(always.mean())
    assert found.std_error["other", "Never-takers"] == pytest.approx(
        never.std(ddof=0) / np.sqrt(len(never))
    )
    mixed = found["mean"]["Share"].iloc[1:] @ found["mean"]["other"].iloc[1:]
    assert mixed == pytest.approx(data.other.mean())


def test_the_types_need_the_fits_own_rows_and_an_instrument():
    data = draw()
    for call, message in [
        (lambda: ivate(IV, data).compliers("school"), "pass data="),
        (lambda: ivate(IV, data).compliers("school", draw(seed=2)), "rows are not the same"),
        (lambda: ivate(IV, data).compliers("school", data.head(9)), "lacks rows"),
        (lambda: ivate(NO_IV, data).compliers(), "everyone complies"),
    ]:
        with pytest.raises(IvqteError, match=message):
            call()


@for_calls()
def test_augment_is_on_the_users_index(call):
    data = draw(instrument=call.instrument).assign(b=lambda rows: rows.y > 1.5)
    data = data.set_axis([f"id{j}" for j in data.index[::-1]]).assign(
        x1=lambda r: r.x1.mask(r.index == "id7")
    )
    fit = call(data)
    rows = fit.augment()
    assert rows.index.equals(data.index.drop("id7"))
    if call.has_score:
        assert rows.score.between(0, 1).all()
    if call.entry_point == "ivate" and not call.conditional:
        signed = rows.weight * (2 * data.d - 1)
        assert (signed * data.y).sum() == pytest.approx(fit.params.item())


def test_augments_score_is_the_logit():
    data = draw()
    found = ivqte(IV, data, quantiles=QUARTILES, propensity="logit").augment().score
    expected = smf.logit("z ~ x1 + x2", data).fit(disp=False).predict(data)
    pd.testing.assert_series_equal(found, expected, check_names=False, check_index_type=False)
