"""Double robustness, the untreated, trimming, decompositions and effects by a covariate."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize
from sklearn.linear_model import LogisticRegression

from benchmarks.studies.estimands import RIGHT, WRONG, Curved, truth
from ivqte import IvqteError, IvqteWarning, Kernel, Known, Learner, Logit, Series, ivate, ivqte
from ivqte.first_step.scores import crump
from tests.support import IV, NO_IV, QUARTILES, assert_same, draw, effect, for_calls, load, note

pytestmark = pytest.mark.filterwarnings("ignore:The data reject")


def rows(design, n=1500):
    return design.everyone(n, np.random.default_rng(0))


@for_calls(lambda call: not call.conditional)
def test_the_untreated_are_the_treated_with_the_arms_swapped(call):
    data = draw()
    swapped = data.assign(d=1 - data.d, z=1 - data.z)
    assert_same(
        call(data, target="untreated"), call(swapped, target="treated"), np.array([-1, 1]), 1e-6
    )


@pytest.mark.parametrize(
    "keywords",
    [{"adjust": "x1"}, {"trim": "crump"}, {"match_on": "propensity + x2", "method": "matching"}],
    ids=str,
)
def test_so_they_are_with_every_option(keywords):
    data = draw(steepness=1.0)
    one = ivate(IV, data, target="untreated", **keywords)
    assert_same(
        one,
        ivate(IV, data.assign(d=1 - data.d, z=1 - data.z), target="treated", **keywords),
        np.array([-1, 1]),
        1e-6,
    )
    assert "for untreated compliers" in note(one)


@pytest.mark.parametrize("quantiles", [None, QUARTILES])
@pytest.mark.parametrize("instrument", [False, True])
def test_one_right_model_is_enough(instrument, quantiles):
    design = Curved(instrument)
    data, true = rows(design, 30_000), truth(design, quantiles)

    def misses(score, adjust):
        found = effect(design.fit(data, quantiles, propensity=Logit(score), adjust=adjust))
        return np.abs(found[:, 0] - true) / found[:, 1]

    assert misses(WRONG, RIGHT).max() < 3.3
    assert misses(RIGHT, WRONG).max() < 3.3
    assert misses(WRONG, None).max() > 8
    if quantiles is None:  # for quantiles, the curves in the prediction bend as the square does
        assert misses(WRONG, WRONG).max() > 8


@pytest.mark.parametrize("target", ["all", "treated"])
def test_the_adjusted_influence_is_the_derivative_with_both_models_wrong(target):
    data = rows(Curved(True), 300)

    def fit(weights=None):
        return ivate(
            IV,
            data,
            propensity=Logit("x1"),
            adjust="x2",
            target=target,
            weights=weights,
            vcov="analytic",
        )

    base = fit()
    influence = base._record.rows.outcomes.effect_influence(None, None)[:, 0]
    for row in (0, 5, 11):
        slope = (fit(1 + 1e-5 * (data.index == row)).params - base.params).item() / 1e-5
        assert influence[row] == pytest.approx(slope, rel=1e-3)


def test_adjustment_buys_precision_in_an_experiment():
    data = rows(Curved(False, 0.0), 3000).assign(d=lambda own: own.index % 2)
    data["y"] = np.where(data.d, data.y1, data.y0)
    plain, adjusted = (
        ivqte("y ~ d", data, quantiles=QUARTILES, **own) for own in ({}, {"adjust": RIGHT})
    )
    assert np.all(adjusted.std_errors < 0.9 * plain.std_errors)
    again = pickle.loads(pickle.dumps(adjusted))
    pd.testing.assert_frame_equal(again.band(kind="discrete"), adjusted.band(kind="discrete"))


def test_an_adjustment_that_cannot_be_made_says_why():
    data = draw().assign(rare=lambda own: 1 * ((own.index < 30) & (own.z == 1)))
    for keywords, message in (
        ({"adjust": True}, "right-hand side"),
        ({"adjust": "y"}, "the outcome"),
        ({"adjust": "C(school) * x1"}, "Use fewer"),
        ({"adjust": "x1", "projection": "series"}, "undo the balance"),
        ({"adjust": "x1", "propensity": Learner(LogisticRegression())}, "would ignore adjust="),
    ):
        with pytest.raises(IvqteError, match=message):
            ivate(IV, data, **keywords)
    with pytest.warns(IvqteWarning, match="No row with z = 0 has some values of rare"):
        ivate(IV, data, adjust="x1 + rare")


@pytest.mark.parametrize("target", ["all", "treated"])
def test_crumps_cut_makes_the_variance_least(target):
    score = np.random.default_rng(0).beta(0.8, 0.8, 4000)
    mass, variances = (
        (np.ones(4000), 1 / (score * (1 - score))) if target == "all" else (score, 1 / (1 - score))
    )

    def variance(kept):
        return (mass * variances)[kept].sum() / mass[kept].sum() ** 2

    low, high = crump.limits(score, mass, target)
    best = min(variance(variances <= most) for most in variances[::4])
    assert variance((low <= score) & (score <= high)) <= best * (1 + 1e-4)
    assert (low == 0) == (target == "treated")
    assert crump.limits(score / 4 + 0.4, mass, target) == (0.0, 1.0)


@pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
@pytest.mark.parametrize("method", ["weighting", "matching", "kappa"])
def test_crump_is_the_fit_on_the_rows_that_it_keeps(method):
    data = draw(1500, steepness=2.0)
    score = smf.logit("z ~ x1 + x2", data).fit(disp=False).predict()
    low, high = crump.limits(score, np.ones(1500), "all")
    fit = ivate(IV, data, method, propensity="logit", trim="crump")
    assert_same(fit, ivate(IV, data[(low <= score) & (score <= high)], method, propensity="logit"))
    assert f"keeps the scores in [{low:.3g}," in note(fit)


@pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
def test_a_counterfactual_trims_its_target():
    data, other = draw(1500, steepness=2.0, instrument=False), draw(500, seed=2)
    chances = smf.logit("d ~ x1 + x2", data).fit(disp=False).predict(other)
    fit = ivate(NO_IV, data, counterfactual=other, trim=0.1, smoother="series")
    assert_same(
        fit,
        ivate(NO_IV, data, counterfactual=other[np.abs(chances - 0.5) <= 0.4], smoother="series"),
    )
    again = pickle.loads(
        pickle.dumps(crumped := ivate(NO_IV, data, counterfactual=other, trim="crump"))
    )
    assert again.test("status_quo").statistic == pytest.approx(crumped.test("status_quo").statistic)


def test_matching_on_the_score_and_a_category_matches_within_it():
    data = draw(1200, instrument=False).assign(score=lambda own: own.score.round(1).clip(0.3, 0.7))
    exact = {
        "propensity": Known("score"),
        "smoother": Kernel(degree=0, bandwidth=0.01),
        "target": "treated",
    }
    fit = ivate(NO_IV, data, "matching", match_on="propensity + x2", **exact)
    cells = data[data.d == 0].groupby(["score", "x2"]).y.mean().rename("other")
    treated = data[data.d == 1].join(cells, on=["score", "x2"])
    assert fit.params.item() == pytest.approx((treated.y - treated.other).mean())
    with pytest.raises(IvqteError, match=r'"propensity \+ x1 \+ x2"'):
        ivate(NO_IV, data, "matching", match_on="x1 + x2")


def test_balanced_weights_minimise_frolich_and_mellys_loss():
    data = draw(500)
    own = np.abs(1 - data.d - data.score)
    kappa = 1 - data.d * (1 - data.z) / (1 - data.score) - (1 - data.d) * data.z / data.score
    projected = (
        smf.ols("kappa ~ d * (y + x1)", data.assign(kappa=kappa)).fit().fittedvalues.clip(lower=0)
    )
    fit = ivqte(
        IV,
        data,
        "kappa",
        0.4,
        balanced=True,
        propensity=Known("score"),
        projection=Series("y + x1"),
    )
    columns, weights = (
        data[["d", "x1", "x2"]].assign(one=1).to_numpy(float),
        (projected / own).to_numpy(),
    )
    dual = optimize.linprog(
        -data.y, A_eq=columns.T, b_eq=np.zeros(4), bounds=np.outer(weights, [-0.6, 0.4])
    )
    np.testing.assert_allclose(fit.params, -dual.eqlin.marginals, rtol=1e-6)


@pytest.mark.parametrize(
    "values",
    [
        lambda z, u: z * 2 + (u > 0.5) * (1 - 2 * z),
        lambda z, u: z + u,
        lambda z, u: pd.Categorical.from_codes(
            z * 2 + (u > 0.5) * (1 - 2 * z), ["far", "middling", "near"]
        ),
    ],
)
def test_an_instrument_of_several_values_is_offered_its_end_points(values):
    data = draw(2000)
    data["dose"] = values(data.z, np.random.default_rng(0).random(2000))
    with pytest.raises(IvqteError, match="end points") as caught:
        ivate("y ~ d | dose + x1", data)
    written, subset = re.search(
        r'write (I\(.*?\)), with subset="(.*?)"', str(caught.value)
    ).groups()
    fit = ivate(f"y ~ d | {written} + x1", data, subset=subset)
    assert_same(fit, ivate("y ~ d | z + x1", data.query(subset)))


def test_the_ratio_of_quantile_ratios():
    data = draw(3000, outcome="skewed")
    own = ivate(IV, data).distributions
    found, (low, high) = own.inequality(relative=True).iloc[1], own.quantiles([0.1, 0.9]).to_numpy()
    assert found.estimate == pytest.approx(high[1] / low[1] * low[0] / high[0])
    logged = ivqte(IV.replace("y", "log(y)", 1), data, quantiles=[0.1, 0.9])
    error = np.sqrt([-1, 1] @ logged.cov.to_numpy() @ [-1, 1])
    assert found.std_error / found.estimate == pytest.approx(error, rel=0.1)
    assert found.conf_low * found.conf_high == pytest.approx(found.estimate**2)


def test_margins_at_the_compliers_means():
    data = draw(1500, outcome="binary")
    fit = ivate(IV, data, "kappa", link="logit", propensity=Known("score"))
    kappa = 1 - data.d * (1 - data.z) / (1 - data.score) - (1 - data.d) * data.z / data.score
    means = {name: [np.average(data[name], weights=kappa)] * 2 for name in ("x1", "x2")}
    expected = np.diff(fit.predict({"d": [0, 1], **means}))
    assert fit.margins("complier_means").estimate[0] == pytest.approx(expected.item())


@pytest.mark.parametrize("method", ["weighting", "matching", "counterfactual"])
@pytest.mark.parametrize("entry_point", [ivate, ivqte])
def test_a_decomposition_is_the_raw_fit_less_the_adjusted_one(entry_point, method):
    data, keywords = (
        draw(1000, instrument=False),
        {"quantiles": QUARTILES} if entry_point is ivqte else {},
    )
    fit = entry_point(NO_IV, data, method, target="treated", cluster="school", **keywords)
    found, raw = fit.decomposition(), entry_point("y ~ d", data, cluster="school", **keywords)
    table = found.tidy().set_index("term")[["estimate", "std_error"]]
    np.testing.assert_allclose(table.loc[["gap"]], effect(raw), rtol=1e-6)
    np.testing.assert_allclose(table.loc[["effect"]], effect(fit), rtol=1e-6)
    np.testing.assert_allclose(table.estimate[["composition"]], (effect(raw) - effect(fit))[:, 0])
    assert found.test("no_effect", term="composition").p_value < 0.001
    assert found.band(term="composition").notna().all(axis=None)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    assert found.plot().figure.canvas.draw() is None


def test_what_cannot_be_decomposed():
    for fit, message in (
        (ivate(IV, draw()), "without an instrument"),
        (ivate("y ~ d", draw()), "no covariates"),
        (ivate(NO_IV, draw(), "ols"), "unconditional"),
    ):
        with pytest.raises(IvqteError, match=message):
            fit.decomposition()


@pytest.mark.parametrize("instrument", [False, True])
def test_the_effect_by_a_number_follows_the_truth(instrument):
    design = Curved(instrument)
    found = design.fit(rows(design, 20_000), None, "matching").effect_by("x1")
    assert np.all(np.abs(found.estimate - 1 - 0.5 * found.index) < 3.5 * found.std_error)
    assert found.std_error.max() < 0.15


def test_the_effect_by_a_category_is_that_of_its_own_fit():
    data = draw(2000).assign(g=lambda own: np.array(["b", "a", "c"])[own.index % 3])
    fit = pickle.loads(pickle.dumps(ivate("y ~ d | z + g", data, target="treated")))
    expected = [effect(ivate("y ~ d | z", own))[0] for _, own in data.groupby("g")]
    found = fit.effect_by("g")
    assert found.index.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(found.estimate, np.array(expected)[:, 0], rtol=1e-7)
    np.testing.assert_allclose(found.std_error, np.array(expected)[:, 1], rtol=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x3",), "Choose from"),
        (("x1", [99]), "both arms cover"),
        (("x1", "a"), "both arms cover"),
        (("x2", [2]), "must list values"),
    ],
)
def test_a_bad_covariate_or_value_is_refused(arguments, message):
    with pytest.raises(IvqteError, match=message):
        ivate(IV, draw()).effect_by(*arguments)


def confounded(n=6000):
    """The effect is 1 for everyone. A square and a factor drive both treatment and outcome."""
    rng = np.random.default_rng(0)
    g, x, b = rng.integers(4, size=n), rng.normal(size=n), rng.integers(2, size=n)
    d = 1 * (rng.logistic(size=n) < 1.5 * (g % 2) + 0.5 * x**2 - 1)
    return pd.DataFrame(
        {"y": d + 3 * (g % 2) + x**2 + rng.normal(size=n), "d": d, "g": g, "x": x, "b": b}
    )


def test_a_dot_adjusts_for_the_covariates_as_written_and_for_absorbed_levels():
    data, wrong = confounded(), {"propensity": Known(0.5)}
    expected = ivate("y ~ d", data, adjust="C(g) + I(x**2)", **wrong)
    assert abs(expected.params.item() - 1) < 3 * expected.std_errors.item()
    assert_same(ivate("y ~ d + C(g) + I(x**2)", data, adjust=".", **wrong), expected)
    assert_same(ivate("y ~ d + C(g)", data, adjust=". + I(x**2)", **wrong), expected)
    assert_same(ivate("y ~ d", data, absorb="g", adjust="I(x**2)", **wrong), expected)


def test_levels_too_many_to_adjust_for_are_said_to_rest_on_the_score():
    data = draw(600, instrument=False).assign(pair=lambda r: r.index // 2, d=lambda r: r.index % 2)
    assert "rest on the score alone" in str(
        ivate("y ~ d", data, absorb="pair", adjust="x1").findings
    )


def test_the_effect_by_a_covariate_keeps_the_fits_adjustment():
    found = ivate("y ~ d + b", confounded(), adjust="C(g) + I(x**2)").effect_by("b")
    assert (abs(found.estimate - 1) < 3.3 * found.std_error).all()
    assert found.std_error.max() < 0.06


def test_the_effect_by_a_covariate_mirrors_when_the_arms_swap():
    data = draw(900)
    found = ivate(IV, data, target="untreated", propensity="logit").effect_by("x1")
    swapped = data.assign(d=1 - data.d, z=1 - data.z)
    mirrored = ivate(IV, swapped, target="treated", propensity="logit").effect_by("x1")
    np.testing.assert_allclose(
        found[["estimate", "std_error"]] * [-1, 1], mirrored[["estimate", "std_error"]], rtol=1e-6
    )


def test_the_raw_gap_is_that_of_all_rows_however_many_are_trimmed():
    data = pd.concat([load("cps"), load("nsw").query("treat == 1")])
    fit = ivate("re78 ~ treat + age + educ + black + re74 + re75", data, target="treated")
    found = pickle.loads(pickle.dumps(fit)).decomposition().tidy()[["estimate", "std_error"]]
    assert fit.nobs < len(data) / 2
    np.testing.assert_allclose(
        found.iloc[[0, 2]], np.vstack([effect(ivate("re78 ~ treat", data)), effect(fit)])
    )


def test_what_derives_from_a_fit_keeps_its_floor_on_two_way_errors():
    fits = (
        ivate(
            NO_IV,
            draw(400, seed, instrument=False).assign(t=lambda r: r.index % 7),
            cluster=["school", "t"],
        )
        for seed in range(20)
    )
    fit = next(fit for fit in fits if "raised to it" in str(fit.findings))
    assert fit.decomposition().std_errors["effect"] == pytest.approx(fit.std_errors.item())


@pytest.mark.parametrize("written", ["I(z + x2)", "words"])
def test_end_points_that_cannot_be_spelled_are_described(written):
    data = draw().assign(words=lambda r: np.array(["low", "medium", "high"])[r.z + r.x2])
    with pytest.raises(IvqteError, match="end points give the most compliers: make a 0/1 column"):
        ivate(f"y ~ d | {written} + x1", data)


def test_the_effect_by_a_covariate_counts_the_clusters_behind_each_point():
    data = draw(1200, instrument=False).assign(g=lambda r: r.index % 40, d=lambda r: r.index % 2)
    data = data.assign(size=np.digitize(data.g, [2, 6]))
    with pytest.warns(IvqteWarning, match="Few clusters stand behind the effect at size = 0, 1,"):
        found = ivate("y ~ d + C(size)", data, cluster="g").effect_by("size")
    assert found.std_error.isna().tolist() == [True, False, False]
    own = ivate("y ~ d", data[data["size"] == 1], cluster="g").conf_int().to_numpy()
    assert found.conf_high[1] - found.conf_low[1] >= 0.95 * np.ptp(own)


def test_many_levels_that_the_score_lacks_are_adjusted_for_or_warned_of():
    rng = np.random.default_rng(0)
    g = rng.integers(320, size=6000)
    d = 1 * (rng.random(6000) < 0.35 + 0.3 * (g % 2))
    data = pd.DataFrame({"y": 3 * (g % 2) + rng.normal(size=6000), "d": d, "g": g})
    call = {"absorb": "g", "adjust": ".", "propensity": Known(0.5)}
    estimate, error = effect(ivate("y ~ d", data, **call))[0]
    assert abs(estimate) < 3.3 * error
    assert "score does not estimate them" in str(ivate("y ~ d", data.head(1500), **call).warnings)


def test_a_decomposition_keeps_the_fits_resampled_error():
    fit = ivate(NO_IV, draw(instrument=False), cluster="school", trim=0.3, vcov="jackknife")
    assert fit.decomposition().std_errors["effect"] == pytest.approx(fit.std_errors.item())
