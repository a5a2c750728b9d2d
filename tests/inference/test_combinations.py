"""A combination of terms has the error that it would have as a term of a reparametrised fit."""

import pickle

import numpy as np
import pytest

from ivqte import IvqteWarning, ivate, ivqte
from tests.support import draw

COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
SAMPLINGS = {
    "rows": {},
    "few clusters": {"cluster": "town"},
    "two ways": {"cluster": ["town", "year"]},
    "jackknife": {"cluster": ["town", "year"], "vcov": "jackknife"},
    "bootstrap": {"cluster": ["town", "year"], "vcov": "bootstrap", "draws": 12},
}
FITS = {
    "ols": lambda data, **k: ivate("y ~ d * x1 + x2", data, "ols", **k),
    "absorbed": lambda data, **k: ivate("y ~ d * x1", data, "ols", absorb="year", **k),
    "2sls": lambda data, **k: ivate("y ~ d * x1 | z * x1", data, "2sls", **k),
    "kappa": lambda data, **k: ivate("y ~ d + d:x1 | z + x1", data, "kappa", **k),
    "qr": lambda data, **k: ivqte("y ~ d * x1", data, "qr", [0.313, 0.617], **k),
}


def rows(**features):
    data = draw(240, compliers=0.8, clustered=True, **features)
    return data.assign(town=data.school % 8, year=data.index % 10)


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("method", FITS)
def test_a_contrast_is_the_coefficient_at_another_origin(method, sampling):
    data, keywords = rows(), SAMPLINGS[sampling]
    fit = FITS[method](data, **keywords)
    expected = FITS[method](data.assign(x1=data.x1 - 2.5), **keywords).tidy().query("term == 'd'")
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        found = each.contrast({"d": 1, "d:x1": 2.5})
        np.testing.assert_allclose(found[COLUMNS], expected[COLUMNS], rtol=1e-6)


@pytest.mark.parametrize("sampling", ["rows", "few clusters", "two ways"])
@pytest.mark.parametrize("link", ["identity", "probit"])
def test_margins_do_not_move_with_a_covariates_origin(link, sampling):
    data = rows(outcome="binary")
    near, far = (
        ivate(
            "y ~ d * x1",
            data.assign(x1=data.x1 + origin),
            "kappa",
            link=link,
            **SAMPLINGS[sampling],
        )
        for origin in (0, 2000)
    )
    for at in ("means", "compliers"):
        np.testing.assert_allclose(near.margins(at)[COLUMNS], far.margins(at)[COLUMNS], rtol=1e-5)


def test_on_ties_a_contrast_reaches_as_far_as_that_coefficients_interval():
    data = draw(800, instrument=False, outcome="zeros")
    fit, moved = (ivqte("y ~ d * x1", data.assign(x1=data.x1 - c), "qr", 0.413) for c in (0, 0.5))
    found, row = fit.contrast({"d": 1, "d:x1": 0.5}).iloc[0], moved.tidy().iloc[0]
    assert "tied outcomes" in str(moved.findings)
    reach = max(row.conf_high - row.estimate, row.estimate - row.conf_low, 1.96 * row.std_error)
    assert found.conf_high - found.estimate == pytest.approx(reach, rel=1e-4)


def test_a_result_without_its_data_says_what_it_does():
    fit = FITS["ols"](rows(), cluster="town")
    with pytest.warns(IvqteWarning, match="each corrected by itself"):
        found = fit.without_data().contrast({"d": 1, "d:x1": 2})
    weights = (fit.params.index == "d") + 2.0 * (fit.params.index == "d:x1")
    assert found.std_error[0] == pytest.approx(np.sqrt(weights @ fit.cov @ weights))


def at_origins(fit, data):
    margins = [fit(data.assign(x1=data.x1 + origin)).margins() for origin in (0, 1985)]
    return [each[each.term == "d"][COLUMNS].to_numpy() for each in margins]


@pytest.mark.parametrize("size", [240, 1200])
def test_a_margin_ignores_the_origin_with_many_terms_for_the_rows(size):
    data = draw(size, instrument=False).assign(site=lambda rows: rows.index // 7)
    near, far = at_origins(lambda r: ivqte("y ~ d * x1", r, "qr", 0.513, absorb="site"), data)
    np.testing.assert_allclose(far, near, rtol=1e-3)


def test_the_degrees_of_freedom_of_smoothed_equations_ignore_the_origin():
    def fit(data):
        return ivqte("y ~ d * x1 | z * x1", data, "ivqr", 0.5, cluster="town")

    np.testing.assert_allclose(*at_origins(fit, rows()), rtol=1e-4)


def test_a_margin_has_the_interval_for_ties_that_the_centred_coefficient_has():
    data = draw(600, instrument=False).assign(y=lambda rows: rows.y.round())
    centred = ivqte("y ~ d * x2", data.assign(x2=data.x2 - data.x2.mean()), "qr", 0.5)
    margin = ivqte("y ~ d * x2", data, "qr", 0.5).margins()
    assert "tied" in str(centred)
    ends = margin[margin.term == "d"][["conf_low", "conf_high"]]
    np.testing.assert_allclose(ends, centred.conf_int().loc["d"], atol=1e-8)


@pytest.mark.parametrize("method", ["qr", "ivqr"])
def test_interpolated_errors_with_clusters_ignore_the_order_of_the_rows(method):
    data = rows().assign(y=lambda rows: rows.y.round())
    formula = "y ~ d + x2" if method == "qr" else "y ~ d | z + x2"
    a, b = (
        ivqte(formula, each, method, 0.5, ties="interpolate", cluster="town").tidy()[COLUMNS]
        for each in (data, data[::-1])
    )
    np.testing.assert_allclose(a, b, rtol=1e-6)


@pytest.mark.parametrize("keywords", [{"vcov": "jackknife"}, {"vcov": "bootstrap", "draws": 12}])
def test_a_probits_margins_are_resampled_with_absorbed_effects_as_with_their_dummies(keywords):
    data = rows().assign(b=lambda r: r.y > r.y.median(), firm=lambda r: r.index % 3)
    keywords = {"link": "probit", "cluster": "town", **keywords}
    absorbed = ivate("b ~ d + x1", data, "kappa", absorb="firm", **keywords)
    dummies = ivate("b ~ d + x1 + C(firm)", data, "kappa", **keywords)
    for fit in (absorbed, pickle.loads(pickle.dumps(absorbed))):
        np.testing.assert_allclose(fit.margins()[COLUMNS], dummies.margins()[COLUMNS][:2], 1e-6)
