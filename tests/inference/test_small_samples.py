"""What vcov="auto" and the jackknife do in irregular designs, and what they warn of."""

import numpy as np
import pytest
from scipy import stats

from benchmarks import field
from benchmarks.designs import move
from ivqte import instrument_validity_test, ivate, ivqte, table
from ivqte.inference import resampling
from tests.support import IV, NO_IV, QUARTILES, assert_covers, draw, effect, for_calls, note


def villages(**design):
    return field.villages(np.random.default_rng(2), True, **design)


def doubts(fit, kind="few_units"):
    return " ".join(str(each) for each in fit.findings if each.warns and each.kind == kind)


@for_calls()
@pytest.mark.parametrize("cluster", [None, "school"])
def test_a_regular_design_keeps_the_analytic_errors(call, cluster):
    data = draw(1500, clustered=True).assign(b=lambda rows: 1 * (rows.y > 1.5))
    auto, robust = (call(data, cluster=cluster, vcov=vcov) for vcov in ("auto", "robust"))
    assert auto.tidy().equals(robust.tidy())
    assert not doubts(auto)


@pytest.mark.parametrize(
    ("name", "method", "instrument", "quantile"),
    [
        ("100 pairs", "weighting", True, 0.25),
        ("30 uneven villages", "2sls", True, None),
        ("30 uneven villages", "kappa", False, 0.5),
        ("6 of 60 villages offered", "matching", False, None),
        ("40 firms × 12 years", "weighting", True, None),
    ],
)
def test_intervals_cover(name, method, instrument, quantile):
    design = field.FIELDS[name]
    entry_point, keywords = (ivqte, {"quantiles": quantile}) if quantile else (ivate, {})
    formula, keywords = design.formula(instrument), keywords | design.keywords
    assert_covers(
        lambda rng: entry_point(formula, design.sample(rng, instrument), method, **keywords), 1, 150
    )


def test_everything_follows_the_correction():
    data = villages(count=40, offered=5, spread=0.3)
    for entry_point in (ivate, ivqte):
        auto, plain = (
            entry_point("y ~ d | z", data, cluster="village", vcov=v) for v in ("auto", "analytic")
        )
        for kind in ("uniform", "weak_iv", "discrete")[: 2 + (entry_point is ivqte)]:
            wide, narrow = ((b := f.band(kind=kind)).upper - b.lower for f in (auto, plain))
            assert wide.median() > 1.15 * narrow.median()
        assert auto.test("no_effect").p_value > 2 * plain.test("no_effect").p_value
        assert auto.distributions.test("equal").p_value > plain.distributions.test("equal").p_value
        gains = (
            auto.distributions.inequality().std_error / plain.distributions.inequality().std_error
        )
        assert (gains.dropna() > 1).all()
    fit = ivate("y ~ d | z", data, "2sls", cluster="village")
    assert fit.test("no_effect").p_value == pytest.approx(fit.pvalues["d"])
    np.testing.assert_allclose(fit.band()[["lower", "upper"]].iloc[0], fit.conf_int().loc["d"])
    np.testing.assert_allclose(fit.margins().iloc[0, 2:].tolist(), fit.tidy().iloc[0, 2:].tolist())
    stars = sum(fit.pvalues["d"] < cut for cut in (0.1, 0.05, 0.01))
    for shown in (fit, fit.margins()):
        assert str(table(shown, rows=["d"], stars=True)).split("Note")[0].count("*") == stars
    assert f"F = {fit.first_stage.tidy().statistic[0] ** 2:,.1f}" in note(fit)
    shifted = data.assign(y=data.y + 3 * data.z)
    tests = [
        instrument_validity_test("y ~ d | z", shifted, cluster="village", vcov=vcov).statistic
        for vcov in ("auto", "analytic")
    ]
    assert tests[0] < tests[1]


def test_a_single_treated_cluster_gets_no_standard_error():
    fit = ivate("y ~ d | z", villages(offered=1, spread=0), cluster="village")
    assert fit.tidy().iloc[0, 3:].isna().all()
    assert "single row or cluster" in doubts(fit)


def test_dummies_for_the_clusters_lose_their_errors_and_nothing_else_does():
    data = draw(3000, instrument=False).assign(school=lambda r: r.index % 50, b=lambda r: r.y > 1.5)
    auto, plain = (
        ivate("b ~ d + x1 + C(school)", data, "kappa", link="probit", cluster="school", vcov=vcov)
        for vcov in ("auto", "analytic")
    )
    assert auto.std_errors.dropna().index.tolist() == ["d", "x1"]
    np.testing.assert_allclose(auto.margins().std_error[:2], plain.margins().std_error[:2])
    assert not auto.warnings


@pytest.mark.parametrize("vcov", ["auto", "analytic", "bootstrap", "jackknife"])
def test_each_arms_clusters_are_counted_and_the_remedy_is_not_the_one_in_use(vcov):
    data = villages(count=50, offered=3, spread=0)
    text = doubts(ivate("y ~ d | z", data, cluster="village", vcov=vcov, draws=20))
    assert "few clusters with z = 1 (effectively 3.0)" in text
    assert ('vcov="auto"' in text) == (vcov != "auto")
    assert vcov not in text


def test_an_arm_of_a_few_rows_warns():
    data = field.few_offered(np.random.default_rng(0), False, offered=3)
    assert "few rows with d = 1 (3)" in doubts(ivate("y ~ d + x", data, "kappa"))


def test_uneven_weights_and_analytic_pairs_warn():
    data = field.survey(np.random.default_rng(0), False)
    weights = data.w[data.d == 0], data.w[data.d == 1]
    count = min(w.sum() ** 2 / (w @ w) for w in weights)
    assert f"count as {count:.0f} effective rows" in doubts(ivate("y ~ d", data, weights="w"))
    assert not ivate("y ~ d", data, weights=data.w**0.3).warnings
    pairs = field.strata(np.random.default_rng(0), False)
    assert 'vcov="auto"' in doubts(ivate("y ~ d + C(stratum)", pairs, vcov="analytic"))


def test_rare_dummies_and_thin_tails_are_counted_for_each_term():
    data = draw(1000, instrument=False).assign(
        r=lambda r: r.index < 5, s=lambda r: r.index % 25 == 9
    )
    assert "r (5 rows)" in doubts(ivate(NO_IV + " + r + s", data, "kappa"))
    assert "s (40 rows)" in doubts(ivqte(NO_IV + " + s", data, "kappa", 0.1))
    assert not ivqte(NO_IV + " + s", data, "kappa", 0.5).warnings
    assert not ivate(NO_IV + " + s", data, "kappa").warnings
    wide = field.many_terms(np.random.default_rng(0), False, n=1000).drop(columns="z")
    fit = ivqte("y ~ d + .", wide, "kappa", [0.1, 0.5])
    assert "beyond quantile 0.1 for 33 terms" in doubts(fit, "extreme_quantile")


def test_kappas_quantiles_ask_for_a_stronger_first_stage():
    data = draw(2000, compliers=0.07)
    assert 10 < ivate(IV, data).diagnostics().first_stage.F < 30
    assert "weak for kappa's quantiles" in doubts(ivqte(IV, data, "kappa", 0.5), "first_stage")
    assert not doubts(ivqte(IV, data, quantiles=0.5), "first_stage")


def tukey(estimates):
    return (
        np.atleast_2d(np.cov(estimates, rowvar=False)) * (len(estimates) - 1) ** 2 / len(estimates)
    )


@for_calls(lambda call: call.entry_point == "ivate")
def test_the_jackknife_equals_a_loop_over_clusters(call):
    data = draw(600, weighted=True).assign(
        b=lambda r: 1 * (r.y > 1.5), school=lambda r: r.index % 12
    )
    keywords = {"weights": "w"} | ({"propensity": "logit"} if call.has_score else {})
    keywords |= {"smoother": "series"} if call.method == "counterfactual" else {}
    keywords["cluster"] = "school"
    fit = call(data, vcov="jackknife", **keywords)
    loop = [call(data[data.school != g], vcov="analytic", **keywords).params for g in range(12)]
    np.testing.assert_allclose(fit.cov, tukey(loop), rtol=1e-5, atol=1e-12)
    reach = fit.conf_int().upper - fit.params
    np.testing.assert_allclose(reach / fit.std_errors, stats.t.ppf(0.975, 11))
    assert "Jackknife standard errors" in note(fit)


def test_the_jackknife_leaves_out_rows_in_both_samples_and_clusters_in_both_ways():
    data, other = draw(60, instrument=False), move(draw(20, seed=2))

    def fit(rows, target=other, **keywords):
        smoother = {"smoother": "logit", "support": "none"}
        return ivate("y ~ d + x1", rows, counterfactual=target, **smoother, **keywords)

    expected = tukey([fit(data.drop(j)).params for j in data.index])
    expected += tukey([fit(data, other.drop(j)).params for j in other.index])
    np.testing.assert_allclose(fit(data, vcov="jackknife").cov, expected)

    data = field.panel(np.random.default_rng(0), False, 8, 5).assign(both=lambda r: r.index)
    ways = [
        np.diag(tukey([ivate("y ~ d", data[data[way] != g]).params for g in set(data[way])]))
        for way in ("firm", "year", "both")
    ]
    found = ivate("y ~ d", data, cluster=["firm", "year"], vcov="jackknife").std_errors
    np.testing.assert_allclose(found**2, ways[0] + ways[1] - ways[2])


@pytest.mark.parametrize(
    ("method", "formula", "cluster", "tolerance"),
    [
        ("kappa", "y ~ d + x", None, 1e-3),
        ("2sls", "y ~ d | z + x", "village", 0.05),
        ("weighting", "y ~ d | z + x", "village", 0.1),
    ],
)
def test_one_newton_step_stands_in_for_many_refits(
    monkeypatch, method, formula, cluster, tolerance
):
    data = villages(count=40, offered=20, spread=0.5).iloc[:: 1 if cluster else 12]
    slow = ivate(formula, data, method, cluster=cluster, vcov="jackknife")
    monkeypatch.setattr(resampling, "MOST_LEFT_OUT", 0)
    fast = ivate(formula, data, method, cluster=cluster, vcov="jackknife")
    assert "one Newton step" in note(fast)
    np.testing.assert_allclose(fast.std_errors, slow.std_errors, rtol=tolerance)


@pytest.mark.parametrize("method", ["weighting", "kappa"])
def test_the_jackknife_of_a_quantile_does_not_move_by_whole_rows(method):
    jackknife, analytic = (
        effect(ivqte(IV, draw(800), method, QUARTILES, vcov=vcov))[:, 1]
        for vcov in ("jackknife", "analytic")
    )
    assert np.all((analytic < jackknife) & (jackknife < 1.05 * analytic))


@pytest.mark.parametrize("cluster", [None, "school"])
def test_a_table_names_the_strata_on_which_the_errors_are_clustered(cluster):
    data = draw(400).assign(school=lambda rows: rows.index // (4 if cluster else 1))
    data = data.assign(pair=data.school // 2, d=data.school % 2)
    fit = ivate("y ~ d", data, "ols", absorb="pair", cluster=cluster)
    assert f"by pair ({data.pair.nunique()} clusters)" in " ".join(str(fit).split())
    assert "clustered by pair" in " ".join(str(table(fit, fit)).split())
