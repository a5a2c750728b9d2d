import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_fprime

from benchmarks.designs import Population, true_effect
from ivqte import IvqteError, Known, Series, ivate
from ivqte.estimators.kappa.kappa_means import random_probit_objective
from ivqte.estimators.regression.biprobit import Likelihood
from ivqte.numerics import newton
from ivqte.numerics.bivariate import bivariate_cdf
from tests.support import IV, NO_IV, assert_calibrated, draw

SAMPLING = [{}, {"cluster": "school"}, {"weights": "w"}, {"weights": "w", "cluster": "school"}]


def assert_matches(fit, params, errors, factor=1.0):
    np.testing.assert_allclose(fit.params, params[fit.params.index], rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors, errors[fit.params.index] * factor, rtol=1e-6)


@pytest.mark.parametrize("sampling", SAMPLING, ids=str)
def test_ols_matches_statsmodels(sampling):
    data = draw(weighted=True)
    model = smf.wls(NO_IV, data, weights=data.w if "weights" in sampling else 1.0)
    peer = model.fit(cov_type="HC1")
    if "cluster" in sampling:
        peer = model.fit(cov_type="cluster", cov_kwds={"groups": data.school})
    assert_matches(ivate(NO_IV, data, "kappa", **sampling), peer.params, peer.bse)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("sampling", SAMPLING, ids=str)
@pytest.mark.parametrize("link", ["probit", "logit"])
def test_probit_and_logit_match_statsmodels(link, sampling):
    data = draw(weighted=True, outcome="binary")
    family = sm.families.Binomial(getattr(sm.families.links, link.capitalize())())
    model = smf.glm(
        NO_IV, data, family=family, var_weights=data.w if "weights" in sampling else None
    )
    robust, factor = {"cov_type": "HC0"}, 1.0
    if "cluster" in sampling:
        robust = {
            "cov_type": "cluster",
            "cov_kwds": {"groups": data.school, "use_correction": False},
        }
        factor = np.sqrt(data.school.nunique() / (data.school.nunique() - 1))
    peer = model.fit(method="newton", tol=1e-12, **robust)
    assert_matches(
        ivate(NO_IV, data, "kappa", link=link, **sampling), peer.params, peer.bse, factor
    )


@pytest.mark.parametrize("sampling", SAMPLING, ids=str)
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (IV, "y ~ 1 + x1 + x2 + [d ~ z]"),
        ("y ~ dose + x1 | z + x2 + x1", "y ~ 1 + x1 + [dose ~ z + x2]"),
        ("y ~ d + d:x1 + x1 | z + z:x1 + x1", "y ~ 1 + x1 + [d + d:x1 ~ z + z:x1]"),
    ],
)
def test_2sls_matches_linearmodels(ours, theirs, sampling):
    data = draw(weighted=True).assign(dose=lambda rows: rows.d + rows.x2 + np.sin(rows.y))
    model = IV2SLS.from_formula(theirs, data, weights=data.w if "weights" in sampling else None)
    robust = {"cov_type": "clustered", "clusters": data.school} if "cluster" in sampling else {}
    peer = model.fit(debiased=True, **robust)
    assert_matches(ivate(ours, data, "2sls", **sampling), peer.params, peer.std_errors)


def test_the_first_stage_is_ols_of_the_treatment():
    data = draw()
    peer = smf.ols("d ~ z + x1 + x2", data).fit(cov_type="HC1")
    fit = ivate(IV, data, "2sls")
    assert_matches(fit.first_stage, peer.params, peer.bse)
    assert f"F = {peer.tvalues['z'] ** 2:.1f}" in " ".join(str(fit).split())


def test_with_a_linear_first_step_kappa_equals_2sls():
    """Abadie's Proposition 5.1."""
    data = draw()
    kappa = ivate(IV, data, "kappa", propensity=Series("x1 + x2"), trim=None)
    assert kappa.params["d"] == pytest.approx(ivate(IV, data, "2sls").params["d"], rel=1e-9)


def test_nonlinear_least_squares_matches_scipy():
    data = draw(outcome="binary")
    columns = data[["d", "x1", "x2"]].assign(one=1).to_numpy()
    peer = optimize.least_squares(
        lambda b: data.y - stats.norm.cdf(columns @ b), np.zeros(4), xtol=1e-14, ftol=1e-14
    )
    np.testing.assert_allclose(
        ivate(NO_IV, data, "kappa", link="probit", loss="ls").params, peer.x, rtol=1e-5
    )


def test_without_covariates_weighting_is_the_wald_estimator():
    data = draw()
    fit, peer = ivate("y ~ d | z", data), ivate("y ~ d | z", data, "2sls")
    assert fit.params["d"] == pytest.approx(peer.params["d"])
    assert fit.std_errors["d"] == pytest.approx(peer.std_errors["d"] * np.sqrt(598 / 600))
    assert np.isnan(fit.tidy()["quantile"][0])


def objectives():
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(size=(50, 3)), rng.normal(1, 1, 50) / 50
    y, d, chooses = rng.integers(2, size=(3, 50))
    for kind in ("ls", "ml"):
        for link in ("probit", "logit"):
            yield newton.index_objective(columns, y, weights, link, kind), 3
        yield random_probit_objective(np.column_stack([d, columns]), y, weights, kind), 6
    yield newton.index_objective(columns, y, weights, "identity", "ls"), 3
    for rows in (np.ones(50, dtype=bool), chooses == 1):
        yield Likelihood(columns, columns[:, 1:], y, d, rows, weights), 6


@pytest.mark.parametrize(("objective", "size"), list(objectives()))
def test_gradients_and_hessians_match_finite_differences(objective, size):
    point = np.random.default_rng(1).normal(size=size) / 2
    _, gradient, hessian = objective(point)
    for part, analytic in enumerate((gradient, hessian)):
        numeric = approx_fprime(point, lambda p, part=part: objective(p)[part], centered=True)
        np.testing.assert_allclose(analytic, numeric, atol=1e-7)


def test_the_bivariate_cdf_matches_scipy():
    for a, b, rho in [(0.0, 0.0, 0.5), (0.0, -1.0, -0.3), (1.2, -0.4, 0.9), (-2.0, -1.0, -0.6)]:
        expected = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([a, b])
        assert bivariate_cdf(*np.array([[a], [b], [rho]]))[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("one_sided", [False, True])
def test_the_bivariate_probit_recovers_its_parameters(one_sided):
    rng = np.random.default_rng(0)
    u, v = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 20_000).T
    x, z = rng.normal(size=20_000), rng.integers(2, size=20_000)
    d = (z - 0.5 + 0.5 * x + v > 0) * (z if one_sided else 1)
    fit = ivate(
        "y ~ d | z + x", {"y": 0.7 * d + x - 0.3 + u > 0, "d": d, "z": z, "x": x}, "biprobit"
    )
    selection = [0.5, 0.5] if one_sided else [1, 0.5, -0.5]
    for result, truth in ((fit, [0.7, 1, -0.3, 0.5]), (fit.first_stage, selection)):
        assert np.all(np.abs(result.params - truth) < 3.5 * result.std_errors)
        assert result.std_errors.max() < 0.08


@pytest.mark.parametrize("instrument", [True, False])
@pytest.mark.parametrize("target", ["all", "treated"])
def test_weighting_intervals_cover(instrument, target):
    population = Population(instrument=instrument, outcome="nonlinear")
    truth = true_effect(population, None, target)
    assert_calibrated(
        population, 2000, 200, lambda d: ivate(population.formula, d, target=target), truth
    )


@pytest.mark.parametrize("propensity", ["logit", "series"])
def test_kappa_intervals_cover(propensity):
    population = Population(steepness=0.4)
    assert_calibrated(
        population, 2000, 200, lambda d: ivate(IV, d, "kappa", propensity=propensity), 1.0
    )


def test_kappa_probit_intervals_cover():
    population = Population(outcome="binary", spread=1.0)
    assert_calibrated(population, 2000, 200, lambda d: ivate(IV, d, "kappa", link="probit"), 1.0)


BINARY = [
    (NO_IV, "kappa", {"link": "logit"}),
    (NO_IV, "kappa", {"link": "probit", "loss": "ls"}),
    (IV, "kappa", {"link": "probit"}),
    (IV, "kappa", {"link": "random_probit"}),
    (IV, "biprobit", {}),
]


@pytest.mark.parametrize(("formula", "method", "keywords"), BINARY)
def test_failures_of_a_probability_model_are_errors(formula, method, keywords, monkeypatch):
    data = draw(outcome="binary")
    with pytest.raises(IvqteError, match="Separation: rare predicts y"):
        ivate(formula + " + rare", data.assign(rare=data.y * (data.index < 60)), method, **keywords)
    with pytest.raises(IvqteError, match=r"outcome y must .* I\(y > "):
        ivate(formula, draw(), method, **keywords)
    monkeypatch.setattr(newton, "MOST_STEPS", 1)
    known = {"propensity": Known("score")} if (formula, method) == (IV, "kappa") else {}
    with pytest.raises(IvqteError, match="did not converge"):
        ivate(formula, data, method, **keywords, **known)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_separation_by_a_combination_is_an_error(link):
    data = draw().assign(y=lambda rows: rows.x1 + 2 * rows.x2 > 1)
    with pytest.raises(IvqteError, match="Separation: a combination"):
        ivate(NO_IV, data, "kappa", link=link)


@pytest.mark.parametrize("link", ["identity", "logit"])
def test_an_indefinite_hessian_is_answered_with_a_warning(link):
    data = draw(outcome="binary").assign(
        defies=lambda rows: (rows.d != rows.z) & (rows.index < 200)
    )
    with pytest.warns(UserWarning, match="negative.*Merge rare levels"):
        fit = ivate(IV + " + defies", data, "kappa", link=link)
    assert np.isfinite(fit.std_errors).all()


def test_methods_in_the_wrong_place():
    import ivqte

    data = draw()
    for call, message in [
        (lambda: ivate(NO_IV, data, "2sls"), "needs an instrument"),
        (lambda: ivqte.ivqte(IV, data, "2sls"), r"Call ivate"),
        (lambda: ivqte.ivqte(IV, data, "kappa", link="probit"), "no use for link="),
        (lambda: ivate(IV, data, quantiles=0.5), "no use for quantiles="),
        (lambda: ivate(IV, data, "kappa", loss="ml"), 'needs link="probit"'),
        (lambda: ivate("y ~ d + d:x1 | z + x1", data, "2sls"), "one for each of d:x1"),
    ]:
        with pytest.raises(IvqteError, match=message):
            call()
