"""A result that may leave a secure room: the same table, and nothing of any row."""

import pickle
import struct
import types

import numpy as np
import pandas as pd
import pytest

from benchmarks.designs import move
from ivqte import IvqteError, Logit, ivate, ivqte, table
from tests.support import IV, NO_IV, draw, for_calls


def released(fit):
    return pickle.loads(pickle.dumps(fit.without_data()))


@for_calls()
def test_the_table_and_the_band_are_the_same_and_no_value_of_a_row_is_left(call):
    data = draw(clustered=True, weighted=True).assign(b=lambda rows: (rows.y > 1.5) * 1)
    data = data.assign(school="secret" + data.school.astype(str)).rename("secret{}".format)
    fit = call(data, cluster="school", weights="w")
    content, bare = pickle.dumps(fit.without_data()), released(fit)
    assert str(bare) == str(fit)
    assert table(bare, fit).to_latex() == table(fit, fit).to_latex()
    pd.testing.assert_frame_equal(bare.band(), fit.band(), check_exact=True)
    assert bare.test("no_effect") == fit.test("no_effect")
    assert b"secret" not in content
    values = data[["y", "x1", "w"]].to_numpy().ravel()
    assert not any(v.tobytes() in content or v.byteswap().tobytes() in content for v in values)
    assert values[0].tobytes() in pickle.dumps(fit) or call.outcome == "b"


@pytest.mark.parametrize("method", ["weighting", "kappa"])
def test_a_fit_of_100_000_rows_takes_under_50_kilobytes(method):
    fit = ivqte(IV, draw(100_000, clustered=True), method, cluster="school")
    assert len(pickle.dumps(fit.without_data())) < 50_000
    assert fit.nobs == len(fit.distributions.cdf() if method == "weighting" else fit.predict())


@pytest.mark.parametrize(
    ("method", "ask"),
    [
        ("weighting", lambda fit: fit.diagnostics()),
        ("weighting", lambda fit: fit.distributions),
        ("weighting", lambda fit: fit.band(kind="discrete")),
        ("weighting", lambda fit: fit.plot("overlap")),
        ("kappa", lambda fit: fit.predict()),
        ("kappa", lambda fit: fit.margins()),
        ("matching", lambda fit: fit.effect_by_score()),
        ("counterfactual", lambda fit: fit.test("status_quo")),
    ],
)
def test_whatever_needs_the_rows_says_so(method, ask):
    keywords = {"counterfactual": move} if method == "counterfactual" else {}
    with pytest.raises(IvqteError, match=r"needs the rows of the data, and without_data\(\)"):
        ask(released(ivqte(NO_IV, draw(), method, 0.5, **keywords)))


def test_the_first_stage_loses_its_rows_too():
    fit = ivate(IV, draw(), "2sls")
    assert str(released(fit).first_stage) == str(fit.first_stage)
    with pytest.raises(IvqteError, match="needs the rows"):
        released(fit).band(kind="weak_iv")


def test_prediction_on_new_rows_stays_unless_the_formula_kept_values_of_the_old():
    data = draw().assign(town=lambda rows: "secret" + (rows.school % 3).astype(str))
    formula = "y ~ d | z + poly(x1, 2) + np.exp(x1) + C(x2)"
    fit = ivate(formula, data, "kappa", propensity=Logit("bs(x1, df=4) + town"), context={"np": np})
    pd.testing.assert_series_equal(released(fit).predict(data), fit.predict(data))
    assert b"secret" not in pickle.dumps(fit.without_data())


@pytest.mark.parametrize(
    "term",
    [
        "bs(x1, df=4)",
        "shift(x1)",
        "scale(x1, center=x1.max())",
        "scale(x2, scale=x1)",
        "I(x1 < top)",
        "I(x1 < own.top)",
        "x1 + town:never",
    ],
)
def test_a_formula_that_could_hold_a_rows_value_loses_prediction(term):
    data = draw().assign(town=lambda rows: "secret" + rows.school.astype(str), never=0)
    top, own = float(data.x1.max()), types.ModuleType("own")
    own.top, own.data = top, data
    fit = ivate(f"y ~ d + {term}", data, "kappa", context={"shift": lambda x: x - data.x1[0]})
    content = pickle.dumps(fit.without_data())
    assert len(content) < 3000
    assert struct.pack(">d", top) not in content
    assert b"secret" not in content
    with pytest.raises(IvqteError, match=r"an object of yours, predict\(\) needs the rows"):
        released(fit).predict(data)
