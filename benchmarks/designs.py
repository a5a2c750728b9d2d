"""Simulated populations whose true effects can be read off their potential outcomes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

TRUTH_ROWS = 4_000_000
CLUSTER_SIZE = 10


@dataclass(frozen=True)
class Population:
    """The instrument's chance varies with X, noncompliance is two-sided, and compliers differ.

    With `instrument` off, everyone complies, which is selection on observables.
    """

    instrument: bool = True
    compliers: float = 0.6  # their share
    steepness: float = 0.8  # of the score in x1
    outcome: str = "linear"  # nonlinear, skewed, heteroskedastic, zeros, count or binary
    effect: float = 1.0  # the shift in location
    x2_effect: float = 0.5
    spread: float = 1.5  # the treated's error relative to the untreated's
    clustered: bool = False
    weighted: bool = False
    moved: bool = False  # x1 as `move` leaves it: the counterfactual population

    @property
    def formula(self):
        return "y ~ d | z + x1 + x2" if self.instrument else "y ~ d + x1 + x2"

    @property
    def sampling(self):
        """The keywords that describe how the sample was drawn."""
        return {
            **({"cluster": "school"} if self.clustered else {}),
            **({"weights": "w"} if self.weighted else {}),
        }

    def sample(self, n, rng):
        if not self.weighted:
            return self.everyone(n, rng)
        # The chance of being sampled depends on the outcome, so ignoring the weights is biased.
        pool = self.everyone(3 * n, rng)
        chance = 0.25 + 0.5 * expit(pool.y - 2 + pool.x1)
        return pool.assign(w=1 / chance)[rng.random(3 * n) < chance].head(n)

    def everyone(self, n, rng):
        school = np.arange(n) // CLUSTER_SIZE

        def normal():
            own = rng.normal(size=n)
            shared = rng.normal(size=school[-1] + 1)[school]
            return np.sqrt(0.7) * own + np.sqrt(0.3) * shared if self.clustered else own

        x1, x2 = rng.normal(size=n), rng.integers(2, size=n)
        x1 = move(pd.DataFrame({"x1": x1})).x1.to_numpy() if self.moved else x1
        score = expit(0.2 + self.steepness * x1 - 0.5 * x2)
        z = ndtr(normal()) < score
        share = self.compliers * (1 + 0.2 * np.tanh(x1)) if self.instrument else np.ones(n)
        taste = rng.random(n)
        complier = taste < share
        always = taste > 1 - (1 - share) * (0.3 + 0.2 * x2)
        d = np.where(complier, z, always)
        kind = np.where(complier, 0.0, np.where(always, 1.0, -0.7))
        y0, y1 = (self._potential(arm, x1, x2, kind, normal(), rng) for arm in (0, 1))
        columns = {"y": np.where(d, y1, y0), "d": d * 1, "z": z * 1, "x1": x1, "x2": x2}
        hidden = {"y0": y0, "y1": y1, "complier": complier, "score": score}
        return pd.DataFrame({**columns, "school": school, **hidden})

    def _potential(self, arm, x1, x2, kind, error, rng):
        centre = 1 + x1 + self.x2_effect * x2 + kind + self.effect * arm
        error = error * (self.spread if arm else 1)
        if self.outcome == "nonlinear":
            return centre + 0.4 * x1**2 + (1 + 0.5 * arm) * x2 * np.sin(2 * x1) + error
        if self.outcome == "heteroskedastic":
            return centre + error * np.exp(0.4 * x1)
        latent = centre + error
        if self.outcome == "skewed":
            return np.exp(0.4 * latent)
        if self.outcome == "zeros":
            return np.maximum(latent - 0.3, 0)
        if self.outcome == "count":
            return rng.poisson(np.exp(0.3 * latent)).astype(float)
        return 1.0 * (latent > 1.5) if self.outcome == "binary" else latent


def move(data):
    return data.assign(x1=0.3 + 0.8 * data.x1)


def many(population):
    """A population so large that its moments are the truth."""
    return population.everyone(TRUTH_ROWS, np.random.default_rng(20_020_101))


def contrast(y0, y1, quantiles):
    if quantiles is None:
        return np.array([np.mean(y1) - np.mean(y0)])
    low, high = (np.quantile(y, quantiles, method="inverted_cdf") for y in (y0, y1))
    return high - low


@cache
def true_effect(population, quantiles=None, target="all"):
    """The effect on the compliers' mean or quantiles."""
    rows = many(population).query("complier")
    rows = rows if target == "all" else rows[rows.d == (target == "treated")]
    return contrast(rows.y0, rows.y1, quantiles)
