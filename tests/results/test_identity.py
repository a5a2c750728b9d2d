"""Which rows are the same person: by id=, or else recognised, or else a warning."""

import pickle

import numpy as np
import pandas as pd
import pytest

from ivqte import IvqteError, compare, ivate, ivqte
from tests.support import NO_IV, assert_same, draw, effect, for_calls, note


def people(size=800, seed=0):
    data = draw(size, seed, instrument=False).assign(person=7 * np.arange(size) + 1000)
    return data.assign(y2=data.y + 0.1 * np.random.default_rng(1).normal(size=size))


def reordered(data, share=1.0):
    return data.sample(frac=share, random_state=0).reset_index(drop=True)


def ols(formula, data, **keywords):
    return ivate(formula, data, "ols", **keywords)


@for_calls()
def test_an_id_changes_no_number_and_is_no_covariate(call):
    data = draw(instrument=call.instrument).assign(b=lambda r: r.y > 1.5, person=lambda r: r.index)
    assert_same(call(data, id="person"), call(data), rtol=0)


def test_a_dot_leaves_the_id_out():
    data = people()[["y", "d", "x1", "person"]]
    assert list(ols("y ~ d + .", data, id="person").params.index) == ["d", "x1", "Intercept"]


@pytest.mark.parametrize(
    "recode",
    [
        lambda ids: ids,
        lambda ids: ids * 1.0,
        lambda ids: ids.astype(str).str.zfill(8),
        pd.Categorical,
    ],
)
def test_ids_pair_rows_that_share_no_value_and_no_label(recode):
    data = people()
    later = data.assign(y=np.exp(data.y2 / 4), x1=np.tanh(data.x1)).iloc[100:]
    expected = compare(ols(NO_IV, data), ols(NO_IV, later), shared=True)
    other = reordered(later).assign(key=lambda rows: recode(rows.person))
    fits = ols(NO_IV, data, id="person"), ols(NO_IV, other, id="key")
    for found in (compare(*fits), compare(*pickle.loads(pickle.dumps(fits)))):
        np.testing.assert_allclose(effect(found), effect(expected))
        assert "700 observations that the fits share" in note(found)
        assert not found.warnings


def test_two_waves_of_a_panel_differ_as_each_persons_change_does():
    first = people()
    panel = pd.concat([first.assign(wave=1), reordered(first).assign(wave=2, y=lambda r: r.y2)])
    fits = ols(NO_IV, panel.reset_index(drop=True), by="wave", id="person")
    change = ols("y - y2 ~ d + x1 + x2", first)
    np.testing.assert_allclose(effect(compare(fits[1], fits[2])), effect(change), rtol=1e-6)
    with pytest.raises(IvqteError, match='repeats in 800 rows.*id=."person", "year"'):
        ols(NO_IV, panel, id="person")
    spelled = [ols(NO_IV, panel, id=ids) for ids in (["person", "wave"], "person + wave")]
    with pytest.raises(IvqteError, match="nothing to compare"):
        compare(*spelled)


def test_other_ids_are_other_people_and_equal_values_then_warn():
    data, fresh = people(), people(seed=5).assign(person=lambda rows: -rows.person)
    a, b = ols(NO_IV, data, id="person"), ols(NO_IV, fresh, id="person")
    assert effect(compare(a, b))[0, 1] == pytest.approx(np.hypot(effect(a)[0, 1], effect(b)[0, 1]))
    assert not compare(a, b).warnings
    renamed = ols(NO_IV, data.head(600).assign(person="p" + data.person.astype(str)), id="person")
    assert "0 ids in common" in compare(a, renamed).warnings[0]


def test_a_missing_id_is_an_error_and_drops_no_row():
    data = people().assign(person=lambda rows: rows.person.mask(rows.index == 3))
    with pytest.raises(IvqteError, match="id .person. is missing in 1 row"):
        ols(NO_IV, data, id="person")
    assert ols(NO_IV, data.assign(y=data.y.mask(data.index == 3)), id="person").nobs == 799


def test_ids_pair_each_copy_of_a_frequent_row():
    data = people().assign(copies=lambda rows: 1 + rows.index % 3)
    fits = [
        ols(formula, rows, id="person", frequency="copies")
        for formula, rows in ((NO_IV, data), ("y2 ~ d + x1 + x2", reordered(data)))
    ]
    change = ols("y - y2 ~ d + x1 + x2", data, frequency="copies")
    np.testing.assert_allclose(effect(compare(*fits)), effect(change), rtol=1e-6)


@pytest.mark.parametrize("keywords", [{}, {"cluster": "school"}, {"subset": "x1 < 1"}])
def test_ids_pair_a_counterfactual_frame_as_a_function_is(keywords):
    data = people()

    def change(rows):
        return rows.assign(x1=0.8 * rows.x1, x2=1 - rows.x2)

    other = reordered(change(data.query(keywords.get("subset", "person > 0"))))
    keywords = keywords | {"quantiles": [0.3, 0.6], "smoother": "series"}
    found = ivqte(
        NO_IV, data, counterfactual=other[["person", "x1", "x2"]], id="person", **keywords
    )
    assert_same(found, ivqte(NO_IV, data, counterfactual=change, **keywords))


@pytest.mark.parametrize("share", [1.0, 0.6])
@pytest.mark.parametrize(
    "edit",
    [
        lambda x: x.round(5),
        lambda x: x.round(2),
        lambda x: x.astype("float32"),
        lambda x: 12 * x + 3,
        lambda x: np.exp(x),
    ],
)
def test_without_ids_an_edited_covariate_never_loses_the_pairing_in_silence(edit, share):
    data = people(2000)
    other = data.assign(x1=edit(data.x1)).sample(frac=share, random_state=0)
    first = ols("y ~ d + x1", data)
    right = compare(first, ols("y2 ~ d + x1", other), shared=True)
    found = compare(first, ols("y2 ~ d + x1", other.reset_index(drop=True)))
    is_right = effect(found)[0, 1] == pytest.approx(effect(right)[0, 1], rel=0.05)
    assert is_right or 'id="person"' in found.warnings[0]


def test_rows_that_their_values_cannot_tell_apart_warn():
    data = people(2000).round({"x1": 5})
    found = compare(ols("y ~ d + x1", data), ols("y2 ~ d + x1", reordered(data)))
    assert "cannot be told apart" in found.warnings[0]


def test_a_rescaled_outcome_and_a_reordered_counterfactual_warn():
    data = people()
    scaled = ols("y ~ d", reordered(data.assign(y=100 * data.y)))
    assert "cannot be told" in compare(ols("y ~ d", data), scaled).warnings[0]
    other = reordered(data.assign(x1=0.8 * data.x1))[["x1", "x2"]]
    assert "look like the data's own" in " ".join(ivate(NO_IV, data, counterfactual=other).warnings)
    confirmed = ivate(NO_IV, data, counterfactual=other, cluster=(None, None))
    assert "look like" not in " ".join(confirmed.warnings)


@pytest.mark.parametrize("size", [30, 300])
def test_independent_samples_do_not_warn(size):
    fits = [ols(NO_IV, people(size, seed)) for seed in range(8)]
    assert not any(compare(a, b).warnings for j, a in enumerate(fits) for b in fits[:j])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda ids: ids + 10**18, lambda ids: (ids + 10**18).astype(str)),
        (lambda ids: ids, lambda ids: ids.astype(float).astype(str)),
        (lambda ids: ids, lambda ids: [str(i) if i % 2 else float(i) for i in ids]),
    ],
)
def test_an_id_is_the_same_as_its_text(first, second):
    data = people()
    a = ols(NO_IV, data.assign(person=first(data.person)), id="person")
    b = ols("y2 ~ d + x1", data.assign(person=second(data.person)), id="person")
    assert compare(a, b).nobs == len(data)


def test_the_columns_of_an_id_go_by_their_order_and_a_wrong_order_warns():
    data = people().assign(home=lambda r: r.index // 4, line=lambda r: r.index % 4)
    a = ols(NO_IV, data, id=["home", "line"])
    b = ols("y2 ~ d + x1", data.rename(columns={"home": "serial"}), id=["serial", "line"])
    assert compare(a, b).nobs == len(data)
    swapped = ols("y2 ~ d + x1", data, id=["line", "home"])
    assert "16 ids in common" in compare(a, swapped).warnings[0]


def test_a_copy_whose_ids_match_nobody_warns():
    data = people()
    other = data.assign(x1=0.8 * data.x1, person=-data.person)
    warnings = ivate(NO_IV, data, counterfactual=other, id="person").warnings
    assert any("0 ids in common" in text for text in warnings)


@pytest.mark.parametrize("keywords", [{}, {"id": "person"}])
def test_a_function_may_sort_its_rows_and_reset_their_index(keywords):
    data = people().assign(w=lambda rows: np.exp(rows.x1))

    def fit(order):
        def change(rows):
            return order(rows.assign(x1=0.8 * rows.x1))

        return ivate(NO_IV, data, counterfactual=change, weights="w", **keywords)

    assert_same(fit(reordered), fit(lambda rows: rows))
