"""Outcomes with ties. Each design turns a latent outcome into one that is rounded or piled up."""

from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri
from scipy.stats import poisson


@cache
def births():
    """Cattaneo's (2010) birth weights in grams, as statsmodels ships them."""
    return pd.read_csv(files("statsmodels") / "treatment/tests/results/cataneo2.csv")


def _birth_weight(latent, treated):
    own = np.sort(births().bweight.to_numpy())
    return own[np.minimum(ndtr(latent - 0.4 * treated) * len(own), len(own) - 1).astype(int)]


def _earnings(latent, treated):
    """A quarter of the untreated earn nothing, and the others report whole thousands."""
    works = latent + 0.15 * treated > -0.6745
    return works * np.ceil(np.exp(2.6 + 0.6 * latent + 0.2 * treated))


OUTCOMES = {
    "Whole-number scores": lambda latent, treated: np.round(50 + 7 * latent + 2.6 * treated),
    "Counts": lambda latent, treated: poisson.ppf(ndtr(latent), 2.5 + 0.9 * treated),
    "Earnings, a quarter at zero": _earnings,
    "A top code": lambda latent, treated: np.minimum(latent + 0.3 * treated, 1.0),
    "Birth weights": _birth_weight,
}


def sample(rng, outcome, n, instrument):
    """The covariate is binary and moves the offer alone, so conditional and unconditional effects
    are the same. Those who do not comply have other outcomes."""
    x = rng.integers(2, size=n)
    z = rng.random(n) < expit(0.8 * x - 0.4)
    kind = rng.choice([0, 1, -1], n, p=[0.7, 0.1, 0.2]) * instrument
    d = np.where(kind == 0, z, kind > 0) * 1
    y = OUTCOMES[outcome](rng.normal(size=n) + 0.5 * kind, d)
    return pd.DataFrame({"y": y, "d": d, "z": z * 1, "x": x})


@cache
def population(outcome):
    """Both potential outcomes on a fine grid of the latent one."""
    latent = ndtri((np.arange(200_000) + 0.5) / 200_000)
    return pd.concat(pd.DataFrame({"y": OUTCOMES[outcome](latent, d), "d": d}) for d in (0, 1))
