"""`describe` as a trial's balance table."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from benchmarks.studies.trials import Trial
from ivqte import IvqteError, describe, ivate

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")


def trial(*shape):
    return Trial(*shape).sample(np.random.default_rng(0), effect=0.1)


def by_name(shown):
    return shown.tests().set_index(["variable", "group"])


def test_each_arm_is_compared_with_the_first_by_welchs_test():
    data = trial(1, (300, 200, 150))
    found = by_name(describe(data, "x + y", "arm"))
    for arm in (1, 2):
        own, base = (data.x[data.arm == each] for each in (arm, 0))
        peer = stats.ttest_ind(own, base, equal_var=False)
        row = found.loc["x", str(arm)]
        assert row.statistic == pytest.approx(peer.statistic)
        assert row.p_value == pytest.approx(peer.pvalue, abs=0.002)
        assert row.standardised == pytest.approx(
            row.difference / np.sqrt((own.var() + base.var()) / 2)
        )


@pytest.mark.parametrize("keywords", [{}, {"cluster": "c"}, {"cluster": "g", "weights": "w"}])
def test_within_strata_the_differences_are_those_of_a_regression(keywords):
    data = trial(40, (7, 6, 6), 3).query("c % 11 > 0")  # a fit would cluster on smaller strata
    found = by_name(describe(data, "x + y", "arm", absorb="g", **keywords)).loc["y"].iloc[:2]
    peer = smf.wls(
        "y ~ C(arm) + C(g)", data, weights=data.w if "weights" in keywords else 1.0
    ).fit()
    np.testing.assert_allclose(found.difference, peer.params[1:3])
    fit = ivate("y ~ C(arm)", data, "ols", absorb="g", **keywords)
    np.testing.assert_allclose(found.std_error, fit.std_errors, rtol=1e-6)


def test_the_joint_test_is_near_hotellings_and_blind_to_redundant_columns():
    data = trial(1, (2000, 2000)).eval("twice = 2 * x")
    found, again = (
        by_name(describe(data, v, "arm")).loc["Joint test", "all"]
        for v in ("x + y2", "x + y2 + twice")
    )
    peer = smf.ols("arm ~ x + y2", data).fit()
    assert [found.statistic, found.p_value] == pytest.approx(
        [peer.fvalue, peer.f_pvalue], abs=0.005
    )
    assert again.p_value == pytest.approx(found.p_value)


@pytest.mark.parametrize("formula", ["y ~ C(arm) + x + y3", "y + y2 ~ C(arm) + x + y3"])
def test_it_shows_who_is_missing_each_outcome(formula):
    data = trial(1, (300, 200, 150))
    data = data.assign(y=data.y.mask((data.c % 4 == 0) & (data.arm == 2)))
    shown = pickle.loads(pickle.dumps(describe(formula, data)))
    missing = by_name(shown).loc["Missing: y"]
    assert missing.difference.tolist()[:2] == pytest.approx(
        [0, data.y[data.arm == 2].isna().mean()]
    )
    assert missing.p_value["all"] < 0.001
    assert all(part in shown.to_csv() for part in ("Missing: y,", "Joint test"))
    covariates = describe(data.dropna() if formula.startswith("y ~") else data, "x + y3", "arm")
    assert by_name(shown).p_value["Joint test", "all"] == pytest.approx(
        by_name(covariates).p_value["Joint test", "all"]
    )


def test_strata_need_groups_and_compliers_have_no_tests():
    data = trial(4, (30, 30))
    with pytest.raises(IvqteError, match="Name those in by="):
        describe(data, "x", absorb="g")
    with pytest.raises(IvqteError, match="holds no tests"):
        ivate("y ~ d | arm + x", data.eval("d = arm * (c % 3 > 0)")).compliers().tests()


@pytest.mark.parametrize("cluster", [None, "c"])
def test_a_rare_trait_that_a_small_arm_happens_to_lack_is_no_imbalance(cluster):
    c = np.arange(1100) // (2 if cluster else 1)
    data = pd.DataFrame({"c": c, "arm": 1 * (np.arange(1100) >= 1040)})
    data = data.assign(rare=(c % 50 == 7) & (data.arm == 0), x=np.cos(c))
    found = by_name(describe(data, "rare + x", "arm", cluster=cluster)).loc["Joint test", "all"]
    peer = smf.ols("arm ~ rare + x", data.drop_duplicates("c")).fit()
    # Hotelling's test of a mean of zero has one degree of freedom more than the regression.
    assert found.statistic == pytest.approx(peer.fvalue * (peer.df_resid + 1) / peer.df_resid)


def test_a_formulas_fixed_effects_leave_the_differences_raw():
    data = trial(20, (4, 3)).iloc[::3].assign(d=lambda rows: 1 * (rows.x > 0))
    shown, plain = (describe(f, data).tidy() for f in ("y ~ x | g | d ~ arm", "y ~ d | arm + x"))
    pd.testing.assert_frame_equal(shown, plain)
