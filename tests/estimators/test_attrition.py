"""Lee's bounds, against other programs, slow trimming and invariances."""

import pickle

import numpy as np
import pandas as pd
import pytest

from benchmarks.studies.bounds import Survey
from ivqte import IvqteError, IvqteWarning, attrition_bounds, ivate, ivqte
from tests.report.reading import READERS
from tests.support import IV, NO_IV, QUARTILES, draw, outside

pytestmark = pytest.mark.filterwarnings("ignore::ivqte.IvqteWarning")
BOUNDS, ERRORS = ["lower", "upper"], ["lower_std_error", "upper_std_error"]
ALL = [*BOUNDS, *ERRORS, "conf_low", "conf_high"]
both = pytest.mark.parametrize("quantiles", [None, QUARTILES], ids=["mean", "quartiles"])


def survey(**features):
    return Survey(**{"compliers": 0.7, "selects": True} | features).sample(np.random.default_rng(0))


def numbers(*arguments, **keywords):
    return attrition_bounds(*arguments, **keywords).tidy()[ALL].to_numpy()


def job_corps():
    rows = outside("jobcorps.csv").dropna(subset="EARNY4")
    return rows.assign(y=np.log(rows.EARNY4.where(rows.EARNY4 > 0)))


def test_a_binary_outcome_matches_statas_leebounds():
    y = np.repeat([1, 0, np.nan] * 2, [18, 24, 56, 2, 8, 14])
    data = pd.DataFrame({"y": y, "d": np.repeat([1, 0], [98, 24])})
    found = attrition_bounds("y ~ d", data, vcov="analytic").tidy().iloc[0]
    assert found[BOUNDS].tolist() == pytest.approx([0.2122449, 0.2408163], abs=1e-7)
    # Stata divides by n - 1 in its variances, which tells with ten respondents.
    assert found[ERRORS].tolist() == pytest.approx([0.2209034, 0.1947452], rel=0.025)


def test_job_corps_matches_statspai():
    found = attrition_bounds("y ~ assignment", job_corps()).tidy().iloc[0]
    assert found[BOUNDS].tolist() == pytest.approx([-0.02154639, 0.09571414], abs=1e-8)
    assert found[ERRORS].tolist() == pytest.approx([0.02525872, 0.03349610], rel=1e-3)
    assert [found.conf_low, found.conf_high] == pytest.approx([-0.0631, 0.1508], abs=5e-5)


def test_job_corps_quantiles_and_compliers_match_a_separate_calculation():
    data, formula = job_corps(), "y ~ participation | assignment"
    assigned = [[-0.053328, 0.030543], [0.039639, 0.063559], [0.012695, 0.049668]]
    np.testing.assert_allclose(
        numbers("y ~ assignment", data, QUARTILES)[:, :2], assigned, atol=1e-6
    )
    found = attrition_bounds(formula, data)
    assert found.nobs == 10816
    assert np.divide(*found.response_rates) == pytest.approx(0.96624951)
    assert found.tidy()[BOUNDS].iloc[0].tolist() == pytest.approx([-0.02925, 0.12809], abs=1e-5)
    compliers = np.array([[-0.070857, 0.058115], [0.058498, 0.100486], [0.005865, 0.070829]])
    # That calculation rearranged a cdf over both arms' outcomes, and ivqte does so over its own arm's.
    # Only the untreated's median depends on it.
    compliers[1] += 5.368084530 - 5.366490169
    np.testing.assert_allclose(numbers(formula, data, QUARTILES)[:, :2], compliers, atol=1e-6)


def test_the_bounds_are_those_of_plain_trimming():
    rng = np.random.default_rng(0)
    treated, untreated = np.sort(rng.normal(size=90)), rng.normal(size=61)
    y = np.concatenate([treated, [np.nan] * 10, untreated, [np.nan] * 39])
    data = pd.DataFrame({"y": y, "d": np.repeat([1, 0], 100)})
    for quantiles, statistic in ((None, np.mean), (0.5, np.median)):
        slow = [statistic(kept) - statistic(untreated) for kept in (treated[:61], treated[-61:])]
        assert numbers("y ~ d", data, quantiles)[0, :2] == pytest.approx(slow)


@both
@pytest.mark.parametrize("formula", [IV, NO_IV])
@pytest.mark.parametrize("keywords", [{}, {"cluster": "school"}, {"absorb": "x2", "weights": "w"}])
def test_with_nobody_missing_they_close_on_the_ordinary_fit(quantiles, formula, keywords):
    data = draw(instrument=formula == IV).assign(w=lambda rows: 1 + rows.index % 3)
    keywords = keywords | {"propensity": "logit"}
    fit = (
        ivate(formula, data, "weighting", **keywords)
        if quantiles is None
        else ivqte(formula, data, "weighting", quantiles=quantiles, **keywords)
    )
    expected = fit.tidy()[["estimate", "estimate", "std_error", "std_error", *ALL[4:]]]
    np.testing.assert_allclose(numbers(formula, data, quantiles, **keywords), expected, rtol=1e-6)


@both
def test_they_follow_the_units_the_order_of_rows_and_the_names_of_the_arms(quantiles):
    data, formula = survey(), "y ~ d | z + x"
    found = numbers(formula, data, quantiles)
    moved = data.assign(y=1000 * data.y + 5, x=3 - data.x).sample(frac=1, random_state=0)
    np.testing.assert_allclose(numbers(formula, moved, quantiles), 1000 * found, rtol=1e-6)
    turned = numbers(formula, data.assign(d=1 - data.d, z=1 - data.z), quantiles)
    np.testing.assert_allclose(
        turned, found[:, [1, 0, 3, 2, 5, 4]] * [-1, -1, 1, 1, -1, -1], rtol=1e-6
    )


def test_frequencies_are_repeated_rows():
    data = survey().assign(k=lambda rows: 1 + rows.index % 3)
    repeated = data.loc[data.index.repeat(data.k)]
    np.testing.assert_allclose(
        numbers("y ~ d | z + x", data, frequency="k", propensity="logit"),
        numbers("y ~ d | z + x", repeated, propensity="logit"),
        rtol=1e-6,
    )


@pytest.mark.parametrize("method", ["weighting", "2sls"])
def test_a_fit_warns_only_of_unequal_attrition(method):
    with pytest.warns(IvqteWarning, match=r"differs by z: .* attrition_bounds\(\)"):
        ivate("y ~ d | z", survey(selects=False), method)
    fit = ivate("y ~ d | z", survey(selects=False, treated_rate=0.7), method)
    assert "attrition" not in {finding.kind for finding in fit.findings}


@pytest.mark.parametrize(
    ("formula", "change", "keywords", "message"),
    [
        ("y + x ~ d", {}, {}, "one outcome"),
        ("y ~ d * x", {}, {}, "subset="),
        ("y ~ x", {}, {}, "must be 0 or 1"),
        ("y ~ d", {"y": lambda r: r.y.where(r.d == 1)}, {}, "No row with d = 0"),
        ("y ~ d", {"y": lambda r: r.y.mask(r.index == 0, np.inf)}, {}, "infinite"),
        ("y ~ d", {}, {"vcov": "bootstrap"}, "vcov"),
    ],
)
def test_what_cannot_be_bounded_is_refused(formula, change, keywords, message):
    with pytest.raises(IvqteError, match=message):
        attrition_bounds(formula, survey().assign(**change), **keywords)


@both
def test_they_store_export_and_draw(quantiles, tmp_path):
    found = attrition_bounds("y ~ d | z + x", survey(), quantiles)
    stored = pickle.loads(pickle.dumps(found))
    pd.testing.assert_frame_equal(stored.tidy(), found.tidy())
    assert str(stored) == str(found)
    assert "valid but not sharp" in stored.writeup()
    for suffix, read in READERS.items():
        stored.summary(digits=3).save(path := tmp_path / f"bounds.{suffix.lstrip('.')}")
        assert "Lower bound" in str(read(path))
    assert "Effect of d" in stored.plot().get_xlabel() + stored.plot().get_ylabel()


def test_negative_weights_cannot_cross_the_bounds_on_a_mean():
    warned = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        z, complies = rng.integers(0, 2, 600), rng.random(600) < 0.3
        d = np.where(complies, z, rng.integers(0, 2, 600))
        y = (d + rng.normal(size=600) * np.where(complies, 1, 3)).astype(float)
        y[rng.random(600) > 0.7 + 0.05 * d] = np.nan
        found = attrition_bounds("y ~ d | z", pd.DataFrame({"y": y, "d": d, "z": z}))
        assert found.tidy().lower[0] <= found.tidy().upper[0]
        warned += any("wrong way" in warning for warning in found.warnings)
    assert warned


@pytest.mark.parametrize(("by_treatment", "warns"), [(0, False), (0.15, True)])
@pytest.mark.parametrize("formula", ["y ~ d + x", "y ~ d + C(x)", "y ~ taken | d + x"])
def test_attrition_is_judged_given_the_covariates(by_treatment, warns, formula):
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 8000)
    d = 1 * (rng.random(8000) < 0.25 + 0.5 * x)
    data = pd.DataFrame({"y": rng.normal(size=8000), "taken": d * (rng.random(8000) < 0.9)})
    data = data.mask(pd.Series(rng.random(8000) > 0.8 - 0.3 * x + by_treatment * d), axis=0)
    fit = ivate(formula, data.assign(d=d, x=x))
    assert any(finding.kind == "attrition" for finding in fit.findings) == warns


def test_an_undefined_outcome_is_not_a_dropout_in_silence():
    with pytest.warns(IvqteWarning, match="undefined in .* rows, which count as not responding"):
        attrition_bounds("log(y + 1) ~ d", survey())
