"""Instrumental-variable quantile regression: its intervals, bands, sets and tests."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from benchmarks.studies.harness import (
    QUANTILES,
    Intervals,
    markdown,
    monte_carlo,
    percent,
    replicate,
    with_band,
)
from ivqte import ivate, ivqte

SIZES = (500, 2000, 20_000)


@dataclass(frozen=True)
class Model:
    """One normal rank drives the outcome, and is correlated with the choice of treatment."""

    treatment: str = (
        "binary"  # or "continuous", "years", or "two" for a binary and a continuous one
    )
    instruments: int = 1
    skewed: bool = False
    spread: float = 0.0  # how much a covariate widens the errors
    stretch: float = 0.3  # and how much the treatment does
    strength: float = 1.0
    endogeneity: float = 0.5
    clustered: bool = False
    weighted: bool = False

    def error(self, rank):
        return np.exp(0.8 * rank) - 1 if self.skewed else rank

    def truth(self, quantiles=QUANTILES):
        return 1 + self.stretch * self.error(ndtri(quantiles))

    def sample(self, n, rng):
        group = np.arange(n) // 5 if self.clustered else np.arange(n)

        def normal():
            return (rng.normal(size=n)[group] + rng.normal(size=n)) / np.sqrt(2)

        x1, x2, rank = rng.exponential(size=n), rng.integers(2, size=n), normal()
        taste = self.endogeneity * rank + np.sqrt(1 - self.endogeneity**2) * normal()
        z = np.array([rng.random(n) < 0.4 + 0.2 * x2, rng.random(n), rng.normal(size=n)])[:, group]
        push = np.array([1.7, 1.0, 0.3])[: self.instruments] @ z[: self.instruments]
        index = self.strength * (push - push.mean()) + 0.2 * (x1 - 1) + taste
        d = {"continuous": np.logaddexp(0, index + 1), "years": np.clip(index + 2, 0, 5).round()}
        d = d.get(self.treatment, index > 0) * 1.0
        e = (z[2] + taste + rng.normal(size=n)) * (self.treatment == "two")
        y = d + e + x1 + x2 + (1 + self.spread * x1 + self.stretch * d) * self.error(rank)
        columns = {"y": y, "d": d, "e": e, "x1": x1, "x2": x2, "g": group}
        return pd.DataFrame(
            columns | {"w": rng.uniform(0.3, 2, n), "z1": z[0], "z2": z[1], "z3": z[2]}
        )

    @property
    def formula(self):
        if self.treatment == "two":
            return "y ~ x1 + x2 | d + e ~ z1 + z3"
        return f"y ~ x1 + x2 | d ~ {' + '.join(['z1', 'z2', 'z3'][: self.instruments])}"

    def fit(self, data, quantiles=QUANTILES, **keywords):
        keywords |= {"cluster": "g"} if self.clustered else {}
        keywords |= {"weights": "w"} if self.weighted else {}
        if quantiles is None:
            return ivate(self.formula, data, "2sls", **keywords)
        return ivqte(self.formula, data, "ivqr", quantiles, progress=False, **keywords)


MODELS = {
    "Binary": Model(),
    "Continuous": Model("continuous"),
    "Years, three instruments": Model("years", 3),
    "Binary, skewed and heteroskedastic": Model(skewed=True, spread=0.7),
    "Continuous, skewed and heteroskedastic": Model("continuous", skewed=True, spread=0.7),
    "Two treatments": Model("two"),
    "Clustered and weighted": Model("continuous", clustered=True, weighted=True),
}
WEAK = {
    "Binary": Model(skewed=True, spread=0.7),
    "Continuous, three instruments": Model("continuous", 3),
}


def intervals(model, n, replications, **keywords):
    def one(rng):
        fit = model.fit(model.sample(n, rng), **keywords)
        return np.broadcast_arrays(*with_band(fit), bool(fit.warnings))

    return Intervals(*replicate(one, replications, n), model.truth())


def holds(text, value):
    """Whether a set, as its column spells it, has the value."""
    pieces = [] if text == "empty" else [each[1:-1].split(", ") for each in text.split(" or ")]
    ends = ([float(end.replace(",", "")) for end in piece] for piece in pieces)
    return any(low <= value <= high for low, high in ends)


def weak_sets(model, replications, n=500):
    def one(rng):
        tau = rng.choice(QUANTILES)
        fit = model.fit(model.sample(n, rng), tau)
        row, own, truth = fit.band(kind="weak_iv").iloc[0], fit.tidy().iloc[0], model.truth(tau)
        usual = own.conf_low <= truth <= own.conf_high
        warned = any(
            each.warns and each.kind in ("first_stage", "solution") for each in fit.findings
        )
        return holds(row["set"], truth), np.isinf(row.upper - row.lower), usual, warned

    covered, *others = replicate(one, replications, n)[0].mean(axis=0)
    return [percent(covered, (0.93, 1)), *(f"{100 * each:.0f}" for each in others)]


def rejections(model, quantiles, nulls, n, replications):
    def one(rng):
        fit = model.fit(model.sample(n, rng), quantiles)
        return [fit.test(null).p_value < 0.05 for null in nulls]

    return [percent(rate, (0, 0.08)) for rate in replicate(one, replications, n)[0].mean(axis=0)]


def run(scale):
    count = 400 * scale
    yield f"## Instrumental-variable quantile regression\n\n{monte_carlo(count)}."
    rows = [[name, *(intervals(m, n, count).cell for n in SIZES)] for name, m in MODELS.items()]
    yield markdown(["Treatment", *(f"n = {n:,}" for n in SIZES)], rows)
    yield from sets_and_tests(count)


def sets_and_tests(count):
    rows = [
        [name, f"{strength:g}", *weak_sets(replace(model, strength=strength), count)]
        for name, model in WEAK.items()
        for strength in (0.0, 0.15, 1.0)
    ]
    yield markdown(
        ["Treatment", "Strength", "Set covers", "Unbounded", "Usual covers", "Warned"], rows
    )
    true = Model("continuous", 3, True, 0.7, stretch=0.0, endogeneity=0.0)
    nulls = {QUANTILES: ("constant", "exogeneity"), None: ("exogeneity", "overidentification")}
    rows = [
        [name, f"{n:,}", *(r for each in nulls.items() for r in rejections(model, *each, n, count))]
        for name, model in (
            ("Continuous", true),
            ("Binary, clustered", replace(true, treatment="binary", clustered=True)),
        )
        for n in SIZES[:2]
    ]
    yield markdown(
        ["Treatment", "n", "Constant", "Exogeneity", "2SLS: exogeneity", "2SLS: J"], rows
    )
