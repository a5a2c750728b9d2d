"""A formula against the same model with its columns made beforehand."""

import pickle

import numpy as np
import pandas as pd
import pytest

from ivqte import IvqteError, Logit, describe, ivate, ivqte
from tests.support import assert_same, draw, for_calls, note


@pytest.fixture
def panel():
    """Sorted by year, so that a firm's rows are not neighbours. A fifth of the outcomes are missing."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"year": np.repeat(range(2016, 2022), 80), "firm": np.tile(range(80), 6)})
    x, w, e = rng.normal(size=(3, 480))
    d = rng.integers(2, size=480)
    data = data.assign(x=x, w=w, d=d, y=d + x + e, arm=np.where(d, "drug", "placebo"))
    data = data.assign(group=1 * (data.firm < 40), post=1 * (data.year > 2018))
    return data.assign(gappy=data.y.mask(rng.random(480) < 0.2)).set_axis(data.index[::-1] + 7)


def ols(formula, data, **keywords):
    return ivate(formula, data, "ols", **keywords)


def assert_same_terms(fit, expected):
    assert fit.nobs == expected.nobs
    np.testing.assert_allclose(fit.tidy().iloc[:, 2:], expected.tidy().iloc[:, 2:], 1e-7, 1e-12)


def warned(fit, words):
    return any(words in each for each in fit.warnings)


@pytest.mark.parametrize(
    ("left", "made"),
    [
        ("y - x", lambda r: r.y - r.x),
        ("exp(y) - exp(x)", lambda r: np.exp(r.y) - np.exp(r.x)),
        ("100 * y", lambda r: 100 * r.y),
        ("y * y", lambda r: r.y**2),
        ("(y + x)", lambda r: r.y + r.x),
        ("y > 0 & x < 1", lambda r: (r.y > 0) & (r.x < 1)),
        ("I((y > 0) + (x > 0))", lambda r: 1 * (r.y > 0) + 1 * (r.x > 0)),
        ("I(y.gt(0) + ~x.gt(0))", lambda r: 1 * (r.y > 0) + 1 * (r.x <= 0)),
    ],
)
def test_the_left_side_is_arithmetic(panel, left, made):
    expected = ivate("made ~ d", panel.assign(made=made), by="group")
    assert_same(ivate(f"{left} ~ d", panel, subset="group == 1"), expected[1])
    assert_same(ivate(f"{left} ~ d", panel, by="group")[0], expected[0])


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y - absent ~ d", {}, "no column 'absent'"),
        ("y ~ d + x - absent", {}, "no column 'absent'"),
        ("y ~ d + . - absent", {}, "no column 'absent'"),
        ("y ~ d + x", {"propensity": Logit("x - absent")}, "no column 'absent'"),
        ("y - x + w ~ d", {}, r'"I\(y - x \+ w\)".*"I\(y - x\) \+ w"'),
        ("y + y ~ d", {}, "an outcome twice"),
        ("y:x ~ d", {}, "cannot be read as an outcome"),
        ("y ~ d + log(x - x)", {}, "infinite or undefined"),
        ("y ~ d + log(lag(x - x))", {}, "infinite or undefined"),
    ],
)
def test_no_part_of_a_formula_is_ignored(panel, formula, keywords, message):
    with pytest.raises(IvqteError, match=message):
        ivate(formula, panel, **keywords)


def test_a_minus_that_removes_nothing_warns(panel):
    assert warned(ols("y ~ d + x - w", panel), "I(... - w)")
    assert not ols("y ~ d + x * w - w", panel).warnings
    assert not ols("y ~ d + . - y", panel[["y", "d", "x"]]).warnings


@for_calls()
@pytest.mark.parametrize("coding", ["Treatment('b')", "levels=['b', 'a']"])
def test_the_named_base_is_zero(call, coding):
    data = draw().assign(b=lambda r: r.y > 1.5)
    named = data.assign(**{name: np.where(data[name], "a", "b") for name in "dz"})
    fit = call(named, call.formula(d=f"C(d, {coding})", z=f"C(z, {coding})"))
    assert_same(fit, call(data), rtol=1e-5)
    assert not warned(fit, "is 1 for")


def test_a_named_base_outranks_the_numbers_and_the_words(panel):
    data, effect = (
        panel.assign(said=np.where(panel.d, "yes", "no")),
        ols("y ~ d", panel).params.iloc[0],
    )
    for treatment in ("C(d, contr.treatment(1))", "C(said, Treatment('yes'))"):
        fit = ols(f"y ~ {treatment}", data)
        assert fit.params.iloc[0] == pytest.approx(-effect)
        np.testing.assert_allclose(fit.predict(data), ols("y ~ d", panel).predict())
    assert warned(ols("y ~ C(d, contr.sum)", data), "not by its contrasts")


def _last_year(x, firm, year):
    table = pd.DataFrame({"x": x, "firm": firm, "year": year})
    return table.merge(table.assign(year=year + 1), "left", ["firm", "year"]).x_y


@pytest.mark.parametrize(
    ("term", "made"),
    [
        ("lag(x)", lambda r: r.x.shift()),
        ("I(x.groupby(firm).shift())", lambda r: r.x.groupby(r.firm).shift()),
        ("I(x.groupby(firm).shift().fillna(0))", lambda r: r.x.groupby(r.firm).shift().fillna(0)),
        ("I(gappy.groupby(firm).shift(2))", lambda r: r.gappy.groupby(r.firm).shift(2)),
        ("I(d.groupby(firm).shift())", lambda r: r.d.groupby(r.firm).shift()),
        ("I(x.groupby(firm).diff() > 0)", lambda r: np.sign(r.x.groupby(r.firm).diff()).clip(0)),
        ("lag(gappy > 0)", lambda r: np.sign(r.gappy.shift()).clip(0)),
        ("np.where(lag(x) > 0, 1, 0)", lambda r: np.sign(r.x.shift()).clip(0)),
        ("np.where(year == 2016, 0, lag(x, 80))", lambda r: r.x.shift(80).fillna(0)),
        ("np.fmax(lag(x), 0)", lambda r: r.x.shift().fillna(0).clip(0)),
        ("I(x.shift().where(year == year.shift()))", lambda r: r.x.groupby(r.year).shift()),
        ("I(x.groupby(firm).transform('last'))", lambda r: r.x.groupby(r.firm).transform("last")),
        ("np.cumsum(x)", lambda r: r.x.cumsum()),
        (
            "I(x.groupby(firm).rolling(2).mean().droplevel(0))",
            lambda r: r.x.groupby(r.firm).rolling(2).mean().droplevel(0),
        ),
        ("last_year(x, firm, year)", lambda r: r.x.groupby(r.firm).shift()),
    ],
)
def test_a_lag_is_computed_on_the_rows_as_given(panel, term, made):
    keywords = {"subset": "firm % 7 > 0", "context": {"last_year": _last_year}}
    data = panel.assign(made=made)
    fit, expected = (ols(f"gappy ~ d + {each}", data, **keywords) for each in (term, "made"))
    assert_same_terms(fit, expected)
    if "last" not in term:  # new rows cannot take what depends on later ones
        again = pickle.loads(pickle.dumps(fit))
        pd.testing.assert_series_equal(again.predict(data), expected.predict(data))


def test_what_is_done_to_a_lag_is_done_on_the_rows_used(panel):
    data = panel.assign(made=panel.x.shift())
    fit, expected = (ols(f"gappy ~ d * center({each})", data) for each in ("lag(x)", "made"))
    assert_same_terms(fit, expected)


def test_lags_serve_counterfactuals_groups_and_descriptions(panel):
    def doubled(rows):
        return rows.assign(x=2 * rows.x, made=2 * rows.made)

    data, terms = panel.assign(made=panel.x.shift()), ("lag(x)", "made")
    assert_same(*(ivate(f"gappy ~ d + {t}", data, counterfactual=doubled) for t in terms))
    assert_same(*(ivate("y ~ d", data, by=f"I({t} > 0)", subset="w > -1")[True] for t in terms))
    means = (describe(data, t, subset="w > 0").tidy()["mean"] for t in terms)
    np.testing.assert_allclose(*means)


@pytest.mark.parametrize("name", ["Intercept", "1"])
@pytest.mark.parametrize("other", ["w", "C(year)"])
def test_a_column_with_the_constants_name_is_kept_apart(panel, name, other):
    fit = ols(f"y ~ d + `{name}` + {other}", panel.rename(columns={"x": name}))
    assert_same_terms(fit, ols(f"y ~ d + x + {other}", panel))
    assert fit.params.index.is_unique


@pytest.mark.parametrize("term", ["exp(w)", "x:w"])
def test_two_terms_of_one_name_are_refused(panel, term):
    with pytest.raises(IvqteError, match="Rename the column"):
        ols(f"y ~ d + `{term}` + {term}", panel.assign(**{term: panel.firm}))


@pytest.mark.parametrize("fit", [ols, lambda f, data: ivqte(f, data, "qr", 0.5)])
def test_a_treatment_that_the_covariates_span_is_not_identified(panel, fit):
    assert warned(fit("y ~ post + C(year)", panel), "post is not identified")
    assert not fit("y ~ d + post + C(year)", panel).warnings


def test_a_power_of_the_year_is_not_lost_in_silence(panel):
    panel = panel[panel.year < 2020]
    data = panel.assign(t2=panel.year**2, t3=panel.year**3, rounded=(panel.x + panel.w).round(10))
    for powers in ("I(year^2) + I(year^3)", "t2 + t3"):
        assert warned(ols(f"y ~ d + year + {powers}", data), "poly(")
        assert warned(ols(f"y ~ d + year + {powers}", data, absorb="firm"), "poly(")
        assert warned(ivate("y ~ d", data, propensity=Logit(f"year + {powers}")), "poly(")
    for exact in ("poly(year, 3)", "x + w + rounded", "x + w + I(x / 3 + w * 7)", "year + C(year)"):
        assert not ols(f"y ~ d + {exact}", data).warnings


@pytest.mark.parametrize("term", ["age", "center(age)", "I(age / 10)"])
@pytest.mark.parametrize("firms", [80, 200])
def test_the_rounding_of_a_float_is_no_covariate(term, firms):
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(6 * firms), 6)
    age, x, y = (rng.uniform(20, 60, firms)[firm] + year, *rng.normal(size=(2, 6 * firms)))
    data = pd.DataFrame({"firm": firm, "year": year, "y": y, "d": rng.integers(2, size=6 * firms)})
    data = data.assign(age=age.astype("float32"), x=x.astype("float32"))
    fit = ols(f"y ~ d + {term} + x", data, absorb="firm + year")
    assert_same_terms(fit, ols("y ~ d + x", data, absorb="firm + year"))
    assert f"other terms: {term}" in fit.findings[0].statement
    assert not fit.warnings
    assert len(ols("y ~ d + age + I(age^2) + I(age^3) + I(age^4)", data).params) == 6


def test_centring_that_ignores_the_weights_warns(panel):
    data = panel.assign(weight=1 + 4 * (panel.x > 0), made=panel.x - panel.x.mean())
    fit = ols("y ~ d * center(x)", data, weights="weight")
    assert_same(fit, ols("y ~ d * made", data, weights="weight"))
    assert warned(fit, "centred without the weights")
    assert not ols("y ~ d * center(x)", data, frequency="weight").warnings
    assert not ols("y ~ d + center(x)", data, weights="weight").warnings


def test_a_dot_in_a_first_step_is_the_covariates_as_written(panel):
    terms = "x + I(x**2) + C(year)"
    for keywords in (
        lambda t: {"method": "matching", "propensity": Logit("x + C(year)"), "adjust": t},
        lambda t: {"propensity": Logit(t)},
    ):
        expected = ivate(f"y ~ d + {terms}", panel, **keywords(terms))
        assert_same(ivate(f"y ~ d + {terms}", panel, **keywords(".")), expected)
        assert_same(ivate("y ~ d + x + I(x**2)", panel, absorb="year", **keywords(".")), expected)


@pytest.mark.parametrize(
    "terms",
    [
        "group * post",
        "group:post",
        "post:group + group + post",
        "C(group) * C(post)",
        "C(group):C(post)",
        "C(group):post",
    ],
)
def test_the_interaction_is_the_effect_in_a_difference_in_differences(panel, terms):
    fit, expected = (
        ols(f"y ~ {t} + x", panel, absorb="firm + year") for t in (terms, "I(group * post)")
    )
    assert_same_terms(fit, expected)
    assert ":" in fit.params.index[0]
    pd.testing.assert_series_equal(
        pickle.loads(pickle.dumps(fit)).predict(panel), expected.predict()
    )


def test_an_event_study_has_an_effect_for_each_year(panel):
    made = {f"t{year}": panel.group * (panel.year == year) for year in range(2017, 2022)}
    fit = ols("y ~ group * C(year)", panel, absorb="firm + year")
    expected = ols(f"y ~ {' + '.join(made)}", panel.assign(**made), absorb="firm + year")
    assert_same_terms(fit, expected)


@for_calls(lambda call: call.method != "counterfactual")
def test_a_product_is_a_treatment_for_every_method(call):
    data = draw().assign(b=lambda r: r.y > 1.5, one=lambda r: 1 * (r.index % 9 > 0))
    fit = call(data, call.formula(d="d:one"))
    assert_same(fit, call(data.assign(d=data.d * data.one)))
    assert "d:one" in note(fit)


def test_absorbing_a_product_with_a_number_takes_cells_and_warns(panel):
    data = pd.concat([panel, panel.assign(d=1 - panel.d)])
    fit, cells = (ols("y ~ d", data, absorb=f"firm + {t}") for t in ("C(group):year", "group^year"))
    assert_same(fit, cells)
    assert warned(fit, "not a slope in year")
    assert not cells.warnings
    assert not ols("y ~ d", data, absorb="C(group):C(year)").warnings


@pytest.mark.parametrize("method", ["weighting", "matching", "ols"])
def test_absorbing_a_continuous_column_names_the_cause(panel, method):
    with pytest.raises(IvqteError, match="Every row is alone in its level of x"):
        ivate("y ~ d", panel, method, absorb="x")


def test_an_instrumented_difference_in_differences(panel):
    data = panel.assign(near=1 * (panel.firm < 50))
    fit, expected = (
        ivate(f"y ~ {terms}", data, "2sls", absorb="firm + year")
        for terms in ("group * post | near * post", "I(group * post) | I(near * post)")
    )
    assert_same_terms(fit, expected)


@pytest.mark.parametrize("factor", ["arm", "C(year)"])
def test_a_slope_nested_in_a_factor_is_each_levels_own(panel, factor):
    slopes = ols(f"y ~ {factor} / x", panel).params.filter(like=":x")
    groups = panel.groupby("arm" if factor == "arm" else "year")
    np.testing.assert_allclose(slopes, [np.polyfit(rows.x, rows.y, 1)[0] for _, rows in groups])
    by_kappa = ivate("y ~ arm / x", panel, "kappa")
    np.testing.assert_allclose(by_kappa.predict(), ols("y ~ arm / x", panel).predict())


def test_a_product_of_labels_is_described_and_fitted(panel):
    data = panel.assign(said=np.where(panel.post, "yes", "no"), made=panel.d * panel.post)
    assert_same(ivate("y ~ d:said + x", data), ivate("y ~ made + x", data))
    means = (describe(f"y ~ {t} + x", data).tidy()["mean"] for t in ("d:post", "made"))
    np.testing.assert_allclose(*means)
