"""Each translated call that the manual marks as checked gives the other program's number.

The numbers come from the public logs of Stata's ivqte, teffects, kappalate and drlate, and from
R's LARF.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels
import statsmodels.formula.api as smf
from scipy.special import expit

from ivqte import IvqteError, Known, Logit, Series, ivate, ivqte
from tests.support import IV, NO_IV, QUARTILES, draw, effect, load, outside

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")

CARD = "lwage ~ I(educ > 12) | nearc4 + black + age + fatheduc + motheduc + " + " + ".join(
    f"reg66{j}" for j in range(2, 10)
)


@pytest.fixture(scope="module")
def card():
    """Stata holds the log wage in single precision."""
    return load("card").assign(lwage=lambda rows: np.log(rows.wage).astype(np.float32))


def test_ivqte(card):
    printed = [0.7099, 0.7323, 0.7083, 0.6355, 0.6863, 0.7277, 0.5733, 0.6024, 0.6312]
    assert ivqte(CARD, card, convention="stata").params.round(4).tolist() == printed


@pytest.mark.parametrize("projection", ["series", Series("lwage")])
def test_ivqte_positive(card, projection):
    printed = [0.7589, 0.7195, 0.6464, 0.5864, 0.5358, 0.5104, 0.4785, 0.4618, 0.5175]
    assert (
        ivqte(CARD, card, convention="stata", projection=projection).params.round(4).tolist()
        == printed
    )


def test_ivqte_aai(card):
    found = ivqte(CARD, card, "kappa", 0.1, convention="stata").params
    assert (round(found.iloc[0], 7), round(found.iloc[-1], 6)) == (0.6130352, 3.229647)


def test_ivqte_aai_with_the_papers_weights():
    covariates = "hsorged + black + hispanic + married + wkless13 + class_tr + ojt_jsa + f2sms"
    formula = f"earnings ~ training | assignmt + {covariates} + age2225 + age2629 + age3035 + age3644 + age4554"
    steps = {"propensity": Logit("1"), "projection": Series("poly(earnings, 5)")}
    found = ivqte(formula, load("jtpa"), "kappa", 0.5, subset="sex == 1", **steps).params
    assert (round(found.iloc[0], 3), round(found.iloc[-1], 2)) == (1544.059, 7688.78)


@pytest.mark.parametrize(
    ("keywords", "printed"),
    [
        ({}, [-230.6886378, 25.8152438]),
        ({"adjust": "prenatal1_ + mmarried_ + mage + fbaby_"}, [-229.9670779, 26.6266757]),
    ],
    ids=["ipw", "ipwra"],
)
def test_teffects(keywords, printed):
    births = pd.read_csv(Path(statsmodels.__file__).parent / "treatment/tests/results/cataneo2.csv")
    formula = "bweight ~ mbsmoke_ + mmarried_ + mage + mage2 + fbaby_ + medu"
    fit = ivate(formula, births, propensity="probit", **keywords)
    np.testing.assert_allclose(effect(fit)[0], printed, rtol=0, atol=5e-8)


@pytest.mark.parametrize(
    ("keywords", "printed"),
    [
        ({"propensity": "logit"}, [0.2267640783, 0.0415315529]),
        ({"propensity": "probit"}, [0.2272238105, 0.0422281509]),
        ({"propensity": "logit", "adjust": "."}, [0.2226282710, 0.0450343395]),
    ],
    ids=["kappalate", "kappalate-probit", "drlate"],
)
def test_kappalate_and_drlate(keywords, printed):
    data = outside("sipp.dta").dropna(subset=["kwage", "educ"])
    fit = ivate("log(kwage) ~ nvstat | rsncode + age_5", data, subset="rsncode != 999", **keywords)
    np.testing.assert_allclose(effect(fit)[0] ** [1, 2], printed, rtol=0, atol=1e-8)


def test_larf():
    """LARF stops its search a little short."""
    formula = "nettfa ~ p401k | e401k + inc + age + I(age**2) + marr + fsize"
    assert ivate(formula, load("k401k"), "kappa", propensity="probit").params.iloc[
        0
    ] == pytest.approx(9.49474, abs=1e-4)


def stata_by_hand(data, score, trim, tau):
    data = data.assign(w=(data.z - score) / (score * (1 - score)))[
        (score >= trim) & (score <= 1 - trim)
    ]
    signed, support = (data.w - data.w.mean()) * (2 * data.d - 1), np.unique(data.y)
    found = []
    for arm in (0, 1):
        own = signed * (data.d == arm)
        cdf = np.array([own[data.y <= value].sum() for value in support]) / own.sum()
        found.append(support[max(np.sum(cdf <= tau), 1) - 1])
    return found[1] - found[0]


def test_statas_convention_trims_once_and_keeps_the_scores():
    data = draw(500, steepness=1.5)
    score = smf.logit("z ~ x1 + x2", data).fit(disp=False).predict()
    fit = ivqte(IV, data, quantiles=QUARTILES, convention="stata", trim=0.1)
    assert fit.nobs == np.sum(np.abs(score - 0.5) <= 0.4) < len(data)
    np.testing.assert_allclose(
        fit.params, [stata_by_hand(data, score, 0.1, tau) for tau in QUARTILES]
    )
    np.testing.assert_allclose(fit.distributions.quantiles().diff(axis=1).Y1, fit.params)


def test_the_influence_of_centred_weights_is_their_derivative():
    data = draw(200).assign(p=lambda rows: expit(0.5 * rows.x1))
    values = np.cos(data.y.to_numpy())[:, None]

    def total(weights):
        fit = ivqte(
            IV, data, quantiles=0.5, convention="stata", propensity=Known("p"), weights=weights
        )
        return fit._record.rows.outcomes.total

    nudged = total(1 + 1e-6 * (data.index == 7)).weights - total(None).weights
    assert total(None).influence(values)[7, 0] == pytest.approx(
        nudged @ values[:, 0] / 1e-6, rel=1e-4
    )


@pytest.mark.parametrize(
    "keywords",
    [{"target": "treated"}, {"adjust": "x1"}, {"trim": "crump"}, {"ties": "interpolate"}],
    ids=str,
)
def test_what_stata_lacks_is_refused(keywords):
    with pytest.raises(IvqteError, match="Stata's ivqte has no"):
        ivqte(IV, draw(), convention="stata", **keywords)


def test_the_convention_is_for_quantiles_by_weights():
    with pytest.raises(IvqteError, match="no use for convention="):
        ivate(IV, draw(), convention="stata")
    with pytest.raises(IvqteError, match="would ignore convention="):
        ivqte(NO_IV, draw(), "matching", convention="stata")
