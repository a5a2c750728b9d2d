import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from benchmarks import field
from benchmarks.designs import move
from ivqte import (
    IvqteError,
    describe,
    instrument_validity_test,
    ivate,
    ivqte,
    unconfoundedness_test,
)
from ivqte.cli import main
from ivqte.design import sampling
from tests.support import IV, NO_IV, draw, effect, for_calls, note


def panel():
    rng = np.random.default_rng(0)
    return (
        field.panel(rng, True, 50, 35)
        .sample(1500, random_state=1)
        .assign(w=rng.uniform(1, 3, 1500))
    )


def counted(**features):
    data = draw(500, **features).assign(b=lambda rows: 1 * (rows.y > 1.5))
    data["f"] = np.random.default_rng(3).integers(0, 4, len(data))
    return data, data.loc[data.index.repeat(data.f)].reset_index(drop=True)


@pytest.mark.parametrize("weights", [None, "w"])
def test_two_way_errors_equal_those_of_statsmodels(weights):
    data = pd.concat([panel(), panel().head(400).assign(y=lambda rows: rows.y + rows.x)])
    peer = smf.wls("y ~ d + x", data, weights=data[weights] if weights else 1.0)
    peer = peer.fit(cov_type="cluster", cov_kwds={"groups": data[["firm", "year"]].to_numpy()})
    ours = ivate(
        "y ~ d + x", data, "kappa", weights=weights, cluster=["firm", "year"], vcov="analytic"
    )
    np.testing.assert_allclose(ours.cov, peer.cov_params().loc[ours.cov.index, ours.cov.index])
    assert "clustered in two ways by year and firm (35 and 50 clusters)" in note(ours)


@for_calls()
def test_two_ways_add_their_variances_less_that_of_their_cells(call):
    data = draw(1200, clustered=True).assign(
        b=lambda r: 1 * (r.y > 1.5), wave=lambda r: r.index % 7
    )
    data = data.assign(y=data.y + data.d * (data.wave % 2), cell=data.school * 7 + data.wave)
    fit = call(data, cluster=["school", "wave"], vcov="analytic")
    assert np.linalg.eigvalsh(fit.cov).min() > -1e-12
    if call.entry_point == "ivate":  # a quantile's density is estimated with the clusters in mind
        a, b, both = (
            effect(call(data, cluster=way, vcov="analytic"))[0, 1] ** 2
            for way in ("school", "wave", "cell")
        )
        assert effect(fit)[0, 1] ** 2 == pytest.approx(a + b - both, rel=0.02)


def test_every_way_to_write_two_ways_agrees():
    data = panel()
    expected = ivqte(
        "y ~ d | z + .", data[["y", "d", "z", "x", "firm", "year"]], cluster=["firm", "year"]
    )
    both = data[["firm", "year"]]
    for cluster in (
        ["year", "firm"],
        ("firm", "year"),
        "firm + year",
        both,
        both.to_numpy(),
        [data.firm, "year"],
    ):
        np.testing.assert_allclose(ivqte("y ~ d | z + x", data, cluster=cluster).cov, expected.cov)
    one = ivate("y ~ d", data, cluster="firm")
    for cluster in (["firm"], ["firm", data.firm * 100 + data.year % 2]):
        assert ivate("y ~ d", data, cluster=cluster).cov.equals(one.cov)
    assert "within the other" in note(ivate("y ~ d", data, cluster=cluster))
    assert (
        ivate("y ~ d", data, cluster=["firm", data.year.where(data.year > 0)]).nobs
        == (data.year > 0).sum()
    )


def test_a_tuple_is_still_one_way_for_each_sample_of_a_counterfactual():
    data, other = panel(), panel().head(700).assign(x=lambda rows: 0.5 * rows.x + 0.1)
    pair, listed, both = (
        ivate("y ~ d + x", data, counterfactual=other, cluster=cluster)
        for cluster in (("firm", "year"), ["firm", "year"], (["firm", "year"], ["firm", "year"]))
    )
    assert "(50 clusters)" in note(pair)
    assert "two ways" in note(listed)
    assert both.std_errors["d"] == pytest.approx(listed.std_errors["d"], rel=0.05)


def test_the_default_raises_a_two_way_error_that_falls_below_one_way():
    data = draw(1600, instrument=False).assign(a=lambda r: r.index % 40, b=lambda r: r.index // 40)
    raised = 0
    for seed in range(8):
        data["y"] = np.random.default_rng(seed).normal(size=1600)
        both, *alone = (ivate("y ~ d", data, cluster=c) for c in (["a", "b"], "a", "b"))
        assert both.std_errors["d"] * 1.08 >= max(each.std_errors["d"] for each in alone)
        raised += "was raised" in note(both)
    assert 0 < raised < 8


@for_calls()
@pytest.mark.parametrize("keywords", [{}, {"cluster": "school", "weights": "w"}])
def test_frequencies_equal_repeated_rows(call, keywords):
    short, long = counted(weighted=True)
    formula = call.formula(x="poly(x1, 2) + x2")
    fit, expected = call(short, formula, frequency="f", **keywords), call(long, formula, **keywords)
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy(), rtol=1e-9)
    assert fit.nobs == expected.nobs


def test_frequencies_reach_resampling_both_samples_descriptions_and_tests():
    short, long = counted()
    other = move(draw(200, seed=5)).assign(f=lambda rows: 1 + rows.x2)
    longer = other.loc[other.index.repeat(other.f)]
    pairs = [
        (
            ivate(IV, short, frequency="f", vcov="bootstrap", draws=9),
            ivate(IV, long, vcov="bootstrap", draws=9),
        ),
        (
            ivate(NO_IV, short, frequency="f", counterfactual=other),
            ivate(NO_IV, long, counterfactual=longer),
        ),
        (
            ivate(NO_IV, short, frequency="f", counterfactual=move(short)),
            ivate(NO_IV, long, counterfactual=move),
        ),
        (describe(short, "y + x1", "d", frequency="f"), describe(long, "y + x1", "d")),
    ]
    for found, expected in pairs:
        pd.testing.assert_frame_equal(found.tidy(), expected.tidy())
    for test in (instrument_validity_test, unconfoundedness_test):
        assert test(IV, short, frequency="f").p_value == pytest.approx(test(IV, long).p_value)


@pytest.mark.parametrize("method", ["weighting", "kappa", "2sls"])
@pytest.mark.parametrize("cluster", [None, "school"])
def test_a_table_too_long_to_lay_out_gives_the_same_errors(monkeypatch, method, cluster):
    data = draw(1000).assign(f=lambda rows: 1 + rows.index * 7 % 40)
    score = {} if method == "2sls" else {"propensity": "logit"}
    whole = ivate(IV, data, method, frequency="f", cluster=cluster, **score)
    monkeypatch.setattr(sampling, "_LAID_OUT", 100)
    capped = ivate(IV, data, method, frequency="f", cluster=cluster, **score)
    assert capped._record.rows.design.size < 5000 < capped.nobs == whole.nobs
    pd.testing.assert_frame_equal(capped.tidy(), whole.tidy())


def test_a_census_of_cells_needs_no_memory():
    cells = pd.DataFrame({"y": [0, 1, 0, 1], "d": [0, 0, 1, 1], "n": [6e8, 4e8, 3e8, 7e8]})
    fit = ivate("y ~ d", cells, frequency="n")
    assert fit.nobs == 2_000_000_000
    assert fit.std_errors["d"] == pytest.approx(np.sqrt((0.24 + 0.21) / 1e9))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"frequency": "w"}, "not a whole number.*weights="),
        ({"frequency": np.arange(1500) - 1}, "negative in 1 row"),
        ({"frequency": np.zeros(1500)}, "zero in all"),
        ({"cluster": ["firm", "year", "d"]}, "two is the most"),
        ({"cluster": ["firm", "year", "d", "z"]}, "two is the most"),
        ({"frequency": np.full(1500, 1e18)}, "which no sample has"),
        ({"cluster": ["firm", "yaer"]}, "Did you mean 'year'"),
        ({"cluster": ["firm", np.ones(1500)]}, "in one cluster"),
        ({"vcov": "jacknife"}, "Did you mean 'jackknife'"),
        ({"ties": "interpolate"}, "no use for ties="),
    ],
)
def test_bad_arguments_are_refused(keywords, message):
    with pytest.raises(IvqteError, match=message):
        ivate("y ~ d", panel(), **keywords)


def test_the_command_line_takes_them(tmp_path, capsys):
    panel().assign(f=2, y=lambda rows: rows.y.round()).to_csv(tmp_path / "rows.csv", index=False)
    options = ["--cluster", "firm + year", "--frequency", "f", "--ties", "interpolate"]
    assert main(["y ~ d", str(tmp_path / "rows.csv"), *options]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert all(words in shown for words in ("3,000 observations", "two ways", "interpolated"))
