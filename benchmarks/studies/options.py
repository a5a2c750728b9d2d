"""The other first steps, targets and derived quantities, and what ignoring the score would do."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from benchmarks.designs import Population, many
from benchmarks.studies.harness import (
    QUANTILES,
    Intervals,
    markdown,
    monte_carlo,
    percent,
    replicate,
    with_band,
)
from benchmarks.studies.intervals import DESIGNS, Estimator, limit
from ivqte import Known, Learner, Logit, Series, ivate

N = 2000
UNEVEN = DESIGNS["Nonlinear, uneven overlap"]
PLAIN, BINARY = Population(), Population(outcome="binary", spread=1.0)
TERMS = "poly(x1, 3) * x2"


def _quantiles(method, instrument=True, **keywords):
    return Estimator(method, instrument, QUANTILES, keywords)


def _mean(method, instrument=True, **keywords):
    return Estimator(method, instrument, None, keywords)


# A name, an estimator, a design, and the share of the replications that a slow one gets.
BALANCING = [
    (
        f"{name}, balancing score",
        estimator(*arguments, propensity="balancing", **keywords),
        PLAIN,
        1,
    )
    for name, estimator, arguments, keywords in (
        ("Quantiles, weighting", _quantiles, ["weighting"], {}),
        ("Quantiles, weighting, treated", _quantiles, ["weighting"], {"target": "treated"}),
        ("Quantiles, kappa", _quantiles, ["kappa"], {}),
        ("Mean, weighting", _mean, ["weighting"], {}),
        ("Mean, kappa", _mean, ["kappa"], {}),
        ("Mean, matching, no IV", _mean, ["matching", False], {}),
    )
]
CASES = [
    *BALANCING,
    ("Quantiles, weighting, projected", _quantiles("weighting", projection="series"), PLAIN, 1),
    ("Quantiles, weighting, treated", _quantiles("weighting", target="treated"), PLAIN, 1),
    ("Quantiles, weighting, series score", _quantiles("weighting", propensity="series"), PLAIN, 1),
    (
        "Quantiles, weighting, series score, `trim=0.05`",
        _quantiles("weighting", propensity="series", trim=0.05),
        PLAIN,
        1,
    ),
    ("Quantiles, weighting, probit score", _quantiles("weighting", propensity="probit"), PLAIN, 1),
    (
        "Quantiles, weighting, known score",
        _quantiles("weighting", propensity=Known("score")),
        PLAIN,
        1,
    ),
    (
        "Quantiles, weighting, kernel score",
        _quantiles("weighting", propensity="kernel"),
        PLAIN,
        0.8,
    ),
    (
        "Quantiles, weighting, learner",
        _quantiles("weighting", propensity=Learner(LogisticRegression())),
        PLAIN,
        0.8,
    ),
    ("Quantiles, kappa, kernel projection", _quantiles("kappa", projection="kernel"), PLAIN, 0.8),
    ("Quantiles, kappa, the paper's bandwidth", _quantiles("kappa", bandwidth="paper"), PLAIN, 1),
    ("Quantiles, matching, treated", _quantiles("matching", target="treated"), UNEVEN, 1),
    ("Quantiles, matching on X", _quantiles("matching", match_on="covariates"), UNEVEN, 1),
    (
        "Quantiles, counterfactual, `Series`",
        _quantiles("counterfactual", False, smoother=Series(TERMS)),
        UNEVEN,
        1,
    ),
    (
        "Quantiles, counterfactual, `Logit`, treated",
        _quantiles("counterfactual", False, smoother=Logit(), target="treated"),
        UNEVEN,
        1,
    ),
    ("Mean, weighting, treated", _mean("weighting", target="treated"), UNEVEN, 1),
    ("Mean, weighting, kernel score", _mean("weighting", propensity="kernel"), UNEVEN, 0.8),
    (
        "Mean, weighting, learner",
        _mean("weighting", propensity=Learner(LogisticRegression())),
        UNEVEN,
        0.8,
    ),
    ("Mean, matching, treated, no IV", _mean("matching", False, target="treated"), UNEVEN, 1),
    ("Mean, matching on X, no IV", _mean("matching", False, match_on="covariates"), UNEVEN, 1),
    (
        "Mean, matching, adjusted, no IV",
        _mean("matching", False, adjust="x1 + x2 + I(x1**2)"),
        UNEVEN,
        1,
    ),
    (
        "Mean, matching, kernel score, no IV",
        _mean("matching", False, propensity="kernel"),
        UNEVEN,
        0.8,
    ),
    ("Mean, kappa, series score", _mean("kappa", propensity="series"), PLAIN, 1),
    ("Kappa probit, likelihood", _mean("kappa", link="probit"), BINARY, 1),
    ("Kappa logit, least squares", _mean("kappa", link="logit", loss="ls"), BINARY, 1),
    ("Kappa random-coefficient probit", _mean("kappa", link="random_probit"), BINARY, 1),
    ("Bivariate probit", _mean("biprobit"), BINARY, 0.8),
]


def _derived(population, count, read, truth):
    def one(rng):
        rows = read(population.sample(N, rng))
        return [rows.estimate, rows.std_error]

    return Intervals(*replicate(one, count, N), np.asarray(truth))


def _inequality(y):
    low, high = np.quantile(y, [0.1, 0.9])
    gini = (2 * (np.arange(len(y)) + 0.5) / len(y) - 1) @ np.sort(y) / y.sum()
    return np.array([high - low, high / low, y.var(), gini])


def _derived_cases(count):
    for link in ("probit", "random_probit"):
        truth = limit(BINARY, "kappa", None, (("link", link),)).margins.estimate

        def margins(data, link=link):
            return ivate(BINARY.formula, data, "kappa", link=link).margins("compliers")

        yield f"Margins over compliers, {link}", _derived(BINARY, count, margins, truth)
    skewed = Population(outcome="skewed")
    people = many(skewed).query("complier")
    truth = _inequality(people.y1.to_numpy()) - _inequality(people.y0.to_numpy())
    found = _derived(
        skewed, count, lambda d: ivate(skewed.formula, d).distributions.inequality(), truth
    )
    for j, name in enumerate(("quantile range", "quantile ratio", "variance", "Gini")):
        yield f"Inequality: {name}", Intervals(found.draws[:, :, [j]], found.refused, truth[[j]])
    observed, scores = Population(instrument=False), np.array([0.3, 0.5, 0.7])

    def curve(data):
        data = data.assign(y=data.y + 3 * data.d * data.score**2)
        return ivate(observed.formula, data, "matching").effect_by_score(scores)

    yield "Effect by score", _derived(observed, count, curve, 1 + 3 * scores**2)
    everyone = many(PLAIN)
    truth = [everyone.complier.mean(), *everyone.query("complier")[["x1", "x2"]].mean()]

    def compliers(data):
        found = ivate(PLAIN.formula, data).diagnostics()
        means = found.complier_means.rename(columns={"compliers": "estimate"})
        return pd.concat([found.shares.head(1), means])

    yield "Complier share and means", _derived(PLAIN, count, compliers, truth)


def _ignoring_the_score(estimator, design, n, count):
    """The same estimates, with standard errors that take the fitted score for the true one."""

    def one(rng):
        data = estimator.population(design).sample(n, rng)
        name = "z" if estimator.instrument else "d"
        score = ivate(f"{name} ~ x2 + x1", data, "kappa", link="logit").predict().to_numpy()
        naive = replace(estimator, keywords={**estimator.keywords, "propensity": Known(score)})
        return [with_band(each.fit(design, data))[:2] for each in (estimator, naive)]

    draws, refused = replicate(one, count, n)
    return [Intervals(draws[:, which], refused, estimator.truth(design)) for which in (0, 1)]


def run(scale):
    count = 500 * scale
    yield (
        f"## Other options and derived quantities\n\nn = {N:,}; {monte_carlo(count)}. "
        f"Rows marked † have {monte_carlo(0.8 * count)}."
    )
    found = [
        (name + "†" * (share < 1), e.intervals(design, N, share * count))
        for name, e, design, share in CASES
    ]
    rows = [[name, each.cell, each.ratio] for name, each in [*found, *_derived_cases(count)]]
    yield markdown(["Estimate", "Coverage", "Standard error / spread"], rows)

    yield (
        "## Matching: what ignoring the estimated score would do\n\nThe nonlinear design with a "
        f"coefficient of 3 on x2; n = {N:,}; {monte_carlo(count)}."
    )
    rows = []
    for name, estimator in {
        "Mean": _mean("matching", False),
        "Mean, treated": _mean("matching", False, target="treated"),
        "Mean, IV": _mean("matching"),
        "Quantiles": _quantiles("matching", False),
        "Quantiles, IV": _quantiles("matching"),
    }.items():
        pair = _ignoring_the_score(estimator, replace(UNEVEN, x2_effect=3.0), N, count)
        rows.append(
            [name, *(text for each in pair for text in (percent(each.coverage), each.ratio))]
        )
    yield markdown(
        ["Estimate", "Coverage", "Error / spread", "Ignoring it: coverage", "Error / spread"], rows
    )
