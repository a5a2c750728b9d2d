"""Options that are used together, and calls that users guess."""

import inspect

import pytest

from benchmarks.designs import move
from ivqte import IvqteError, compare, describe, instrument_validity_test, ivate, ivqte, read_data
from tests.support import IV, NO_IV, assert_same, draw, for_calls


@pytest.fixture
def data():
    return draw(instrument=False).assign(state=lambda r: r.index % 7, year=lambda r: r.index // 100)


@for_calls()
def test_a_result_can_be_inspected(call):
    fit = call(draw().assign(b=lambda r: r.y > 1.5))
    for each in (fit, fit.without_data()):
        members = dict(inspect.getmembers(each))
        assert "params" in members
    assert hasattr(fit, "first_stage") == (call.method in ("2sls", "ivqr", "biprobit"))
    assert hasattr(fit, "distributions") != call.conditional


def test_a_member_that_does_not_apply_still_says_why(data):
    with pytest.raises(IvqteError, match="no equation for the treatment"):
        _ = ivate(NO_IV, data).first_stage


@pytest.mark.parametrize(
    "cluster", ["state^year", ["state ^ year", "school"], "state#year + school"]
)
def test_clusters_can_be_cells(data, cluster, tmp_path):
    data = data.assign(state=data.state.mask(data.index == 3), cell=lambda r: 10 * r.state + r.year)
    data.to_csv(path := tmp_path / "data.csv", index=False)
    expected = ivate(NO_IV, data, cluster=["cell", "school"][: 1 + ("school" in str(cluster))])
    assert_same(ivate(NO_IV, path, cluster=cluster), expected)


def test_a_level_of_the_index_is_a_variable(data):
    year = 3  # noqa: F841 (as a loop leaves one behind)
    indexed = data.set_index(["school", "year", "x2"])
    formula, keywords = (
        "y ~ d + x1 + I(x1 * year)",
        {"cluster": "school", "absorb": "year", "by": "x2"},
    )
    fit, expected = (ivate(formula, each, "ols", **keywords)[1] for each in (indexed, data))
    assert_same(fit, expected)
    assert fit.predict(indexed).notna().all()


@pytest.mark.parametrize("people", [move, move(draw(400, seed=2))], ids=["function", "frame"])
def test_by_splits_the_counterfactual_too(data, people):
    fits = ivate("y ~ d + x1", data, counterfactual=people, by="x2")
    for group, fit in fits.items():
        own = people if callable(people) else people[people.x2 == group]
        assert_same(fit, ivate("y ~ d + x1", data[data.x2 == group], counterfactual=own))


def test_a_counterfactual_must_have_every_group(data):
    with pytest.raises(IvqteError, match="splits the counterfactual data too"):
        ivate("y ~ d + x1", data, counterfactual=data[["x1"]], by="x2")
    with pytest.raises(IvqteError, match="no row with x2 = 0"):
        ivate("y ~ d + x1", data, counterfactual=data[data.x2 == 1], by="x2")


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda data: ivqte(NO_IV, data).test("heterogeneity"), 'use "constant"'),
        (lambda data: ivate(NO_IV, data, strata="state"), "use absorb="),
        (lambda data: ivate(NO_IV, data).plot("score"), r'plot\("overlap"\)'),
        (lambda data: ivqte(NO_IV, data, [0.25, 0.5]), r"quantiles=\[0.25, 0.5\]"),
        (lambda data: describe(data, "y", absorb="school"), "Name those in by="),
        (lambda data: describe(data, "y", groupby="d"), "use by="),
        (lambda data: instrument_validity_test(IV, data, reps=9), "use draws="),
        (lambda data: read_data("data.csv", seperator=";"), "no keyword 'seperator'"),
        (lambda data: compare(None, None, share=True), "Did you mean 'shared'"),
    ],
)
def test_a_guess_gets_a_hint_to_what_was_meant(data, call, hint):
    with pytest.raises(IvqteError, match=hint):
        call(data)
