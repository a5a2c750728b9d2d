"""Factors that are held as levels must give what their dummies give."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from benchmarks.studies import strata
from ivqte import IvqteError, IvqteWarning, Known, Logit, Probit, Series, ivate, ivqte, table
from ivqte.design import groups
from tests.support import IV, NO_IV, Call, assert_same, draw, effect, for_calls, note


def panel(n=1500, firms=14, years=10, seed=0, curve=0.0):
    rng = np.random.default_rng(seed)
    g, t = rng.integers(firms, size=n), rng.integers(years, size=n)
    level = rng.normal(size=firms)[g] + 0.5 * rng.normal(size=years)[t]
    x1, x2 = rng.normal(size=n) + 0.3 * level, rng.integers(2, size=n)
    z = 1 * (rng.random(n) < expit(0.4 * level + 0.4 * x1 + curve * (x1**2 - 1)))
    kind = rng.choice([0, 1, -1], n, p=[0.8, 0.1, 0.1])
    d = np.where(kind == 0, z, kind > 0)
    y = d + 0.5 * kind + 0.5 * x1 + x2 + level + curve * x1**2 + rng.normal(size=n)
    own = {"g": g, "t": t, "w": rng.uniform(0.5, 2, n), "town": rng.integers(12, size=n)}
    return pd.DataFrame({"y": y, "b": 1 * (y > 1), "d": d, "z": z, "x1": x1, "x2": x2, **own})


@pytest.fixture
def both(monkeypatch):
    """A fit with the factors held as levels, and the same with their dummies."""

    def run(fit):
        dense = fit()
        with monkeypatch.context() as patch:
            patch.setattr(groups, "MANY", 10)
            held = fit()
        assert dense._record.rows.design.effects is None
        design = held._record.rows.design
        assert design.effects or any(each.effects for each in design.extras.values())
        return held, dense

    return run


def assert_tables(fit, expected, rtol=1e-8):
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy(), rtol=rtol, atol=1e-10)
    np.testing.assert_allclose(fit.cov, expected.cov, rtol=rtol, atol=1e-11)


LOGIT = {"propensity": "logit"}
HOLDING = [
    Call("ivate", "2sls", True),
    Call("ivate", "kappa", False),
    Call("ivate", "kappa", True, LOGIT),
    Call("ivate", "kappa", True, {"propensity": Known(0.5)}),
    Call("ivate", "weighting", True, {"propensity": "probit"}),
    Call("ivate", "weighting", True, {"propensity": Series("x1 + C(g)")}),
    Call("ivate", "weighting", False, LOGIT),
    Call("ivqte", "weighting", True, LOGIT),
    Call("ivqte", "matching", False, LOGIT | {"target": "treated", "adjust": "x1"}),
    Call("ivqte", "kappa", False),
    Call("ivqte", "kappa", True, LOGIT | {"projection": Series("y + I(y**2) + C(g)")}),
]


@pytest.mark.parametrize("call", HOLDING, ids=str)
@pytest.mark.parametrize(
    ("terms", "cluster"), [("x1 + C(g) + x2", None), ("C(t) + x1 + C(g)", "town")]
)
def test_held_levels_give_the_dummies_table(both, call, terms, cluster):
    keywords = {"weights": "w", "cluster": cluster, "vcov": "analytic"}
    assert_tables(*both(lambda: call(panel(), call.formula(x=terms), **keywords)))


@pytest.mark.parametrize("cluster", [None, "g", "town"])
def test_the_default_projection_is_the_dummies_own(both, cluster):
    data, keywords = panel(4000), {"weights": "w", "cluster": cluster, "vcov": "analytic"} | LOGIT
    held, dense = both(lambda: ivqte("y ~ d | z + x1 + C(g)", data, "kappa", 0.4, **keywords))
    assert_tables(held, dense)


def test_the_default_series_is_the_dummies_own(monkeypatch):
    def fit():
        return ivate("y ~ d + x1 + x2 + C(g)", panel(5000, 130, curve=0.3), propensity="series")

    held = fit()
    monkeypatch.setattr(groups, "MANY", np.inf)
    assert held._record.rows.design.effects
    assert_same(held, fit())


@for_calls()
def test_absorbing_is_the_dummies_without_their_rows(call):
    data = panel(firms=4, years=3)
    fit = call(data, absorb="g + t")
    dummies = call(data, call.formula(x="x1 + x2 + C(g) + C(t)"))
    assert_same(fit, dummies, rtol=1e-9)
    assert not any("C(" in term or term == "Intercept" for term in fit.tidy().term)
    assert "fixed effects for g and t." in note(fit)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit.without_data()) == str(fit)
    if call.conditional:
        pd.testing.assert_frame_equal(*(pd.DataFrame(f.predict(data[:50])) for f in (fit, dummies)))
        margins = dummies.margins()
        margins = margins[~margins.term.str.startswith("C(")]
        np.testing.assert_allclose(fit.margins().estimate, margins.estimate)
        np.testing.assert_allclose(fit.margins().std_error, margins.std_error, rtol=0.03)


@pytest.mark.parametrize("call", HOLDING[:3] + HOLDING[7:10], ids=str)
def test_held_levels_keep_every_member_of_a_result(both, call):
    data = panel()
    for keywords, terms in (({"absorb": "g + t"}, "x1"), ({}, "x1 + C(g) + C(t)")):
        held, dense = both(
            lambda k=keywords, x=terms: call(data, call.formula(x=x), weights="w", **k)
        )
        held = pickle.loads(pickle.dumps(held))
        np.testing.assert_allclose(effect(held), effect(dense))
        for member in ("balance", "propensity", "overlap") if call.has_score else ():
            own, other = (getattr(fit.diagnostics(), member) for fit in (held, dense))
            pd.testing.assert_frame_equal(own, other)
        for new in (None, data[::-7]) if call.conditional else ():
            np.testing.assert_allclose(held.predict(new), dense.predict(new), atol=1e-8)
            own, other = (
                f.margins().set_index(["term", "quantile"]).sort_index() for f in (held, dense)
            )
            pd.testing.assert_series_equal(own.estimate, other.estimate)
        if call.method in ("2sls", "weighting"):
            pd.testing.assert_frame_equal(held.band(kind="weak_iv"), dense.band(kind="weak_iv"))


@pytest.mark.parametrize("vcov", ["bootstrap", "jackknife"])
@pytest.mark.parametrize("absorb", [None, "g"])
def test_resampling_gives_the_dummies_errors(both, vcov, absorb):
    formula = "y ~ d | z + x1" + " + C(g)" * (not absorb)
    keywords = {"vcov": vcov, "absorb": absorb, "cluster": "g" if absorb else "town", "draws": 30}
    held, dense = both(lambda: ivate(formula, panel(), "2sls", **keywords))
    assert_tables(held, dense)
    assert_tables(held.first_stage, dense.first_stage)


@pytest.mark.parametrize("call", [HOLDING[0], HOLDING[2], HOLDING[7]], ids=str)
@pytest.mark.parametrize("cluster", [None, "g", "town"])
def test_the_correction_for_leverage_is_nearly_the_dummies_own(both, call, cluster):
    data = panel(300, firms=20).assign(w=lambda rows: rows.w**4)
    held, dense = both(lambda: call(data, absorb="g", cluster=cluster, weights="w"))
    assert "allow for leverage" in note(dense)
    np.testing.assert_allclose(effect(held), effect(dense), rtol=0.02)
    np.testing.assert_allclose(held._record.degrees[:, 0], dense._record.degrees[:, 0], rtol=0.15)


def test_the_default_score_takes_on_a_curve_beside_fixed_effects(both):
    held, dense = both(lambda: ivate("y ~ d | z + x1", panel(4000, curve=0.5), absorb="g"))
    assert "curvature in x1" in note(held)
    assert abs(effect(held) - effect(dense))[0, 0] < 0.3 * effect(dense)[0, 1]


@pytest.mark.parametrize("model", [Logit, Probit, Series])
def test_a_level_with_one_arm_is_trimmed_and_counted(both, model):
    data = panel().assign(z=lambda rows: rows.z.where(rows.g > 1, rows.g))
    held, dense = both(lambda: ivate("y ~ d | z", data, absorb="g", propensity=model("1")))
    assert_same(held, dense)
    for fit in (held, dense):
        assert f"g predicts z perfectly in {(data.g < 2).sum()} rows" in note(fit)


def test_kappa_is_2sls_in_a_saturated_design_even_with_a_level_of_no_compliers(both):
    data = panel().assign(d=lambda rows: rows.d * (rows.g > 0))
    held, dense = both(lambda: ivate("y ~ d | z", data, "kappa", absorb="g", vcov="analytic"))
    assert held.params["d"] == pytest.approx(dense.params["d"], rel=1e-10)
    # Any effect fits that level, and the two choose differently.
    assert held.std_errors["d"] == pytest.approx(dense.std_errors["d"], rel=1e-3)
    assert held.params["d"] == pytest.approx(
        ivate("y ~ d | z + C(g)", data, "2sls").params["d"], rel=0.02
    )
    assert "zero or negative in 1 level of g" in note(held)


@pytest.mark.parametrize("firms", [20, 300])
@pytest.mark.parametrize(
    ("cluster", "weights"), [(None, None), ("g", "w"), ("t", None), ("town", "w"), ("region", None)]
)
@pytest.mark.parametrize("model", ["y ~ d + x1 | g + t", "y ~ x1 + x2 | g + t | d ~ z"])
def test_linear_fits_agree_with_pyfixest(model, weights, cluster, firms):
    pyfixest = pytest.importorskip("pyfixest")
    data = panel(1000, firms).assign(region=lambda rows: rows.g // 2)
    theirs = pyfixest.feols(
        model, data, {"CRV1": cluster} if cluster else "hetero", weights=weights, fixef_tol=1e-13
    )
    keywords = {"cluster": cluster, "weights": weights, "vcov": "robust"}
    if model.count("~") == 2:
        fit = ivate(model, data, "2sls", **keywords)
    else:
        fit = ivate("y ~ d + x1", data, "kappa", absorb=["g", "t"], **keywords)
    assert fit.nobs == theirs._N
    np.testing.assert_allclose(fit.params[theirs.coef().index], theirs.coef(), rtol=1e-8)
    np.testing.assert_allclose(fit.std_errors[theirs.se().index], theirs.se(), rtol=1e-8)


def test_singletons_are_dropped_in_turn_and_counted():
    chain = panel(3).assign(g=[20, 21, 21], t=[20, 20, 21])
    fit = ivate("y ~ d | z", pd.concat([chain, panel()]), "2sls", absorb="g + t")
    assert_same(fit, ivate("y ~ d | z", panel(), "2sls", absorb="g + t"))
    assert "3 singletons dropped" in note(fit)


@pytest.mark.parametrize("firms", [14, 150])
def test_redundant_effects_cost_no_degree_of_freedom(firms):
    data = panel(firms=firms).assign(region=lambda rows: rows.g % 11, size=lambda rows: rows.g**2)
    fit = ivate("y ~ d | z + size + x1", data, "2sls", absorb="region + g", vcov="robust")
    assert_tables(fit, ivate("y ~ d | z + x1", data, "2sls", absorb="g", vcov="robust"))
    assert "collinear with the fixed effects or other terms: size." in note(fit)
    # Dummies that are reported are dropped in the formula's order, as any other terms are.
    assert "size" in ivate("y ~ d | z + size + C(g)", data, "2sls").params


@pytest.mark.parametrize("absorb", ["g^x2", "g:x2", "i.g#i.x2", ["C(g):C(x2)"], "the cell"])
def test_the_cells_of_two_factors(absorb):
    data = panel().assign(**{"the cell": lambda rows: 2 * rows.g + rows.x2})
    fit = ivate("y ~ d | z + x1", data, "2sls", absorb=absorb)
    dummies = ivate("y ~ d | z + x1 + C(`the cell`)", data, "2sls")
    assert_same(fit, dummies)
    np.testing.assert_allclose(fit.predict(data[5:8]), dummies.predict(data[5:8]))
    assert f"fixed effects for {'the cell' if 'cell' in absorb else 'g × x2'}." in note(table(fit))


@pytest.mark.parametrize(
    ("written", "formula", "absorb"),
    [
        ("y ~ x1 + x2 | g + t | d ~ z", "y ~ d | z + x1 + x2", "g + t"),
        ("y ~ 1 | g^x2 | d ~ z + w", "y ~ 1 + d | 1 + z + w", "g^x2"),
        ("y ~ x1 | d ~ z", "y ~ d | z + x1", None),
        ("y ~ x1 | 0 | d ~ z", "y ~ d | z + x1", None),
        ("y ~ x1 | d ~ z | g", "y ~ d | z + x1", "g"),
        ("y ~ x2 | g | d + d:x2 ~ z + z:x2", "y ~ d + d:x2 + x2 | z + z:x2 + x2", "g"),
        ("y ~ 1 + x1 + [d ~ z] + x2", "y ~ d | z + x1 + x2", None),
        ("y ~ [d ~ z + w] + x1 | g", "y ~ d + x1 | z + w + x1", "g"),
        ("y ~ 1 + [d ~ z]", "y ~ d | z", None),
        (
            "y ~ . - b | g + t | d ~ z + w",
            "y ~ d + x1 + x2 + town | z + w + x1 + x2 + town",
            "g + t",
        ),
    ],
)
def test_formulas_with_a_second_tilde(written, formula, absorb):
    assert_tables(ivate(written, panel(), "2sls"), ivate(formula, panel(), "2sls", absorb=absorb))


@pytest.mark.parametrize(
    ("formula", "absorb", "message"),
    [
        ("y ~ d | z", "firm", "no column 'firm'"),
        ("y ~ d | z", "", "is empty"),
        ("y ~ d | z", np.arange(1500), "names of columns"),
        ("y ~ d | z", "g[x1]", "a slope of its own"),
        ("y ~ d | z", "g * t", "not a sum of factors"),
        ("y ~ d | z", "x1", "alone in its level"),
        ("y ~ d | z", "d", "both the treatment"),
        ("y ~ d | z", "z", "both the instrument"),
        ("y ~ I(g > 5) | z", "g", "treatment"),
        ("y ~ d | early", "g + t", "early does not vary within the levels of g, t"),
        ("y ~ early | z", "t", "early does not vary within the levels of t"),
        ("y ~ x1 | g | d + x2 ~ z", None, "Each needs one of its own"),
        ("y ~ d | g | d ~ z", None, "both the treatment and a covariate"),
        ("y ~ d ~ z", None, "fixest's"),
        ("y ~ x1 | g | d ~", None, "no treatment or no instrument"),
        ("y ~ 0 + x1 + [d ~ z]", None, "has a constant"),
    ],
)
def test_bad_fixed_effects_are_refused(formula, absorb, message):
    data = panel().assign(early=lambda rows: 1 * (rows.t < 5))
    with pytest.raises(IvqteError, match=message):
        ivate(formula, data, "2sls", absorb=absorb)


def small_groups(fit):
    return " ".join(each.statement for each in fit.findings if each.kind == "small_groups")


@pytest.mark.parametrize("count", [40, 200])
def test_small_groups_warn_where_they_bias_a_fit(count):
    def rows(size, selection=0.0):
        return strata.sample(np.random.default_rng(0), count, size, False, selection, 0.5)

    def fit(data, *method, **keywords):
        return small_groups(ivqte("y ~ d + x", data, *method, absorb="stratum", **keywords))

    assert f"The {count} groups of stratum have 10 rows" in fit(rows(10), "kappa", 0.5)
    assert "quantile 0.1 it" in fit(rows(40), "kappa", [0.1, 0.25, 0.5])
    assert "exaggerates" in fit(rows(10, 1.0))
    assert fit(rows(10)) == fit(rows(40, 1.0)) == ""
    assert small_groups(ivate("y ~ d + x + C(stratum)", rows(10, 1.0), "kappa")) == ""


def test_a_probit_on_small_groups_warns():
    data = panel(480, firms=40).assign(g=np.arange(480) // 12, b=lambda rows: rows.index % 3 == 0)
    assert "by roughly 11%" in small_groups(ivate("b ~ d + C(g)", data, "kappa", link="probit"))


def test_rounded_outcomes_with_held_levels(both):
    data = panel(3000).assign(y=lambda rows: (2 * rows.y).round())
    held, dense = both(lambda: ivqte("y ~ d", data, "kappa", 0.5, absorb="g", ties="interpolate"))
    assert abs(effect(held) - effect(dense)).max() < 0.1 * effect(dense)[0, 1]


@pytest.mark.parametrize(
    "relabel",
    [
        lambda ids: pd.util.hash_array(ids),
        lambda ids: ids.astype(np.uint64) + np.uint64(10**19),
        lambda ids: ids.astype(np.uint64) + np.uint64(2**60),
        lambda ids: pd.Series([10**25 + int(each) for each in ids], dtype=object),
        lambda ids: 1e20 * (1 + ids),
    ],
)
def test_long_ids_stay_apart(relabel):
    data = draw(600).assign(g=np.arange(600) % 30)
    long = data.assign(g=relabel(data.g.to_numpy()))
    for formula, keywords in ((IV, {"absorb": "g"}), (f"{IV} + C(g)", {"cluster": "g"})):
        assert_same(*(ivate(formula, own, "2sls", **keywords) for own in (long, data)))


@pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
@pytest.mark.parametrize("absorb", [None, "few", "many"])
@pytest.mark.parametrize(("formula", "method"), [(NO_IV, "qr"), (IV, "weighting")])
def test_how_far_a_row_lies_beyond_a_quantile_does_not_matter(absorb, formula, method):
    data = draw(2600).assign(few=np.arange(2600) % 12, many=np.arange(2600) % 130)
    near, far = (
        ivqte(
            formula,
            data.assign(y=data.y.mask(data.index < 4, value)),
            method,
            [0.25, 0.5],
            absorb=absorb,
        )
        for value in (1e3, 1e13)
    )
    np.testing.assert_allclose(effect(far)[:, 0], effect(near)[:, 0], rtol=1e-6)
    np.testing.assert_allclose(effect(far)[:, 1], effect(near)[:, 1], rtol=0.02)


def test_a_plane_can_still_reach_wild_rows():
    data = draw(600).assign(rare=lambda rows: 1 * (rows.index < 9))
    data["y"] += 1e7 * data.rare
    with pytest.warns(IvqteWarning, match="rare"):
        assert ivqte(f"{NO_IV} + rare", data, "qr", 0.5).params["rare"].item() == pytest.approx(
            1e7, abs=3
        )


def test_huge_effects_on_the_outcome_are_absorbed():
    data = draw(2600).assign(g=np.arange(2600) % 130)
    shifted = data.assign(y=data.y + 1e9 * np.sin(data.g))
    assert_same(*(ivate(IV, own, "2sls", absorb="g") for own in (shifted, data)), rtol=1e-5)


@pytest.mark.parametrize(
    ("absorb", "message"),
    [("g##h", "sum of factors"), (".", "sum of factors"), ("lists", "containers")],
)
def test_more_that_cannot_be_absorbed(absorb, message):
    with pytest.raises(IvqteError, match=message):
        ivate(IV, draw(60).assign(g=1, h=2, lists=[[1]] * 60), "2sls", absorb=absorb)
    with pytest.raises(IvqteError, match="absorb="):
        ivate("y ~ d + x1 | x2", draw(60))
