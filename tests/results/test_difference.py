"""`compare` and `contrast`, against regressions that estimate the same difference in one fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from benchmarks.studies.comparisons import PAIRS, Villages
from ivqte import IvqteError, IvqteWarning, compare, ivate, ivqte
from tests.support import IV, NO_IV, QUARTILES, assert_covers, draw, effect, for_calls, note

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")


def ols(data, **keywords):
    return ivate(NO_IV, data, "ols", vcov="analytic", **keywords)


def stacked(first, second, unit):
    both = pd.concat([first.assign(side=1), second.assign(side=0)], ignore_index=True)
    groups = {"groups": both[unit], "use_correction": False}
    fit = smf.ols("y ~ side * (d + x1 + x2)", both).fit(cov_type="cluster", cov_kwds=groups)
    return fit.params["side:d"], fit.bse["side:d"]


@pytest.mark.parametrize("cluster", [None, "school"])
@pytest.mark.parametrize(
    "rows",
    [
        (np.s_[:1500], np.s_[1500:]),
        (np.s_[::2], np.s_[1::2]),
        (np.s_[:2000], np.s_[900:]),
        (np.s_[:], np.s_[::2]),
    ],
    ids=["apart", "interleaved", "overlapping", "nested"],
)
def test_a_difference_is_that_of_the_stacked_regression(rows, cluster):
    data = draw(3000, instrument=False).assign(row=np.arange(3000))
    data["y"] += data.d * np.sin(data.school)
    first, second = (data.iloc[own] for own in rows)
    found = effect(compare(ols(first, cluster=cluster), ols(second, cluster=cluster)))[0]
    expected = stacked(first, second, cluster or "row")
    assert found[0] == pytest.approx(expected[0])
    assert 1 <= found[1] / expected[1] < 1.02  # ours keeps each fit's factor for its sample's size


def test_two_outcomes_differ_as_their_difference_does():
    data = draw().assign(w=lambda rows: 0.8 * rows.y + np.cos(rows.index))
    fit = lambda y: ivate(f"{y} ~ d | z + x1 + x2", data, propensity="logit")  # noqa: E731
    np.testing.assert_allclose(effect(compare(fit("y"), fit("w"))), effect(fit("I(y - w)")))


@for_calls()
def test_every_method_can_be_compared_across_groups_and_stored(call):
    data = draw(1200, instrument=call.instrument).assign(
        b=lambda r: r.y > 1.5, g=lambda r: r.index % 2
    )
    a, b = (call(data, subset=f"g == {g}") for g in (0, 1))
    gap = compare(a, b)
    np.testing.assert_allclose(effect(gap)[:, 0], effect(a)[:, 0] - effect(b)[:, 0])
    np.testing.assert_allclose(effect(gap)[:, 1], np.hypot(effect(a)[:, 1], effect(b)[:, 1]))
    assert str(pickle.loads(pickle.dumps(gap))) == str(gap)
    part = call(data.head(1000))
    live, stored = (
        compare(f(call(data)), f(part))
        for f in (lambda x: x, lambda x: pickle.loads(pickle.dumps(x)))
    )
    np.testing.assert_allclose(effect(stored), effect(live))
    assert "1,000 observations that the fits share" in note(live) or live.nobs < 1200


def test_rows_are_recognised_after_the_index_is_reset():
    data = draw(900)
    first, second = data.head(700), data.tail(600)
    expected = effect(compare(ivate(IV, first), ivate(IV, second)))
    reset = compare(ivate(IV, first), ivate(IV, second.reset_index(drop=True)))
    np.testing.assert_allclose(effect(reset), expected)


def test_other_people_under_the_same_labels_are_not_joined():
    a, b = (ivate(IV, draw(seed=seed)) for seed in (1, 2))
    assert effect(compare(a, b))[0, 1] == pytest.approx(np.hypot(effect(a)[0, 1], effect(b)[0, 1]))


def test_it_says_so_when_it_cannot_tell():
    data = draw()
    a, b = ivate(IV, data).without_data(), ivate(IV, data.head(400))
    with pytest.warns(IvqteWarning, match="cannot be told whether the two fits share rows"):
        compare(a, b)
    assert not compare(a, b, shared=False).warnings


def test_a_mean_is_compared_with_each_quantile_and_the_result_has_bands():
    data = draw()
    quantiles, mean = ivqte(IV, data, quantiles=QUARTILES), ivate(IV, data)
    gap = compare(quantiles, mean)
    np.testing.assert_allclose(gap.params, quantiles.params - mean.params.item())
    assert (gap.band().lower.to_numpy() < gap.conf_int().lower.to_numpy()).all()
    assert "difference" in gap.test("no_effect").null


def test_what_cannot_be_compared_is_refused():
    fit = ivqte(IV, draw(), quantiles=0.5)
    for other, message in [
        (fit, "nothing to compare"),
        (ivqte(IV, draw(), quantiles=0.4), "no quantile in common"),
        (fit.tidy(), "takes two results"),
    ]:
        with pytest.raises(IvqteError, match=message):
            compare(fit, other)


def test_a_difference_between_groups_that_share_villages_covers():
    design, sides = Villages(20), PAIRS["Disjoint: women and men"]

    def gap(rng):
        data = design.everyone(1200, rng)
        return compare(*(design.fit(data, None, *side) for side in sides))

    assert_covers(gap, 0.7, 80)


def test_a_contrast_of_terms_is_statsmodels():
    data = draw(instrument=False)
    found = ivate("y ~ d + d:x2 + x2", data, "ols", vcov="robust").contrast({"d": 1, "d:x2": 2})
    expected = smf.ols("y ~ d * x2", data).fit(cov_type="HC1").t_test("d + 2 * d:x2")
    np.testing.assert_allclose(
        found[["estimate", "std_error"]].iloc[0], [expected.effect.item(), expected.sd.item()]
    )


def test_a_contrast_of_quantiles_is_the_effect_on_their_range():
    fit = ivqte(IV, draw(2000), quantiles=[0.1, 0.9])
    expected = fit.distributions.inequality().iloc[0]
    for found in (
        fit.contrast(0.9, 0.1),
        fit.contrast([-1, 1]),
        fit.contrast({("d", 0.9): 1, 0.1: -1}),
    ):
        assert list(found) == list(fit.tidy())
        assert found.estimate[0] == pytest.approx(expected.estimate)
        assert found.std_error[0] == pytest.approx(expected.std_error)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((0.5, 0.1), "no quantile 0.5"),
        ((0.1, 0.1), "cancel"),
        (([1, 2, 3],), "takes two"),
        (("d", 0.1), "every estimate"),
    ],
)
def test_a_bad_contrast_is_refused(given, message):
    with pytest.raises(IvqteError, match=message):
        ivqte(IV, draw(), quantiles=[0.1, 0.9]).contrast(*given)


def test_a_repeated_index_pairs_rows_by_their_place_or_not_at_all():
    data = draw(1000).assign(w=lambda r: (r.y + 0.3 * np.sin(r.index)).mask(r.index % 11 == 0))
    plain, repeated = (ivate("y + w ~ z", own, "ols") for own in (data, data.set_index("school")))
    np.testing.assert_allclose(
        effect(compare(*repeated.values())), effect(compare(*plain.values()))
    )
    part = ivate("w ~ z", data.set_index("school").iloc[5:], "ols")
    assert "cannot be told" in compare(repeated["y"], part).warnings[0]
    with pytest.raises(IvqteError, match="index repeats"):
        compare(repeated["y"], part, shared=True)


@pytest.mark.parametrize(
    "edit",
    [
        lambda r: r.assign(x1=1000 * r.x1),
        lambda r: r.assign(y=r.y.clip(*r.y.quantile([0.02, 0.98]))),
    ],
)
def test_rows_are_recognised_though_a_variable_was_edited_and_the_index_reset(edit):
    data = draw(900)
    other, fit = edit(data).sample(frac=0.8, random_state=0), ols(data)
    found = compare(fit, ols(other.reset_index(drop=True)))
    np.testing.assert_allclose(effect(found), effect(compare(fit, ols(other), shared=True)))


def test_shared_clusters_are_found_under_any_name_or_type_or_else_warned_of():
    data = draw(2000, instrument=False).assign(y=lambda r: r.y + 3 * r.d * np.sin(r.school))
    first, other = ols(data[::2], cluster="school"), data[1::2]
    expected = effect(compare(first, ols(other, cluster="school")))
    for cluster in (other.school.to_numpy(), "copy", "text"):
        second = ols(
            other.assign(copy=other.school, text=other.school.astype(str)), cluster=cluster
        )
        np.testing.assert_allclose(effect(compare(first, second)), expected)
    coarser = ols(other.assign(region="r" + (other.school // 2).astype(str)), cluster="region")
    assert "clustered on different variables" in compare(first, coarser).warnings[0]


def test_sorting_does_not_make_two_samples_one():
    a, b = (
        ivate("y ~ z", draw(2000, seed).sort_values(["z", "y"], ignore_index=True))
        for seed in (1, 2)
    )
    assert effect(compare(a, b))[0, 1] == pytest.approx(np.hypot(effect(a)[0, 1], effect(b)[0, 1]))


def test_two_waves_or_two_kinds_of_label_are_not_taken_as_independent_in_silence():
    data, noise = draw(1000), np.random.default_rng(0).normal(size=1000)
    later = data.assign(y=data.y + 2 * noise, z=data.z.mask(noise > 1, 1 - data.z))
    renamed = data.head(800).set_axis([f"id{j}" for j in range(800)])
    first = ivate("y ~ z", data)
    for second in (ivate("y ~ z", later), ivate("I(2 * y) ~ z", renamed)):
        assert "cannot be told" in compare(first, second).warnings[0]
