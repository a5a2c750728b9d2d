"""Attrition bounds and sensitivity analyses, in designs whose truth lies on a bound."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from benchmarks.studies.harness import markdown, monte_carlo, percent, replicate
from ivqte import attrition_bounds, ivate, ivqte

QUARTILES = np.array([0.25, 0.5, 0.75])
ALWAYS = 0.7  # the share who respond with or without the treatment
GAMMA, DELTA = 1.5, 0.3


@dataclass(frozen=True)
class Survey:
    """People respond up to some rank, and the outcome rises with that rank. So those whom the treatment
    brings in have the highest outcomes, and the effect on the others is the lower bound."""

    treated_rate: float = 0.85
    compliers: float = 1.0
    selects: bool = False
    size: int = 1  # of a cluster
    step: float = 0.0  # to which the outcome is rounded down
    rows: int = 2000

    def outcome(self, rank, treated):
        y = treated + ndtri(rank / np.where(treated, self.treated_rate, ALWAYS))
        return self.step * np.floor(y / self.step) if self.step else y

    def sample(self, rng):
        c = np.arange(self.rows) // self.size
        x, shared, noise = rng.normal(size=(3, self.rows))
        z = rng.random(self.rows)[c] < expit(0.7 * x * self.selects)
        d = np.where(rng.random(self.rows) < self.compliers, z, rng.random(self.rows) < 0.5)
        y = self.outcome(ndtr(0.5 * x + 0.4 * shared[c] + np.sqrt(0.59) * noise), d)
        return pd.DataFrame({"y": y, "d": 1 * d, "z": 1 * z, "x": x, "c": c})

    @property
    def formula(self):
        return "y ~ d" + " | z" * (self.compliers < 1) + " + x" * self.selects

    def truth(self, quantiles):
        ranks = ALWAYS * ((np.arange(10**5) + 0.5) / 10**5 if quantiles is None else quantiles)
        effects = self.outcome(ranks, 1) - self.outcome(ranks, 0)
        return effects.mean(keepdims=True) if quantiles is None else effects


SURVEYS = {
    "A trial": Survey(),
    "Compliers": Survey(compliers=0.7),
    "Equal response rates": Survey(treated_rate=ALWAYS),
    "Rates of 70% and 72%": Survey(treated_rate=0.72),
    "50 clusters of 40": Survey(size=40),
    "An estimated score": Survey(selects=True),
    "Compliers and an estimated score": Survey(compliers=0.7, selects=True),
    "Outcomes rounded to 0.4": Survey(step=0.4),
}


def _bounded(survey, truth, rng):
    call = partial(attrition_bounds, survey.formula, survey.sample(rng))
    rows = pd.concat(
        [call(at, cluster="c" if survey.size > 1 else None).tidy() for at in (None, QUARTILES)]
    )
    return [(rows.conf_low <= truth) & (truth <= rows.conf_high), rows.lower - truth]


def attrition(count):
    yield (
        f"Attrition bounds on 2,000 rows, with the truth on the lower bound ({monte_carlo(count)}). "
        "A bias is that bound's, in its own standard deviations."
    )
    rows = []
    for name, survey in SURVEYS.items():
        truth = np.append(survey.truth(None), survey.truth(QUARTILES))
        covers, misses = replicate(partial(_bounded, survey, truth), count, survey.rows)[
            0
        ].transpose(1, 0, 2)
        rates, biases = covers.mean(axis=0), misses.mean(axis=0) / misses.std(axis=0)
        at_quartiles = "" if survey.step else f"{biases[1:].min():.2f} to {biases[1:].max():.2f}"
        rows.append([name, percent(rates[0]), percent(rates[1:]), f"{biases[0]:.2f}", at_quartiles])
    yield markdown(
        ["Design", "Mean", "Quartiles", "Bias of the mean", "Bias at the quartiles"], rows
    )


def _hidden(rows, rng):
    x, noise = rng.normal(size=(2, rows))
    d = 1 * (rng.random(rows) < expit(0.7 * x))
    return _curves(
        "y ~ d + x", pd.DataFrame({"y": d + 0.6 * x + 0.8 * noise, "d": d, "x": x}), GAMMA
    )


def _curves(formula, data, violation):
    fits = ivate(formula, data), ivqte(formula, data, quantiles=QUARTILES)
    return pd.concat([fit.sensitivity([violation], progress=False).tidy() for fit in fits])


@cache
def _population_bounds():
    return _hidden(10**6, np.random.default_rng(0))[["lower", "upper"]].to_numpy().T


def _sensitivities(bounds, rng):
    hidden = _hidden(2000, rng)
    x, noise = rng.normal(size=(2, 2000))
    z = 1 * (rng.random(2000) < expit(0.7 * x))
    d = np.where(rng.random(2000) < 0.7, z, rng.random(2000) < 0.5)
    data = pd.DataFrame({"y": d + 0.6 * x + 0.8 * noise, "d": d, "z": z, "x": x})
    direct = _curves("y ~ d | z + x", data.assign(y=data.y + DELTA * z), DELTA)
    shares, points = ivate("y ~ d | z + x", data).distributions, np.array([-1, 0, 1, 2])
    cases = [
        *((hidden, bound) for bound in bounds),
        (direct, 1.0),
        (shares.probabilities(points), ndtr(points - 1) - ndtr(points)),
        (shares.share_gaining(), np.full(4, 2 * ndtr(0.5) - 1)),
    ]
    return [
        (rows.conf_low.to_numpy() <= truth) & (truth <= rows.conf_high.to_numpy())
        for rows, truth in cases
    ]


def sensitivity(count):
    yield (
        f"Sensitivity analyses and shares on 2,000 rows with an estimated score ({monte_carlo(count)}). "
        "The bounds under a hidden cause are those of a million rows."
    )
    rates = replicate(partial(_sensitivities, _population_bounds()), count, 2000)[0].mean(axis=0)
    names = (
        f"A hidden cause of Γ = {GAMMA}: the lower bounds of the mean and the quartiles",
        "Their upper bounds",
        "The mean and quartile effects, at the true direct effect",
        "`probabilities()` at four values",
        "`share_gaining()`, with the truth on its lower bound",
    )
    yield markdown(
        ["What the interval must hold", "Coverage"], zip(names, map(percent, rates), strict=True)
    )


def run(scale):
    yield "## Bounds and sensitivity"
    yield from attrition(1600 * scale)
    yield from sensitivity(400 * scale)
