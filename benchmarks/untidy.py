"""Simulated designs that were drawn to break a default. In each the effect is one for everybody."""

import numpy as np
import pandas as pd
from scipy.special import expit


def _frame(rng, chance, base, **covariates):
    d = rng.random(len(chance)) < chance
    return pd.DataFrame({"y": d + base + rng.normal(size=len(d)), "d": d * 1, **covariates})


def _named(columns):
    return {f"x{j}": column for j, column in enumerate(columns)}


def plain(rng, n=2000):
    """A plain logit is right."""
    x = rng.normal(size=(3, n))
    x[2] = x[2] > 0
    return _frame(rng, expit(0.4 * x.sum(axis=0)), x.sum(axis=0), **_named(x))


def life_cycle(rng, n=1000):
    """Treatment and the outcome both peak in middle age."""
    age, region = rng.integers(20, 66, n), rng.integers(2, size=n)
    peak = -(((age - 45) / 13) ** 2)
    return _frame(rng, expit(0.5 + 0.5 * peak), peak + region, age=age, region=region)


def opposed(rng, n=1000):
    """A covariate draws one group in and keeps the other out."""
    x, group = rng.normal(size=n), rng.integers(2, size=n)
    return _frame(rng, expit(x * (group - 0.5)), x * group, x=x, group=group)


def floored(rng, n=2000):
    """The chance never leaves 0.15 to 0.85, along an index that no one covariate shows."""
    x = rng.normal(size=(6, n))
    index = x.sum(axis=0) / np.sqrt(6)
    return _frame(rng, 0.15 + 0.7 * expit(3 * index), 2 * index, **_named(x))


def zero_earnings(rng, n=2000):
    """Having no earnings matters more than their amount."""
    earnings = rng.lognormal(size=n) * (rng.random(n) < 0.7)
    idle = earnings == 0
    return _frame(rng, expit(-0.8 + 1.2 * idle), np.log1p(earnings) - idle, earnings=earnings)


def entitlement(rng, n=3000):
    """Treatment and the outcome both jump at age 65."""
    age, x = rng.integers(40, 80, n), rng.normal(size=n)
    return _frame(
        rng, expit(1.2 * (age >= 65) + 0.3 * x - 0.5), 1.5 * (age >= 65) + x, age=age, x=x
    )


def two_thresholds(rng, n=2000):
    """They jump for those who pass one threshold and fall short of another."""
    x = rng.normal(size=(2, n))
    both = (x[0] > 0.3) & (x[1] < 0)
    return _frame(rng, expit(1.5 * both - 0.3), 2 * both + x[1] / 2, **_named(x))


def site_numbers(rng, n=2000):
    """Sites differ in no order, and their number is typed as a quantity."""
    site, x = rng.integers(16, size=n), rng.normal(size=n)
    level = np.sin(np.arange(16.0) ** 2)[site]
    return _frame(rng, expit(0.7 * level), 0.3 * level + x, site=site, x=x)


def wide(rng, n=600):
    """Eight continuous covariates, and an outcome that bends in two of them."""
    x = rng.normal(size=(8, n))
    base = x[:4].sum(axis=0) / 2 + 0.4 * x[0] ** 2 + 0.5 * x[0] * x[1]
    return _frame(rng, expit(0.4 * x[:3].sum(axis=0)), base, **_named(x))


def rare_cells(rng, n=400):
    """Six dummies, so that most cells lack one arm."""
    x = (rng.random((6, n)) < 0.35) * 1
    return _frame(rng, expit(x[0] - 0.5), x.sum(axis=0) / 2, **_named(x))


def shifted(data):
    return data.assign(x0=data.x0 + 0.4)


def switched_on(data):
    return data.assign(x0=1)
