"""Least squares, quantile regression and 2SLS on any terms, and the tests of 2SLS."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS, IVGMM

from ivqte import IvqteError, IvqteWarning, ivate, ivqte
from tests.support import NO_IV, QUARTILES, draw, load, note

SIDES = [
    "educ + exper",
    "educ * black + I(educ**2)",
    "C(region) * exper",
    "place + exper",
    "bs(exper, df=4) + black",
    "educ:black + exper",
]


@pytest.fixture(scope="module")
def card():
    data = load("card").dropna(subset="fatheduc").reset_index(drop=True)
    region = data.filter(regex=r"reg66\d").to_numpy().argmax(axis=1) // 3
    place = np.array(["north", "middle", "south"])[region]
    return data.assign(
        y=np.log(data.wage), region=region, place=place, g=data.index // 9, w=1 + data.index % 3
    )


@pytest.mark.parametrize("side", SIDES)
def test_least_squares_takes_any_terms(card, side):
    fit, peer = (
        ivate(f"y ~ {side}", card, "ols", vcov="analytic"),
        smf.ols(f"y ~ {side}", card).fit(cov_type="HC1"),
    )
    again = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(again.predict(card.head(5)), peer.fittedvalues[:5], rtol=1e-6)
    np.testing.assert_allclose(np.sort(fit.std_errors), np.sort(peer.bse), rtol=1e-6)
    assert "bs(" in side or set(fit.params.index) == set(peer.params.index)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("side", SIDES)
def test_quantile_regression_takes_any_terms(card, side):
    fit, peer = ivqte(f"y ~ {side}", card, "qr", 0.3), smf.quantreg(f"y ~ {side}", card).fit(0.3)
    ours, theirs = (
        np.sum(e * (0.3 - (e < 0))) for e in (card.y - fit.predict(card)[0.3], peer.resid)
    )
    assert theirs * (1 - 1e-4) < ours <= theirs * (1 + 1e-12)
    assert not any(each.kind == "extreme_quantile" for each in fit.findings)


def test_they_are_kappa_without_an_instrument():
    data = draw()
    pd.testing.assert_frame_equal(
        ivate(NO_IV, data, "ols").tidy(), ivate(NO_IV, data, "kappa").tidy()
    )
    one, other = (ivqte(NO_IV, data, m, QUARTILES, bandwidth="paper") for m in ("qr", "kappa"))
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())


def test_an_instrument_or_a_continuous_treatment_is_sent_to_the_right_method(card):
    with pytest.raises(IvqteError, match=r'absorb=, or use method="2sls"'):
        ivate("y ~ educ | nearc4", card, "ols")
    with pytest.raises(IvqteError, match='method="qr"'):
        ivqte("y ~ educ + exper", card)


@pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
@pytest.mark.parametrize(
    "stages",
    ["educ ~ nearc4 + nearc2 + fatheduc", "educ + south ~ nearc4 + nearc2 + fatheduc + smsa66"],
)
@pytest.mark.parametrize(
    "keywords", [{}, {"cluster": "g"}, {"absorb": "region"}, {"weights": "w"}], ids=str
)
def test_two_stage_tests_agree_with_linearmodels(card, stages, keywords):
    fit = ivate(f"y ~ 1 + exper + [{stages}]", card, "2sls", vcov="analytic", **keywords)
    formula = f"y ~ 1 + exper{' + C(region)' * ('absorb' in keywords)} + [{stages}]"
    clusters = {"clusters": card.g} if "cluster" in keywords else {}
    kind, weights = "clustered" if clusters else "robust", card.w if "weights" in keywords else None
    efficient = IVGMM.from_formula(
        formula, card, weights=weights, weight_type=kind, **clusters
    ).fit()
    pairs = [("overidentification", efficient.j_stat)]
    if weights is None:  # linearmodels leaves them out of this regression
        peer = IV2SLS.from_formula(formula, card).fit(cov_type=kind, debiased=True, **clusters)
        pairs += [("exogeneity", peer.wooldridge_regression)]
        pairs += [] if clusters else [("overidentification", peer.wooldridge_overid)]
    for null, theirs in pairs:
        found = fit.test(null)
        assert (found.statistic, found.p_value) == pytest.approx(
            (theirs.stat, theirs.pval), rel=1e-6
        )


def test_the_strength_of_the_instruments(card):
    formula = "y ~ 1 + exper + [educ ~ nearc4 + nearc2]"
    fit, first = (
        ivate(formula, card, "2sls"),
        smf.ols("educ ~ nearc4 + nearc2 + exper", card).fit(cov_type="HC1"),
    )
    left = np.column_stack(
        [smf.ols(f"{z} ~ exper", card).fit().resid for z in ("nearc4", "nearc2")]
    )
    slopes, cov = first.params.to_numpy()[1:3], first.cov_params().to_numpy()[1:3, 1:3]
    effective = np.sum((left @ slopes) ** 2) / np.trace(cov @ left.T @ left)
    peer = IV2SLS.from_formula(formula, card).fit(debiased=True).first_stage.diagnostics.iloc[0]
    robust = slopes @ np.linalg.solve(cov, slopes) / 2
    expected = [peer["partial.rsquared"], robust, effective, robust]
    np.testing.assert_allclose(fit.diagnostics().strength.loc["educ"], expected, rtol=1e-6)
    assert f"effective F = {effective:.1f}" in note(fit)
    assert "Strength of the Instruments" in str(fit.diagnostics())


def test_the_weak_set_of_several_instruments_is_anderson_and_rubins(card):
    row = (
        ivate("y ~ 1 + exper + [educ ~ nearc4 + nearc2]", card, "2sls").band(kind="weak_iv").iloc[0]
    )
    left = np.column_stack(
        [smf.ols(f"{z} ~ exper", card).fit().resid for z in ("nearc4", "nearc2")]
    )
    for end in (row.lower, row.upper):
        moments = (
            left * smf.ols(f"I(y - {end} * educ) ~ exper", card).fit().resid.to_numpy()[:, None]
        )
        total = moments.sum(axis=0)
        assert total @ np.linalg.solve(moments.T @ moments, total) == pytest.approx(5.991, abs=0.03)


def judges(seed, count, n, slope=3.0):
    rng = np.random.default_rng(seed)
    judge, error = rng.integers(count, size=n), rng.normal(size=n)
    dose = slope * judge / count + 0.8 * error + 0.6 * rng.normal(size=n)
    return pd.DataFrame({"judge": judge, "d": dose, "y": dose + error, "g": np.arange(n) % 50})


@pytest.mark.parametrize(("entry_point", "method"), [(ivate, "2sls"), (ivqte, "ivqr")])
def test_clusters_that_the_instruments_use_up_do_not_hide_a_weak_first_stage(entry_point, method):
    data, keywords = judges(0, 40, 2000, 0.3), {"quantiles": 0.5} if entry_point is ivqte else {}
    with pytest.warns(IvqteWarning) as caught:
        fit = entry_point("y ~ 1 + d | 1 + C(judge)", data, method, cluster="judge", **keywords)
    assert any("weak (F = 2." in str(each.message) for each in caught)
    assert fit.diagnostics().strength.effective_F.item() < 3


def test_many_instruments_warn_of_their_bias():
    with pytest.warns(IvqteWarning, match="With 39 instruments of this strength"):
        ivate("y ~ 1 + d | 1 + C(judge)", judges(0, 40, 1500, 2.2), "2sls")


@pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
def test_the_weak_set_of_many_instruments_covers_with_clusters():
    fits = (
        ivate("y ~ 1 + d | 1 + C(judge)", judges(r, 20, 600), "2sls", cluster="g")
        for r in range(40)
    )
    sets = pd.concat([fit.band(kind="weak_iv") for fit in fits])
    assert ((sets.lower <= 1) & (sets.upper >= 1)).mean() > 0.95 - 3.3 * np.sqrt(0.05 * 0.95 / 40)


def test_a_test_that_does_not_apply_says_why(card):
    with pytest.raises(IvqteError, match="none is left to test"):
        ivate("y ~ educ | nearc4 + exper", card, "2sls").test("overidentification")
    with pytest.raises(IvqteError, match="is for a fit by method='2sls' or 'ivqr'"):
        ivate("y ~ educ + exper", card, "ols").test("exogeneity")
    with pytest.warns(IvqteWarning):
        few = ivate(
            "y ~ 1 + educ | 1 + nearc4 + nearc2 + fatheduc + black + exper",
            card,
            "2sls",
            cluster="region",
        )
    with pytest.raises(IvqteError, match="needs more clusters"):
        few.test("overidentification")


@pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
def test_a_factor_can_be_the_treatment(card):
    data = card.assign(level=np.digitize(card.educ, [12.5, 15.5]))
    fit = ivate("y ~ exper | C(level) ~ nearc4 + fatheduc + black", data, "2sls")
    peer = IV2SLS.from_formula(
        "y ~ 1 + exper + [one + two ~ nearc4 + fatheduc + black]",
        data.assign(one=1 * (data.level == 1), two=1 * (data.level == 2)),
    ).fit()
    assert fit.params.index[:2].tolist() == ["C(level)[T.1]", "C(level)[T.2]"]
    np.testing.assert_allclose(fit.params, peer.params[["one", "two", "exper", "Intercept"]])
    with pytest.raises(IvqteError, match="Each needs one of its own"):
        ivate("y ~ C(level) | nearc4", data, "2sls")
