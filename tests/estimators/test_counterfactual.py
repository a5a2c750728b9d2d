from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.numdiff import approx_fprime

from benchmarks.designs import Population, move, true_effect
from ivqte import IvqteError, IvqteWarning, Kernel, Logit, Series, ivate, ivqte
from ivqte.first_step.regressions.parametric import tilt_objective
from tests.support import IV, NO_IV, QUARTILES, assert_calibrated, assert_same, draw, effect, note

OBSERVED = Population(instrument=False)


@pytest.fixture
def data():
    return draw(instrument=False)


@pytest.fixture
def other():
    return move(draw(400, seed=2))[["x1", "x2"]]


def test_the_papers_estimator_by_hand(data, other):
    """Equations (3.1) to (3.4), with a fourth-order kernel so that φ has work to do."""
    other, expected = other[other.x1.abs() < 1.5], []
    for arm in (0, 1):
        rows = data[data.d == arm].sort_values("y")
        u = (rows.x1.to_numpy() - other.x1.to_numpy()[:, None]) / 0.9
        kernel = (
            np.maximum(1 - u**2, 0)
            * (3 - 7 * u**2)
            * (rows.x2.to_numpy() == other.x2.to_numpy()[:, None])
        )
        raw = np.cumsum((kernel / kernel.sum(axis=1, keepdims=True)).mean(axis=0))
        assert (np.diff(raw) < 0).any()
        expected.append(np.maximum(0, np.maximum.accumulate(raw / raw.max())))
    found = ivqte(
        NO_IV, data, counterfactual=other, smoother=Kernel(order=4, bandwidth=0.9)
    ).distributions
    for arm, name in enumerate(("Y0", "Y1")):
        np.testing.assert_allclose(
            found.cdf(np.sort(data.y[data.d == arm]))[name], expected[arm], atol=1e-9
        )


@pytest.mark.parametrize("target", ["all", "treated"])
@pytest.mark.parametrize("front", [ivate, ivqte])
@pytest.mark.parametrize("same", [None, lambda rows: rows])
def test_on_cells_with_no_change_it_is_weighting_with_a_saturated_score(front, target, same):
    data = draw(2000, instrument=False, weighted=True).assign(
        g=lambda r: np.digitize(r.x1, [-0.5, 0.5])
    )
    keywords = {"target": target, "weights": "w", "cluster": "school"}
    expected = front("y ~ d + C(g) * x2", data, **keywords)
    assert_same(
        front("y ~ d + C(g) + x2", data, "counterfactual", counterfactual=same, **keywords),
        expected,
        rtol=1e-6,
    )
    for smoother in (Series("C(g) * x2"), Logit("C(g) * x2")):
        fit = front(
            "y ~ d + C(g) + x2",
            data,
            "counterfactual",
            counterfactual=same,
            smoother=smoother,
            **keywords,
        )
        assert_same(fit, expected, rtol=1e-6)


@pytest.mark.parametrize("target", ["all", "treated"])
@pytest.mark.parametrize("transformed", [True, False])
def test_intervals_cover(transformed, target):
    rng = np.random.default_rng(0)

    def fit(data):
        other = move if transformed else move(OBSERVED.sample(300, rng))
        return ivqte(NO_IV, data, quantiles=QUARTILES, counterfactual=other, target=target)

    assert_calibrated(
        OBSERVED, 1000, 120, fit, true_effect(replace(OBSERVED, moved=True), QUARTILES, target)
    )


def test_the_second_samples_own_variation_weights_and_clusters_count(data, other):
    data = data.assign(y=data.y + 5 * data.d * data.x1, w=1.0, id=range(600))
    fixed = {"smoother": Kernel(bandwidth=0.8)}
    once = ivate(NO_IV, data, counterfactual=other, **fixed)
    twice = pd.concat([other, other]).reset_index(names="id")
    assert (
        ivate(NO_IV, data, counterfactual=twice, **fixed).std_errors["d"]
        < 0.85 * once.std_errors["d"]
    )
    for cluster in ("id", (None, "id")):
        assert_same(
            ivate(NO_IV, data, counterfactual=twice, cluster=cluster, **fixed), once, rtol=1e-3
        )
    counts = np.resize([1, 3], 400)
    repeated = ivate(NO_IV, data, counterfactual=other.loc[other.index.repeat(counts)], **fixed)
    for weights in ("w", (None, counts)):
        fit = ivate(NO_IV, data, counterfactual=other.assign(w=counts), weights=weights, **fixed)
        assert fit.params["d"] == pytest.approx(repeated.params["d"])
    with pytest.warns(IvqteWarning, match="covers the status quo only"):
        ivate(NO_IV, data, counterfactual=other, weights="w")


def test_linear_distribution_regression_gives_the_oaxaca_blinder_mean(data, other):
    means = [
        smf.ols("y ~ x1 + x2", data[data.d == arm]).fit().predict(other).mean() for arm in (0, 1)
    ]
    fit = ivate(NO_IV, data, counterfactual=other, smoother=Series("x1 + x2"), support="none")
    np.testing.assert_allclose(fit.distributions.mean(), means)


def test_the_density_ratio_matches_the_targets_means(data, other):
    fit = ivate(
        NO_IV, data.assign(y=data.x1), counterfactual=other, smoother=Logit(), support="none"
    )
    np.testing.assert_allclose(fit.distributions.mean(), other.x1.mean())
    objective, point = (
        tilt_objective(data[["x1", "x2"]].to_numpy(), np.ones(600)),
        np.array([0.3, -0.2]),
    )
    for part in (0, 1):
        numeric = approx_fprime(point, lambda p, part=part: objective(p)[part], centered=True)
        np.testing.assert_allclose(objective(point)[part + 1], numeric, atol=1e-7)


def test_a_kernel_refuses_many_covariates_with_the_alternative(data):
    wide = data.assign(
        **{f"v{j}": np.random.default_rng([9, j]).normal(size=600) for j in range(5)}
    )
    formula = NO_IV + " + v0 + v1 + v2 + v3 + v4"
    with pytest.raises(IvqteError, match='6 continuous variables.*smoother="auto"'):
        ivqte(formula, wide, counterfactual=move, smoother="kernel")
    for smoother in ("auto", "series", "logit"):
        estimate, error = effect(ivate(formula, wide, counterfactual=move, smoother=smoother))[0]
        assert abs(estimate - 1) < 3.5 * error < 0.7


def test_rows_outside_the_support_are_dropped_counted_and_described(data, other):
    inside = other[other.x1.between(data.x1.min(), data.x1.max())]
    far = pd.concat([inside, inside.head(7).assign(x1=50.0)])
    fit = ivqte(NO_IV, data, counterfactual=far)
    assert_same(fit, ivqte(NO_IV, data, counterfactual=inside))
    assert f"7 rows of {len(far)} outside the common support" in note(fit)
    assert "x1 above the comparison rows' range: 7" in note(fit)


@pytest.mark.parametrize("smoother", ["kernel", "series", "logit"])
def test_a_bad_counterfactual_frame_is_named(data, other, smoother):
    data, other = (
        rows.assign(g=np.resize(["a", "b"], len(rows)), flat=1) for rows in (data, other)
    )
    for change, message in [
        (other.drop(columns="x1"), "no column 'x1' in the counterfactual data"),
        (other.assign(g="c"), "g has levels that the fit never saw: 'c'"),
        (other.assign(x1=other.x1 + 50), "no overlap.*x1 above"),
        (other.assign(flat=0), "no overlap: flat is constant"),
        (other.assign(x1="1,200"), "'x1' holds numbers stored as text"),
        (other.assign(x1=np.inf), "x1 is infinite"),
        (other.assign(x1=np.nan), "No rows of the counterfactual data"),
        (lambda rows: rows.head(3), "turned 600 rows into 3"),
        (lambda rows: None, "returned nothing"),
        (lambda rows: rows.misspelt, "function failed"),
    ]:
        with pytest.raises(IvqteError, match=message):
            ivqte("y ~ d + x1 + g + flat", data, counterfactual=change, smoother=smoother)


def test_the_counterfactual_frame_takes_any_ordinary_form(data, other):
    import polars as pl

    expected = ivqte(NO_IV, data, counterfactual=other)
    gappy = pd.concat([other, other.head(2).assign(x2=np.nan)]).set_axis([0] * 402)
    for form in (
        other.astype({"x2": bool}),
        other.astype({"x2": "Int8"}),
        pl.from_pandas(other),
        other.to_dict("list"),
        gappy,
    ):
        assert_same(ivqte(NO_IV, data, counterfactual=form), expected)
    assert "2 rows of the counterfactual data with missing" in note(
        ivqte(NO_IV, data, counterfactual=gappy)
    )


def test_a_function_cannot_change_the_users_frame_and_may_reorder_its_own(data):
    def in_place(rows):
        rows["x1"] = 0.3 + 0.8 * rows.x1
        return rows.sort_values("x1")

    before = data.copy()
    assert_same(
        ivqte(NO_IV, data, counterfactual=in_place), ivqte(NO_IV, data, counterfactual=move)
    )
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "term", ["center(x1)", "scale(x1)", "poly(x1, 1)", "bs(x1, df=1, degree=1)"]
)
def test_stateful_terms_use_the_status_quos_state(term, data, other):
    other.loc[0, "x1"] = 9.0  # beyond the spline's knots
    expected = ivqte(NO_IV, data, counterfactual=other)
    assert_same(ivqte(f"y ~ d + {term} + x2", data, counterfactual=other), expected, rtol=1e-6)


def test_comparing_with_the_status_quo(other):
    data = draw(3000, instrument=False)
    varying = data.assign(y=data.y + 2 * data.d * data.x1)
    for change in (move, other):
        assert ivate(NO_IV, varying, counterfactual=change).test("status_quo").p_value < 0.001
        assert ivate(NO_IV, data, counterfactual=change).test("status_quo").p_value > 0.001
    assert ivqte(NO_IV, varying, counterfactual=move).test("status_quo").p_value < 0.001
    with pytest.raises(IvqteError, match="nothing to test"):
        ivate(NO_IV, data, counterfactual=lambda rows: rows).test("status_quo")
    with pytest.raises(IvqteError, match="no counterfactual"):
        ivate(NO_IV, data).test("status_quo")


def test_an_instrument_is_refused_with_the_reason(data):
    with pytest.raises(IvqteError, match="takes no instrument.*selection on observables"):
        ivqte(IV, draw(), counterfactual=move)
    with pytest.raises(IvqteError, match="would ignore counterfactual="):
        ivqte(NO_IV, data, "weighting", counterfactual=move)
