import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from benchmarks.designs import Population, true_effect
from ivqte import IvqteError, IvqteWarning, Kernel, Known, Logit, ivate, ivqte
from tests.support import IV, NO_IV, QUARTILES, assert_calibrated, draw, effect, note

UNEVEN = {"outcome": "nonlinear", "steepness": 1.0}


def test_equation_6_by_hand():
    data = draw(instrument=False)
    treated, others = data[data.d == 1], data[data.d == 0]
    kernel = np.maximum(
        1 - ((treated.score.to_numpy()[:, None] - others.score.to_numpy()) / 0.2) ** 2, 0
    )
    expected = (treated.y - kernel @ others.y / kernel.sum(axis=1)).mean()
    plain = Kernel(degree=0, bandwidth=0.2, log_odds=False)
    fit = ivate(
        NO_IV,
        data,
        "matching",
        target="treated",
        propensity=Known("score"),
        smoother=plain,
        support="none",
    )
    assert fit.params["d"] == pytest.approx(expected)


@pytest.mark.parametrize("target", ["all", "treated"])
@pytest.mark.parametrize("instrument", ["", "| z"])
@pytest.mark.parametrize("front", [ivate, ivqte])
def test_exact_cells_equal_weighting_with_a_saturated_score(front, instrument, target):
    data = draw(3000, weighted=True).assign(g=lambda rows: np.digitize(rows.x1, [-0.5, 0.5]))
    keywords = {"target": target, "weights": "w", "cluster": "school"}
    expected = front(f"y ~ d {instrument} + C(g) * x2", data, **keywords)
    fit = front(
        f"y ~ d {instrument} + C(g) + x2", data, "matching", match_on="covariates", **keywords
    )
    np.testing.assert_allclose(effect(fit), effect(expected), rtol=1e-6)


@pytest.mark.parametrize("instrument", [True, False])
def test_intervals_cover(instrument):
    population = Population(instrument=instrument, **UNEVEN)
    for quantiles, front in ((None, ivate), (QUARTILES, ivqte)):
        keywords = {"quantiles": quantiles} if quantiles else {}

        def fit(data, front=front, keywords=keywords):
            return front(population.formula, data, "matching", **keywords)

        assert_calibrated(population, 2000, 150, fit, true_effect(population, quantiles))


@pytest.mark.parametrize("target", ["all", "treated"])
def test_the_estimated_score_is_in_the_standard_error(target):
    """Here x2 drives the outcome, so estimating its coefficient removes much of the variance."""
    population = Population(instrument=False)

    def fit(data, **keywords):
        return ivate(
            NO_IV, data.assign(y=data.y + 8 * data.x2), "matching", target=target, **keywords
        )

    assert_calibrated(population, 1000, 200, fit, 1.0)
    data = draw(1000, instrument=False)
    as_if_known = fit(data, propensity=Known(smf.logit("d ~ x1 + x2", data).fit(disp=0).predict()))
    assert as_if_known.params["d"] == pytest.approx(fit(data).params["d"])
    assert as_if_known.std_errors["d"] > 2 * fit(data).std_errors["d"]


def separable(n, rng):
    """T shifts with the treatment but is left out of the score, so only `adjust` is consistent."""
    s = rng.normal(size=n)
    d = (rng.random(n) < expit(s)) * 1
    t = s + d + rng.normal(size=n)
    return pd.DataFrame(
        {"y": d + 2 * t + np.sin(2 * s) + rng.normal(size=n), "d": d, "s": s, "t": t}
    )


def test_the_separable_model_with_an_exclusion_restriction():
    class Separable:
        sample = staticmethod(separable)

    keywords = {"target": "treated", "propensity": Logit("s")}
    assert_calibrated(
        Separable,
        1000,
        150,
        lambda d: ivate("y ~ d + s + t", d, "matching", adjust="t", **keywords),
        1.0,
    )
    data = separable(2000, np.random.default_rng(0))
    assert ivate("y ~ d + s + t", data, "matching", **keywords).params["d"] > 2.5
    with pytest.warns(IvqteWarning, match="not matched on"):
        ivqte("y ~ d + s + t", data, "matching", adjust="t", **keywords)
    curve = ivate("y ~ d + s", data, "matching", adjust="t", **keywords).effect_by_score([0.3, 0.7])
    assert np.all(np.abs(curve.estimate - 1) < 3.5 * curve.std_error)


def test_the_effect_as_a_function_of_the_score():
    scores, rows = [0.3, 0.5, 0.7], []
    for seed in range(150):
        data = draw(1500, seed, instrument=False).assign(y=lambda r: r.y + 3 * r.d * r.score**2)
        rows.append(
            ivate(NO_IV, data, "matching").effect_by_score(scores)[["estimate", "std_error"]]
        )
    estimates, errors = np.array(rows).transpose(2, 0, 1)
    covered = (np.abs(estimates - 1 - 3 * np.square(scores)) < 1.96 * errors).mean(axis=0)
    assert np.abs(covered - 0.95).max() < 3.3 * np.sqrt(0.95 * 0.05 / 150)
    with pytest.raises(IvqteError, match="outside the common support"):
        ivate(NO_IV, data, "matching").effect_by_score(0.9999)


def test_each_support_rule_counts_what_it_drops():
    data = draw(2000, instrument=False)
    keywords = {"target": "treated", "propensity": Known("score"), "trim": None}
    treated, others = data.score[data.d == 1], data.score[data.d == 0]
    beyond = (~treated.between(others.min(), others.max())).sum()
    assert beyond > 1
    assert f"{beyond} rows of {len(treated):,} outside" in note(
        ivate(NO_IV, data, "matching", **keywords)
    )
    by_density = note(ivate(NO_IV, data, "matching", support=0.1, **keywords))
    assert f"{int(np.ceil(0.1 * len(treated))) - 1} rows of {len(treated):,} outside" in by_density
    assert "outside" not in note(ivate(NO_IV, data, "matching", support="none", **keywords))


def test_empty_neighbourhoods_are_dropped_and_counted():
    data = draw(instrument=False)
    fit = ivqte(NO_IV, data, "matching", smoother=Kernel(bandwidth=0.03))
    assert "no comparison row within the bandwidth: " in note(fit)
    assert np.isfinite(effect(fit)).all()
    data.loc[data.index[data.d == 1][:5], "x2"] = 2
    fit = ivate("y ~ d + C(x2)", data, "matching", match_on="covariates")
    assert "a cell of C(x2) with no comparison row: 5" in note(fit)


def test_no_support_and_a_tiny_bandwidth_are_errors():
    data = draw(instrument=False)
    with pytest.raises(IvqteError, match="no common support.*x1 above"):
        ivate(NO_IV, data.assign(x1=data.x1 + 20 * data.d), "matching", match_on="covariates")
    with pytest.raises(IvqteError, match="no common support.*bandwidth"):
        ivate(NO_IV, data, "matching", smoother=Kernel(bandwidth=1e-9))
    with pytest.raises(IvqteError, match="too small.*no neighbour"):
        ivate(NO_IV, data, "matching", smoother=Kernel(bandwidth=1e-3))


@pytest.mark.parametrize(
    "keywords",
    [
        {"smoother": Kernel(bandwidth="cv")},
        {"smoother": Kernel(kernel="gaussian", degree=0)},
        {"smoother": Kernel(order=4)},
        {"propensity": "kernel"},
        {"propensity": "series"},
        {"propensity": Kernel(link="identity"), "trim": 0.02},
        {"match_on": "covariates", "smoother": Kernel(discrete="cv", bandwidth="cv")},
        {"support": "density", "adjust": "x1 + x2"},
    ],
    ids=lambda keywords: "-".join(keywords),
)
def test_every_option_finds_the_effect(keywords):
    estimate, error = effect(ivate(IV, draw(3000), "matching", **keywords))[0]
    assert abs(estimate - 1) < 3.5 * error
    assert error < 0.12


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"match_on": "covariates", "propensity": "probit"}, "would ignore propensity="),
        (
            lambda: {"match_on": "covariates", "smoother": Kernel(bandwidth=[1, 2])},
            "2 values for 1",
        ),
        (lambda: {"match_on": "covariates", "smoother": Kernel(log_odds=False)}, "log_odds"),
        (lambda: {"smoother": "series"}, "takes smoother=Kernel"),
        (lambda: {"smoother": Kernel(link="identity")}, "would ignore it"),
        (lambda: {"smoother": Kernel(bandwidth=-1)}, "positive"),
        (lambda: {"smoother": Kernel(kernel="epanechnikof")}, "Did you mean 'epanechnikov'"),
        (lambda: {"smoother": Kernel(order=4, degree=1)}, "degree must be 0"),
        (lambda: {"support": 5}, "share to trim"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(IvqteError, match=message):
        ivate(NO_IV, draw(), "matching", **make())
