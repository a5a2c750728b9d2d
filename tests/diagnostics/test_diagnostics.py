import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from benchmarks.designs import Population
from ivqte import IvqteError, IvqteWarning, instrument_validity_test, ivate, unconfoundedness_test
from tests.support import IV, NO_IV, draw, for_calls


def test_shares_and_complier_means_recover_the_hidden_types():
    people = Population().sample(40_000, np.random.default_rng(0))
    found = ivate(IV, people).diagnostics()
    others = people[~people.complier]
    truth = [people.complier.mean(), others.d.sum() / 40_000, (1 - others.d).sum() / 40_000]
    assert np.all(np.abs(found.shares.estimate - truth) < 3.5 * found.shares.std_error)
    means = found.complier_means
    assert np.all(
        np.abs(means.compliers - people[people.complier][["x1", "x2"]].mean())
        < 3.5 * means.std_error
    )
    assert means.compliers["x1"] - means.everyone["x1"] > 5 * means.std_error["x1"]


def test_without_covariates_the_first_stage_is_the_regressions():
    data = draw()
    peer = smf.ols("d ~ z", data).fit(cov_type="HC0")
    expected = [peer.params["z"], peer.bse["z"], peer.tvalues["z"] ** 2]
    np.testing.assert_allclose(ivate("y ~ d | z", data).diagnostics().first_stage, expected)


def test_overlap_balance_and_effective_size_by_hand():
    data = draw()
    peer = smf.logit("z ~ x1 + x2", data).fit(disp=0)
    score, found = peer.predict(), ivate(IV, data).diagnostics()
    weights = np.where(data.z, 1 / score, 1 / (1 - score))
    one, zero = data.z == 1, data.z == 0
    pooled = np.sqrt((data.x1[one].var(ddof=0) + data.x1[zero].var(ddof=0)) / 2)
    after = np.average(data.x1[one], weights=weights[one]) - np.average(
        data.x1[zero], weights=weights[zero]
    )
    np.testing.assert_allclose(
        found.balance.loc["x1"] * pooled, [data.x1[one].mean() - data.x1[zero].mean(), after]
    )
    np.testing.assert_allclose(
        found.overlap.loc["z = 1", ["min", "max"]], [score[one].min(), score[one].max()]
    )
    assert found.effective_sample_size.effective["z = 0"] == pytest.approx(
        weights[zero].sum() ** 2 / np.sum(weights[zero] ** 2)
    )
    np.testing.assert_allclose(
        found.propensity.std_error, peer.bse[found.propensity.index], rtol=1e-6
    )
    assert found.log_likelihood == pytest.approx(peer.llf)


@for_calls()
def test_every_method_has_diagnostics_that_print(call):
    found = call(draw(2000).assign(b=lambda rows: rows.y > 1.5)).diagnostics()
    assert abs(found.balance.after["x1"]) < abs(found.balance.before["x1"]) / 4
    assert ("always-takers" in str(found)) == call.instrument
    assert "Effective Sample Size" in found._repr_html_()


def test_instrument_validity_has_size_and_power():
    samples = [draw(1500, seed, compliers=0.1) for seed in range(30)]
    assert (
        np.mean([instrument_validity_test(IV, d, draws=200).p_value < 0.05 for d in samples]) <= 0.1
    )
    excluded = [d.assign(y=d.y + 2 * d.z) for d in samples[:5]]
    assert all(instrument_validity_test(IV, d, draws=200).p_value < 0.05 for d in excluded)


def test_instrument_validity_finds_defiers_hidden_in_one_half_of_a_covariate():
    rng = np.random.default_rng(0)
    z, x2 = rng.integers(2, size=4000), rng.random(4000) < 0.2
    data = {"y": rng.normal(size=4000), "d": z ^ x2, "z": z, "x2": x2}
    assert instrument_validity_test("y ~ d | z + x2", data).p_value < 0.01
    assert instrument_validity_test("y ~ d | z", data).p_value > 0.05


def one_sided(seed, selection):
    rng = np.random.default_rng(seed)
    x, hidden, noise = rng.normal(size=(3, 1500))
    z = rng.integers(2, size=1500)
    d = z * (rng.random(1500) < expit(hidden))
    return {"y": x + d + selection * hidden + noise, "d": d, "z": z, "x": x}


def test_unconfoundedness_has_size_and_power():
    statistics = [
        unconfoundedness_test("y ~ d | z + x", one_sided(seed, 0)).statistic for seed in range(150)
    ]
    assert np.sqrt(np.mean(np.square(statistics))) == pytest.approx(1, abs=3.3 / np.sqrt(300))
    assert unconfoundedness_test("y ~ d | z + x", one_sided(0, 1)).p_value < 0.001


def test_specification_tests_where_they_do_not_apply():
    with pytest.warns(IvqteWarning, match="treated without the instrument"):
        unconfoundedness_test(IV, draw())
    with pytest.raises(IvqteError, match="needs an instrument"):
        instrument_validity_test(NO_IV, draw())
    with pytest.raises(IvqteError, match="Compliance is full"):
        unconfoundedness_test(IV, draw(instrument=False))
