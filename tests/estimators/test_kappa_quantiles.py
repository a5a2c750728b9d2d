import cvxpy
import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import ndtri

from benchmarks.designs import Population
from benchmarks.invariance import data as invariance
from benchmarks.invariance.calls import QUANTILES
from ivqte import Known, Logit, Series, ivqte
from tests.support import IV, NO_IV, QUARTILES, assert_calibrated, draw, load


def check(residual, tau):
    return residual * (tau - (residual < 0))


def test_without_an_instrument_it_is_quantile_regression():
    data = draw()
    fit = ivqte("y ~ d + d:x1 + x1 + C(x2)", data, "kappa", 0.3)
    peer = smf.quantreg("y ~ d + d:x1 + x1 + C(x2)", data).fit(q=0.3, p_tol=1e-10, max_iter=5000)
    ours = fit.params.droplevel("quantile")
    np.testing.assert_allclose(ours, peer.params[ours.index], atol=1e-4)
    np.testing.assert_allclose(fit.predict(data)[0.3], peer.predict(data), atol=1e-3)


def test_estimates_and_variance_follow_equation_4_and_theorem_3_2():
    data, tau = draw(), 0.4
    fit = ivqte(
        IV,
        data,
        "kappa",
        tau,
        propensity=Logit("1"),
        projection=Series("y + x1"),
        bandwidth="paper",
    )
    p, d, z = data.z.mean(), data.d, data.z
    nu = smf.ols("z ~ d * (y + x1)", data).fit().fittedvalues
    projected = np.maximum(1 - d * (1 - nu) / (1 - p) - (1 - d) * nu / p, 0).to_numpy()
    w = data[["d", "x1", "x2"]].assign(one=1).to_numpy()
    delta = cvxpy.Variable(4)
    r = data.y.to_numpy() - w @ delta
    cvxpy.Problem(cvxpy.Minimize(projected @ cvxpy.maximum(tau * r, (tau - 1) * r))).solve()
    np.testing.assert_allclose(fit.params, delta.value, atol=1e-5)

    residual = (data.y - w @ fit.params.to_numpy()).round(9).to_numpy()
    h = residual.std() * 600**-0.2
    j = (w.T * projected * 15 / 16 * np.maximum(1 - (residual / h) ** 2, 0) ** 2 / h) @ w / 600
    m = w * (tau - (residual < 0))[:, None]
    kappa = (1 - d * (1 - z) / (1 - p) - (1 - d) * z / p).to_numpy()
    big_h = ((1 - d) * z / p**2 - d * (1 - z) / (1 - p) ** 2).to_numpy() @ m / 600
    psi = kappa[:, None] * m + np.outer(z - p, big_h)
    omega = np.linalg.inv(j) @ np.cov(psi.T, ddof=0) @ np.linalg.inv(j)
    np.testing.assert_allclose(fit.cov, omega / 600, rtol=1e-6)


def test_both_solvers_give_the_same_fit():
    fits = (ivqte(IV, draw(), "kappa", QUARTILES, solver=name) for name in ("auto", "cvxpy"))
    np.testing.assert_allclose(*(fit.params for fit in fits), atol=1e-7)


def test_noncrossing_solves_the_constrained_program():
    data, taus = draw(120), [0.4, 0.45, 0.5, 0.55]
    assert (np.diff(ivqte(NO_IV, data, "kappa", taus).predict(), axis=1) < -1e-6).any()
    planes = ivqte(NO_IV, data, "kappa", taus, noncrossing=True).predict().to_numpy()
    assert (np.diff(planes, axis=1) > -1e-8).all()
    fitted = data[["d", "x1", "x2"]].assign(one=1).to_numpy() @ cvxpy.Variable((4, 4))
    residuals = [data.y.to_numpy() - fitted[:, j] for j in range(4)]
    loss = sum(
        cvxpy.sum(cvxpy.maximum(t * r, (t - 1) * r)) for t, r in zip(taus, residuals, strict=True)
    )
    least = cvxpy.Problem(cvxpy.Minimize(loss), [fitted[:, 1:] >= fitted[:, :-1]]).solve()
    assert check(data.y.to_numpy()[:, None] - planes, np.array(taus)).sum() == pytest.approx(
        least, rel=1e-7
    )


def test_noncrossing_with_an_instrument_moves_only_planes_that_cross():
    data, close = draw(400), [0.4, 0.42, 0.44, 0.46]
    free, joint = (ivqte(IV, data, "kappa", close, noncrossing=flag) for flag in (False, True))
    assert (np.diff(free.predict(), axis=1) < -1e-6).any()
    assert (np.diff(joint.predict(), axis=1) > -1e-8).all()
    assert np.all(np.abs(joint.params - free.params) < free.std_errors)
    apart = (ivqte(IV, data, "kappa", [0.2, 0.8], noncrossing=flag) for flag in (False, True))
    np.testing.assert_allclose(*(fit.params for fit in apart))


def test_interactions_recover_an_effect_that_varies():
    data = draw(20_000, spread=1.0).assign(y=lambda rows: rows.y + 0.5 * rows.d * rows.x1)
    for formula in ("y ~ d + d:x1 | z + x1 + x2", "y ~ d + I(d * x1) | z + x1 + x2"):
        rows = ivqte(formula, data, "kappa", 0.5, propensity=Known("score")).tidy()
        assert np.all(np.abs(rows.estimate - [1, 0.5, 1, 0.5, 1]) < 3.5 * rows.std_error)
        assert rows.std_error.max() < 0.06


def test_predict_keeps_the_fits_state_and_the_new_index():
    data = draw().assign(d=lambda rows: np.where(rows.d, "yes", "no"))
    fit = ivqte(
        "y ~ d + d:C(x2) | z + center(x1) + poly(score, 2) + bs(school, df=4) + C(x2)",
        data,
        "kappa",
        QUARTILES,
    )
    few = data.iloc[[5, 3]]
    np.testing.assert_allclose(fit.predict(few), fit.predict().iloc[[5, 3]])
    assert fit.predict(few).index.tolist() == [5, 3]
    with pytest.warns(UserWarning, match="1 row .* predicted as NaN"):
        assert fit.predict(few.assign(x1=[np.nan, 0.0])).isna().any(axis=1).tolist() == [
            True,
            False,
        ]


def test_the_default_bandwidth_shrugs_off_outliers():
    data = load("k401k")
    wild = data.assign(nettfa=data.nettfa.where(data.nettfa < 500, 1e6))
    errors = {
        rule: [
            ivqte("nettfa ~ p401k + inc", rows, "kappa", 0.5, bandwidth=rule).std_errors.iloc[0]
            for rows in (data, wild)
        ]
        for rule in ("robust", "paper")
    }
    assert errors["robust"][1] == pytest.approx(errors["robust"][0], rel=1e-6)
    assert errors["paper"][1] > 10 * errors["paper"][0]


def test_intervals_cover():
    truth = 1 + 0.5 * ndtri(QUARTILES)
    assert_calibrated(Population(), 2000, 200, lambda d: ivqte(IV, d, "kappa", QUARTILES), truth)


def test_noncrossing_planes_do_not_depend_on_the_coding_or_the_order_of_rows():
    data = invariance.sample("rounded")
    first, *others = (
        ivqte(
            "y ~ d | z + x1 + C(region)", own, "kappa", QUANTILES, absorb="firm", noncrossing=True
        )
        for own in (data, invariance.rebased(data), invariance.shuffled(data))
    )
    assert (np.diff(first.predict(data), axis=1) > -1e-8).all()
    for fit in others:
        np.testing.assert_allclose(fit.predict(data), first.predict(data), atol=1e-7)


def test_without_an_instrument_the_table_is_titled_quantile_regression():
    assert "Quantile Regression" in str(ivqte("y ~ d + x1", draw(), "qr", 0.5))
