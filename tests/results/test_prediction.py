"""Predictions stand on the data's index, and only where the fit identifies them."""

import pickle

import numpy as np
import pandas as pd
import pytest

from ivqte import IvqteWarning, ivate
from tests.support import draw, for_calls


def panel(firms, years=4):
    """Two blocks of firms that share no year."""
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(firms * years), years)
    x, y = rng.normal(size=(2, len(firm)))
    return pd.DataFrame({"firm": firm, "year": year + years * (firm >= firms // 2), "x": x, "y": y})


@for_calls(lambda call: call.conditional)
@pytest.mark.parametrize("frequency", [None, "copies"])
def test_predictions_keep_the_datas_index(call, frequency):
    data = draw().assign(b=lambda r: r.y > 1.5, copies=lambda r: r.index % 3)
    data = data.assign(x1=data.x1.mask(data.index % 7 == 0)).set_axis([f"r{j}" for j in data.index])
    fit = call(data, frequency=frequency)
    fitted = fit.predict()
    assert fitted.index.is_unique
    assert (data.copies[fitted.index].sum() if frequency else len(fitted)) == fit.nobs
    np.testing.assert_allclose(fitted, fit.predict(data).loc[fitted.index], atol=1e-10)


@pytest.mark.parametrize("firms", [40, 400])
@pytest.mark.parametrize(
    ("formula", "absorb"),
    [("y ~ x", "firm + year"), ("y ~ x", "year + firm"), ("y ~ x + C(firm) + C(year)", None)],
)
def test_levels_that_no_row_connects_are_not_predicted(firms, formula, absorb):
    data = panel(firms)
    fit = pickle.loads(pickle.dumps(ivate(formula, data, "ols", absorb=absorb)))
    with pytest.warns(IvqteWarning, match="1 row of the new data .* does not identify"):
        found = fit.predict({"firm": [1, 1], "year": [6, 2], "x": [0.0, 9.0]})
    assert found.isna().tolist() == [True, False]
    np.testing.assert_allclose(fit.predict(data), fit.predict())


@pytest.mark.parametrize("firms", [40, 400])
def test_a_dropped_singleton_is_not_predicted(firms):
    data = panel(firms).drop([5, 6, 7])
    with pytest.warns(IvqteWarning, match="does not identify"):
        found = ivate("y ~ x", data, "ols", absorb="firm").predict(data)
    assert found.index[found.isna()].tolist() == [4]


def test_a_dropped_term_cannot_be_varied_alone():
    fit = ivate("y ~ d + x1 + twice", draw().assign(twice=lambda r: 2 * r.x1), "ols")
    new = {"d": [1, 1], "x1": [50.0, 1.0], "twice": [100.0, 3.0]}
    with pytest.warns(IvqteWarning, match="does not identify"):
        assert fit.predict(new).isna().tolist() == [False, True]
    with pytest.warns(IvqteWarning, match="cannot check"):
        fit.without_data().predict(new)
