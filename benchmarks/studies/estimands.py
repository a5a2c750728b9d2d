"""Double robustness, the untreated, decompositions, effects by a covariate, and other options."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from benchmarks.designs import TRUTH_ROWS, contrast
from benchmarks.studies.harness import (
    QUANTILES,
    effect_rows,
    markdown,
    monte_carlo,
    percent,
    replicate,
)
from ivqte import Logit, ivate, ivqte

ROWS = 2000
RIGHT, WRONG = "x1 + I(x1**2) + x2", "x1 + x2"
POINTS = [-1.2, 0.0, 1.2]


@dataclass(frozen=True)
class Curved:
    """The square of x1 drives both the offer and the outcome, and the effect grows with x1."""

    instrument: bool
    steepness: float = 0.5

    def everyone(self, n, rng):
        x1, x2 = rng.uniform(-2, 2, n), rng.integers(2, size=n)
        score = expit(self.steepness * (x1 + 1.2 * x1**2 - 1.6) - 0.4 * x2)
        z, kind = (
            rng.random(n) < score,
            rng.choice([0, 1, -1], n, p=[0.7, 0.1, 0.2]) * self.instrument,
        )
        d, centre = np.where(kind == 0, z, kind > 0), 6 + x1 + 0.7 * x1**2 + 0.5 * x2 + 0.6 * kind
        y0, y1 = centre + rng.normal(size=n), centre + 1 + 0.5 * x1 + 1.3 * rng.normal(size=n)
        columns = {"y": np.where(d, y1, y0), "d": d * 1, "z": z * 1, "x1": x1, "x2": x2}
        return pd.DataFrame(columns | {"y0": y0, "y1": y1, "complier": kind == 0, "score": score})

    def fit(self, data, quantiles, method="weighting", terms=RIGHT, **keywords):
        formula = f"y ~ d {'| z ' * self.instrument}+ {terms}"
        if quantiles is None:
            return ivate(formula, data, method, progress=False, **keywords)
        return ivqte(formula, data, method, quantiles, progress=False, **keywords)


@cache
def compliers(design, target="all"):
    rows = design.everyone(TRUTH_ROWS // 2, np.random.default_rng(1)).query("complier")
    return rows if target == "all" else rows[rows.d == (target == "treated")]


def truth(design, quantiles, target="all"):
    rows = compliers(design, target)
    return contrast(rows.y0, rows.y1, quantiles)


def covered(design, rows, true, replications):
    """`rows` takes a sample to a frame with intervals. `true` may be a function of the sample."""

    def one(rng):
        found = rows(data := design.everyone(ROWS, rng))
        own = true(data) if callable(true) else true
        return (found.conf_low <= own) & (own <= found.conf_high)

    draws, refused = replicate(one, replications, ROWS)
    return percent(draws.mean(axis=0)) + (f" [{refused}]" if refused else "")


def effects(design, quantiles, count, method="weighting", **keywords):
    true = truth(design, quantiles, keywords.get("target", "all"))
    return covered(
        design,
        lambda data: effect_rows(design.fit(data, quantiles, method, **keywords)),
        true,
        count,
    )


def trimmed(design, quantiles, count):
    """The truth is that for the scores that each sample's rule keeps."""
    design = Curved(design.instrument, 1.1)
    some = compliers(design).head(200_000)

    def one(rng):
        fit = design.fit(data := design.everyone(ROWS, rng), quantiles, trim="crump")
        kept = some[np.abs(some.score - 0.5) <= np.sort(np.abs(data.score - 0.5))[fit.nobs - 1]]
        found, true = fit.tidy(), contrast(kept.y0, kept.y1, quantiles)
        return (found.conf_low <= true) & (true <= found.conf_high)

    return percent(replicate(one, count, ROWS)[0].mean(axis=0))


def decomposition(quantiles, count, method, target):
    design = Curved(False)
    rows = compliers(design)
    gap, effect = (
        contrast(rows.y[rows.d == 0], rows.y[rows.d == 1], quantiles),
        truth(design, quantiles, target),
    )
    true = np.concatenate([gap, gap - effect, effect])
    return covered(
        design,
        lambda data: design.fit(data, quantiles, method, target=target).decomposition().tidy(),
        true,
        count,
    )


def by_covariate(design, count, name, target):
    rows = compliers(design, target)
    true = 1 + 0.5 * (np.array(POINTS) if name == "x1" else rows.groupby("x2").x1.mean().to_numpy())
    at = POINTS if name == "x1" else None
    return covered(
        design, lambda data: design.fit(data, None, target=target).effect_by(name, at), true, count
    )


def ratios(design, count):
    rows = compliers(design)
    ends = [np.quantile(y, [0.1, 0.9]) for y in (rows.y0, rows.y1)]
    true = np.divide(*([high - low, high / low] for low, high in ends[::-1]))
    return covered(
        design,
        lambda data: design.fit(data, None).distributions.inequality(relative=True).head(2),
        true,
        count,
    )


def balanced(count):
    design = Curved(True)

    def rows(data):
        data["y"] -= 0.5 * data.d * data.x1
        return effect_rows(design.fit(data, QUANTILES, "kappa", balanced=True))

    return covered(design, rows, 1 + 0.3 * ndtri(QUANTILES), count)


def at_complier_means(count):
    """The truth is the same fit's to a million rows."""
    design = Curved(True)

    def rows(data):
        fit = design.fit(data.assign(y=data.y > 7.5), None, "kappa", link="probit")
        return fit.margins("complier_means").head(1)

    true = rows(design.everyone(10**6, np.random.default_rng(1))).estimate.item()
    return covered(design, rows, true, count)


def run(scale):
    count, both = 400 * scale, (Curved(False), Curved(True))
    options = {
        "Doubly robust, both models right": {"propensity": Logit(RIGHT), "adjust": RIGHT},
        "The score wrong": {"propensity": Logit(WRONG), "adjust": RIGHT},
        "The regression wrong": {"propensity": Logit(RIGHT), "adjust": WRONG},
        "The score wrong, for the treated": {
            "propensity": Logit(WRONG),
            "adjust": RIGHT,
            "target": "treated",
        },
        "The score wrong, and no `adjust=`": {"propensity": Logit(WRONG)},
        "The untreated, by weighting": {"target": "untreated"},
        "The untreated, by matching": {"method": "matching", "target": "untreated"},
        "Matching on the score and x2": {"method": "matching", "match_on": "propensity + x2"},
        "Matching on the score and x1": {"method": "matching", "match_on": "propensity + x1"},
    }
    yield f"## Further estimands\n\n{monte_carlo(count)}."
    cases = [(design, quantiles) for design in both for quantiles in (None, QUANTILES)]
    rows = [
        [name, *(effects(*case, count, **own) for case in cases)] for name, own in options.items()
    ]
    rows += [['`trim="crump"`, under poor overlap', *(trimmed(*case, count) for case in cases)]]
    carried = {"method": "counterfactual", "target": "untreated", "terms": WRONG}
    rows += [
        [
            "The untreated, by a counterfactual",
            *(effects(*case, count, **carried) for case in cases[:2]),
            "",
            "",
        ]
    ]
    stata = [effects(design, QUANTILES, count, convention="stata") for design in both]
    rows += [['`convention="stata"`', "", stata[0], "", stata[1]]]
    rows += [['`margins("complier_means")`, probit', "", "", at_complier_means(count), ""]]
    rows += [["Kappa with `balanced=True`", "", "", "", balanced(count)]]
    rows += [
        ["`inequality(relative=True)`", "", ratios(both[0], count), "", ratios(both[1], count)]
    ]
    for method, target in (("weighting", "treated"), ("matching", "all")):
        found = (decomposition(quantiles, count, method, target) for quantiles in (None, QUANTILES))
        rows += [[f"`decomposition()`: {method}, {target}", *found, "", ""]]
    for name, target in (("x1", "all"), ("x2", "treated")):
        found = [by_covariate(design, count, name, target) for design in both]
        rows += [[f"`effect_by()`: {name}, {target}", found[0], "", found[1], ""]]
    yield markdown(["Estimator", "Mean", "Quantiles", "Mean, IV", "Quantiles, IV"], rows)
