"""A treatment with several arms, by weighting and matching."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import softmax

import ivqte as package
from benchmarks.studies.trials import TERMS, Trial
from ivqte import IvqteError, Logit, compare, ivate, ivqte, table
from tests.support import QUARTILES, note, outside

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
FORMULA, STAR = "y ~ C(arm) + x", "y ~ stark + gender + lunchk + experiencek + schoolk"


@cache
def _sample(strata, selects):
    units = (300, 300, 300) if strata == 1 else (4, 3, 3)
    return Trial(strata, units, selects=selects).sample(np.random.default_rng(0))


def sample(strata=1, selects=True):
    return _sample(strata, selects).copy()


def numbers(fit):
    return fit.tidy()[["estimate", "std_error"]].to_numpy()


def test_stars_arms_match_rs_multinomial_logit():
    star = outside("star.csv").eval("y = readk + mathk")
    fit = ivqte(STAR, star, quantiles=[0.25, 0.5, 0.75, 0.9], propensity="logit")
    assert fit.nobs == 5749
    assert fit.diagnostics().log_likelihood == pytest.approx(-6279.495691, abs=1e-5)
    means = {"regular": 918.235534, "regular+aide": 918.369939, "small": 931.553300}
    assert fit.distributions.mean().to_dict() == pytest.approx(means, abs=1e-6)
    assert fit.distributions.quantiles().to_dict("list") == {
        "regular": [867, 912, 961, 1012],
        "regular+aide": [870, 911, 957, 1008],
        "small": [877, 923, 980, 1034],
    }
    # StatsPAI's AIPW is another doubly robust estimator, so it agrees to a small part of an error.
    adjusted = ivate(STAR, star, propensity="logit", adjust=".")
    np.testing.assert_allclose(numbers(adjusted), [[-0.012, 2.155], [13.178, 2.352]], atol=0.02)


def test_the_covariance_is_the_sandwich_of_the_stacked_moments():
    data = sample()
    columns, arms = sm.add_constant(data.x.to_numpy()), np.eye(3)[data.arm]
    slopes = sm.MNLogit(data.arm.to_numpy(), columns).fit(disp=0, tol=1e-12).params

    def chances(b):
        return softmax(np.column_stack([0 * data.x, columns @ b.reshape(2, 2)]), axis=1)

    def moments(point):
        p = chances(point[:4])
        of_score = (columns[:, :, None] * (arms - p)[:, None, 1:]).reshape(-1, 4)
        return np.hstack([of_score, arms / p * (data.y.to_numpy()[:, None] - point[4:])])

    weights = arms / chances(slopes)
    point = np.append(slopes, data.y @ weights / weights.sum(axis=0))
    jacobian = sm.tools.numdiff.approx_fprime(point, lambda b: moments(b).sum(0), centered=True)
    influence = -moments(point) @ np.linalg.inv(jacobian).T
    effects = influence[:, 5:] - influence[:, [4]]
    fit = ivate(FORMULA, data, propensity="logit", vcov="analytic")
    np.testing.assert_allclose(fit.params, point[5:] - point[4], rtol=1e-8)
    np.testing.assert_allclose(fit.cov, effects.T @ effects, rtol=1e-6)


@pytest.mark.parametrize("keywords", [{}, {"adjust": "."}, {"method": "matching"}])
def test_strata_give_the_stratified_differences(keywords):
    data = (
        Trial(1, (900, 600, 500)).sample(np.random.default_rng(0)).eval("g = c % 4 * (c % 7 > 0)")
    )
    means = data.groupby(["g", "arm"]).y.mean().unstack()
    levels = data.g.value_counts(normalize=True).sort_index() @ means
    given = {"match_on": "covariates"} if "method" in keywords else {}
    fit = ivate("y ~ C(arm)", data, absorb="g", **keywords, **given)
    np.testing.assert_allclose(fit.params, levels[1:] - levels[0], rtol=1e-7)


def test_many_absorbed_strata_equal_their_dummies():
    data = sample(140, selects=False)
    dummies = pd.get_dummies(data.g, "g", drop_first=True, dtype=float)
    keywords = {"propensity": "logit", "vcov": "analytic", "weights": "w"}
    by_hand = ivate(f"{FORMULA} + {' + '.join(dummies)}", data.join(dummies), **keywords)
    np.testing.assert_allclose(
        numbers(ivate(FORMULA, data, absorb="g", **keywords)), numbers(by_hand), rtol=1e-6
    )


@pytest.mark.parametrize("method", ["weighting", "matching"])
@pytest.mark.parametrize("ties", [False, True])
def test_a_contrast_of_two_arms_is_the_effect_under_another_base(method, ties):
    data = sample().assign(
        y=lambda rows: (2 * rows.y).round() if ties else rows.y, c=lambda r: r.c % 25
    )
    fit, rebased = (
        ivqte(formula, data, method, QUARTILES, cluster="c")
        for formula in (FORMULA, "y ~ C(arm, contr.treatment(1)) + x")
    )
    columns = ["estimate", "conf_low", "conf_high"]
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        found = each.contrast(*TERMS[::-1])[columns]
        np.testing.assert_allclose(found, rebased.tidy()[columns][3:], rtol=1e-6, atol=1e-9)
    assert "compared with 1" in note(rebased)


def test_the_default_score_grows_where_the_linear_one_is_biased_and_its_call_repeats_it():
    rng = np.random.default_rng(0)
    x, v = rng.uniform(-1.7, 1.7, (2, 4000))
    chances = softmax(np.column_stack([0 * x, 0.3 * v, 0.8 - 0.8 * x**2]), axis=1)
    arm = np.sum(rng.random((4000, 1)) > chances.cumsum(axis=1), axis=1)
    data = pd.DataFrame({"y": v - x**2 + rng.normal(size=4000), "arm": arm, "x": x, "v": v})
    linear, grown = (ivate(f"{FORMULA} + v", data, propensity=p) for p in ("logit", "auto"))
    assert linear.tidy().statistic[1] > 5
    assert len([warning for warning in linear.warnings if "reject" in warning]) == 1
    assert grown.tidy().statistic.abs().max() < 3.3
    assert not grown.warnings
    again = eval(grown.call(), {**vars(package), "data": data})
    np.testing.assert_allclose(numbers(again), numbers(grown), rtol=1e-7)


def test_the_bootstrap_agrees_with_the_formula():
    usual, drawn = (
        ivate(FORMULA, sample(), **keywords)
        for keywords in ({}, {"vcov": "bootstrap", "draws": 150, "progress": False})
    )
    errors = [[*fit.std_errors, *fit.contrast(*TERMS).std_error] for fit in (usual, drawn)]
    np.testing.assert_allclose(*errors, rtol=0.18)  # three Monte Carlo errors


def test_bands_tests_tables_and_figures_take_in_every_arm():
    fit = ivqte(FORMULA, sample(), quantiles=QUARTILES)
    joint, alone = fit.band(), fit.band(term=TERMS[1])
    assert joint.index.equals(fit.params.index)
    assert (joint.loc[TERMS[1]].upper > alone.upper).all()
    assert fit.band(kind="discrete").index.equals(joint.index)
    assert fit.test("no_effect").statistic == pytest.approx(fit.tidy().statistic.abs().max())
    assert fit.distributions.test("equal", term=TERMS[1]).p_value < 0.01
    assert fit.distributions.inequality(term=TERMS[1]).Y1["Variance"] > 1.5
    levels = fit.distributions.tidy().groupby("term", sort=False).estimate.apply(list)
    assert levels.tolist() == fit.distributions.quantiles().T.to_numpy().tolist()
    assert all(label in table(fit, fit, down="fits").to_csv() for label in ("arm: 1", "arm: 2"))
    assert len([line for line in fit.plot().lines if line.get_gid() == "estimate"]) == 2
    assert all(fit.plot(kind).has_data() for kind in ("distributions", "overlap", "balance"))
    assert fit.augment().weight.groupby(sample().arm).sum().tolist() == pytest.approx([1, 1, 1])
    other = ivqte(FORMULA, sample(), quantiles=QUARTILES, adjust=".")
    assert compare(fit, other).params.tolist() == pytest.approx(
        (fit.params - other.params).tolist()
    )
    assert "Cattaneo" in str(fit.writeup())
    assert pickle.loads(pickle.dumps(fit.without_data())).band().equals(joint)


def test_what_cannot_work_says_why():
    data = sample(12, selects=False).assign(
        z=lambda r: r.c % 2, word=lambda r: np.array(list("abc"))[r.arm]
    )
    fit = ivate(FORMULA, data)
    for call, message in [
        (lambda: ivate("y ~ word | z", data), "other compliers.*I\\(word == 'c'\\)"),
        (lambda: ivate(FORMULA, data.query("g != 3 or arm != 1"), absorb="g"), r"lacks the arm 1.*g not in \[3\]"),
        (lambda: ivate("y ~ word", data.assign(word=data.word.mask(data.c < 2, "d"))), "'d' of word has only 2 rows"),
        (lambda: ivate("y ~ arm", data), r"write C\(arm\)"),
        (lambda: ivate("y ~ C(arm, contr.sum)", data), "no other contrasts"),
        (lambda: ivate("y ~ word * x", data), "no response function"),
        (lambda: ivate(FORMULA, data, target="treated"), "target='treated' is for two arms"),
        (lambda: ivate(FORMULA, data, trim="crump"), "is for two arms"),
        (lambda: ivate(FORMULA, data, propensity="balancing"), "multinomial logit"),
        (lambda: ivate(FORMULA, data, propensity=Logit(recalibrated=True)), "multinomial logit"),
        (lambda: ivate("y ~ word + leak", data.eval("leak = arm")), "leak predicts word perfectly"),
        (fit.decomposition, "for two arms"),
        (lambda: fit.distributions.test("equal"), "Name it with term="),
    ]:  # fmt: skip
        with pytest.raises(IvqteError, match=message):
            call()


def test_rows_that_could_not_be_in_some_arm_are_trimmed():
    data = sample().assign(b=lambda rows: 1 * ((rows.c < 40) & (rows.arm < 2)))
    fit = ivate(f"{FORMULA} + b", data, propensity="logit")
    assert f"b rules out some arm of C(arm) in {data.b.sum()} rows" in note(fit)
    np.testing.assert_allclose(
        numbers(fit), numbers(ivate(FORMULA, data.query("b == 0"), propensity="logit"))
    )


@pytest.mark.parametrize("method", ["weighting", "ols"])
def test_fits_are_compared_arm_by_arm_in_whatever_order(method):
    data = sample().assign(arm=lambda rows: rows.arm.map({0: "a", 1: "b", 2: "c"}))
    turned = data.assign(arm=pd.Categorical(data.arm, list("acb")))
    first, second = ivate("y ~ arm", data[::2]), ivate("y ~ arm", turned[1::2], method)
    found = compare(first, second).tidy().set_index("term").estimate
    assert found.to_dict() == pytest.approx(
        {term: first.params[term] - second.params[term] for term in ("arm[T.b]", "arm[T.c]")}
    )
    two = ivate("y ~ arm", data[1::2], subset="arm != 'b'")
    with pytest.warns(package.IvqteWarning, match="Only one fit has the arm b"):
        assert compare(first, two).tidy().term.tolist() == ["arm[T.c]"]
    with pytest.raises(IvqteError, match="same base arm"):
        compare(first, ivate("y ~ arm", data[1::2], subset="arm != 'a'"))


def test_groups_must_share_their_base_arm():
    data = sample().assign(half=lambda rows: rows.index % 2).query("half == 0 or arm > 0")
    with pytest.raises(IvqteError, match="0 for half = 0, 1 for half = 1"):
        ivate("y ~ C(arm)", data, by="half")


@pytest.mark.parametrize("units", [(1, 1), (1, 1, 1)])
def test_the_score_finds_no_fault_with_matched_pairs_or_triples(units):
    fits = [
        ivate(FORMULA, Trial(60, units).sample(np.random.default_rng(seed)), absorb="g")
        for seed in range(12)
    ]
    assert [fit.nobs for fit in fits] == [60 * len(units)] * 12
    assert not [warning for fit in fits for warning in fit.warnings if "reject" in warning]
