"""Differences between fits, contrasts within one, percentage effects and the types' means."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.designs import contrast
from benchmarks.studies.harness import effect_rows, markdown, monte_carlo, percent, replicate
from ivqte import compare, ivate, ivqte
from ivqte.base.findings import Log
from ivqte.derived import baselines

ROWS, QUARTILES = 2400, (0.25, 0.5, 0.75)
EVERYONE, WOMEN, MEN = "x2 >= 0", "female == 1", "female == 0"
# The outcome, the rows and the method of each side.
PAIRS = {
    "Disjoint: women and men": (("y", WOMEN, "weighting"), ("y", MEN, "weighting")),
    "Overlapping: 70% each": (("y", "order < 0.7", "weighting"), ("y", "order > 0.3", "weighting")),
    "Nested: women and everyone": (("y", WOMEN, "weighting"), ("y", EVERYONE, "weighting")),
    "Identical: two outcomes": (("y", EVERYONE, "weighting"), ("w", EVERYONE, "weighting")),
    "Identical: weighting and matching": (
        ("y", EVERYONE, "weighting"),
        ("y", EVERYONE, "matching"),
    ),
    "Identical: weighting and kappa": (("w", EVERYONE, "weighting"), ("w", EVERYONE, "kappa")),
}


@dataclass(frozen=True)
class Villages:
    """Both sexes live in each village, which shares its offer and a shock to the outcomes.

    The effect on y differs by sex, and that on w is the same for everyone.
    """

    size: int

    def everyone(self, n, rng):
        village = np.arange(n) // self.size
        x1, shock, lot = (own[village] for own in rng.normal(size=(3, village[-1] + 1)))
        x2, female = rng.integers(2, size=(2, n))
        z, kind = lot < 0.4 * x1, rng.choice([0, 1, -1], n, p=[0.7, 0.1, 0.2])
        d, noise = np.where(kind == 0, z, kind > 0), rng.normal(size=(2, n))
        y0 = 6 + 0.5 * x1 + 0.5 * x2 + 0.5 * kind + 0.5 * shock + noise[0]
        y1 = y0 + 0.5 + 0.7 * female + 0.4 * noise[0]
        w0 = 0.7 * y0 + 0.6 * noise[1]
        columns = {
            "y": np.where(d, y1, y0),
            "w": w0 + d,
            "d": d * 1,
            "z": z * 1,
            "x1": x1,
            "x2": x2,
        }
        truths = {"y0": y0, "y1": y1, "w0": w0, "w1": w0 + 1, "kind": kind}
        marks = {"female": female, "order": rng.random(n), "village": village}
        return pd.DataFrame(columns | truths | marks | {"tall": rng.random(n) < expit(kind)})

    def fit(self, data, quantiles, outcome="y", rows=EVERYONE, method="weighting"):
        own = {"subset": rows, "cluster": "village" if self.size > 1 else None, "progress": False}
        formula = f"{outcome} ~ d | z + x1 + x2"
        if quantiles is None:
            return ivate(formula, data, method, **own)
        return ivqte(formula, data, method, quantiles, **own)


@cache
def compliers():
    return Villages(1).everyone(3_000_000, np.random.default_rng(1)).query("kind == 0")


def truth(quantiles, outcome="y", rows=EVERYONE, method=None):
    own = compliers().query(rows)
    return contrast(own[f"{outcome}0"], own[f"{outcome}1"], quantiles)


def within(rows, true):
    return np.asarray((rows.conf_low <= true) & (true <= rows.conf_high))


def differences(design, quantiles, sides, count):
    true = truth(quantiles, *sides[0]) - truth(quantiles, *sides[1])

    def one(rng):
        data = design.everyone(ROWS, rng)
        gap = compare(*(design.fit(data, quantiles, *side) for side in sides))
        if quantiles is None:
            return within(effect_rows(gap), true)
        band = gap.band()
        return [
            *within(effect_rows(gap), true),
            ((band.lower <= true) & (true <= band.upper)).all(),
        ]

    rates = replicate(one, count, ROWS)[0].mean(axis=0)
    return percent(rates) if quantiles is None else f"{percent(rates[:-1])} ({percent(rates[-1:])})"


def within_one_fit(design, quantiles, count):
    """A cell for each of the contrast, Y0, the percentage effect and the types' means."""
    effect, y0 = truth(quantiles), compliers().y0
    base = y0.mean() if quantiles is None else np.quantile(y0, quantiles)
    types = pd.Series(expit([0, 1, -1]), ["Compliers", "Always-takers", "Never-takers"])

    def one(rng):
        fit = design.fit(data := design.everyone(ROWS, rng), quantiles)
        rows = fit.distributions.tidy().set_index("term")
        found = [
            *within(rows.loc[["Y0"]], base),
            *within(rows.loc[["percent"]], 100 * effect / base),
        ]
        if quantiles is not None:
            return [*found, *within(fit.contrast(0.75, 0.25), effect[2] - effect[0])]
        means = (
            fit.compliers("tall", data)
            .tidy()
            .set_index(["variable", "group"])
            .loc["tall"]
            .loc[types.index]
        )
        return [*found, *(abs(means["mean"] - types) <= 1.96 * means.std_error)]

    rates = replicate(one, count, ROWS)[0].mean(axis=0)
    y0, share, last = map(percent, np.split(rates, np.size(base) * np.array([1, 2])))
    return [y0, share, "", last] if quantiles is None else [y0, share, last, ""]


def of_regression(design, quantiles, count):
    """Its outcome without treatment is at the mean covariates of the treated."""
    everyone = design.everyone(10**6, np.random.default_rng(1))
    method = "2sls" if quantiles is None else "kappa"
    true = _baseline(
        Villages(1).fit(everyone, quantiles, "w", EVERYONE, method)
    ).estimate.to_numpy()

    def one(rng):
        return within(
            _baseline(design.fit(design.everyone(ROWS, rng), quantiles, "w", EVERYONE, method)),
            true,
        )

    return percent(replicate(one, count, ROWS)[0].mean(axis=0))


def _baseline(fit):
    return baselines.tidy(fit._record, 0.95, Log()).query("term == 'Y0'")


def _in_strata(rng, strata, size):
    """Strata differ in their outcomes, effects and offers, and the untreated outcome of the treated has mean 10."""
    g = np.repeat(np.arange(strata), size)
    x, noise = rng.normal(size=(2, len(g)))
    z = rng.random(len(g)) < rng.uniform(0.3, 0.7, strata)[g]
    d = np.where(rng.random(len(g)) < 0.7, z, rng.random(len(g)) < 0.5)
    level, gain = rng.normal(size=(2, strata))[:, g]
    y = 10 + level + x + d * (1 + gain / 2) + noise
    return {"y": y, "d": 1 * d, "z": 1 * z, "x": x, "g": g}


def with_fixed_effects(strata, size, count):
    """Y0 by OLS and by 2SLS."""

    def one(rng):
        data = _in_strata(rng, strata, size)
        fits = [
            ivate(formula, data, method, absorb="g", cluster="g")
            for formula, method in (("y ~ d + x", "ols"), ("y ~ d | z + x", "2sls"))
        ]
        return [covers for fit in fits for covers in within(_baseline(fit), 10.0)]

    return [percent(rate) for rate in replicate(one, count, strata * size)[0].mean(axis=0)]


def absorbed(count):
    yield f"Without treatment, with absorbed strata that are also the clusters ({monte_carlo(count)})."
    sizes = ((20, 50), (80, 50), (300, 6))
    rows = [
        [f"{strata} of {size}", *with_fixed_effects(strata, size, count)] for strata, size in sizes
    ]
    yield markdown(["Strata", "OLS", "2SLS"], rows)


def run(scale):
    count = 400 * scale
    yield f"## Comparisons\n\n{monte_carlo(count)}."
    cases = [(Villages(size), quantiles) for size in (1, 20) for quantiles in (None, QUARTILES)]
    rows = [
        [name, *(differences(*case, sides, count) for case in cases)]
        for name, sides in PAIRS.items()
    ]
    names = ["Without treatment", "Percentage effect", "`contrast(0.75, 0.25)`", "`compliers()`"]
    rows += map(list, zip(names, *(within_one_fit(*case, count) for case in cases), strict=True))
    rows += [
        ["Without treatment, by 2SLS or kappa", *(of_regression(*case, count) for case in cases)]
    ]
    yield markdown(["Estimate", "Mean", "Quartiles", "Mean, clusters", "Quartiles, clusters"], rows)
    yield from absorbed(count)
