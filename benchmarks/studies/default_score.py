"""The default score: when it is recalibrated, how it then covers, and how far a few rows move it."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.real_rows import RealRows
from benchmarks.studies.harness import markdown, monte_carlo, percent, replicate
from ivqte import ivate


def _sample(rng, p, untreated, **covariates):
    d = rng.random(len(p)) < p
    y = d + untreated + rng.normal(size=len(p))
    return pd.DataFrame({"y": y, "d": 1 * d, "p": p, **covariates})


def bounded(rng, n):
    """The covariates matter a great deal, and yet every score lies between 0.1 and 0.9."""
    x, w, b = rng.normal(size=n), rng.normal(size=n), rng.integers(0, 2, n)
    index = 2.5 * x + 2 * w * (2 * b - 1)
    return _sample(rng, 0.1 + 0.8 * expit(2 * index), 0.3 * index, x=x, w=w, b=b)


def linear(rng, n):
    x, w, b = rng.normal(size=n), rng.normal(size=n), rng.integers(0, 2, n)
    return _sample(rng, expit(0.7 * x - 0.4 * w + 0.5 * b), x + w, x=x, w=w, b=b)


def curved(rng, n):
    x, w, b = rng.uniform(-1.7, 1.7, n), rng.normal(size=n), rng.integers(0, 2, n)
    index = 0.5 - 0.6 * x**2 + 0.5 * w * (2 * b - 1)
    return _sample(rng, expit(index), index, x=x, w=w, b=b)


def varying_slopes(rng, n):
    x, w, site = rng.normal(size=n), rng.normal(size=n), rng.integers(0, 4, n)
    index = np.array([0.8, 0.3, 0, -0.7])[site] * x
    return _sample(rng, expit(index), index + w, x=x, w=w, site=site)


def classes(rng, n):
    """Classes of twenty are assigned whole, and their teacher's experience is a covariate."""
    room = np.arange(n) // 20
    d, experience = rng.integers(0, 2, n // 20)[room], rng.integers(0, 30, n // 20)[room]
    y = d + 0.5 * rng.normal(size=n // 20)[room] + rng.normal(size=n)
    return pd.DataFrame({"y": y, "d": d, "experience": experience, "room": room})


DESIGNS = {
    "A linear logit": (linear, "x + w + b"),
    "A logit with a square and a product": (curved, "x + w + b"),
    "A logit whose slope varies by site": (varying_slopes, "x + w + C(site)"),
    "Scores between 0.1 and 0.9": (bounded, "x + w + b"),
}
_ROWS = 1500


def _calibration(sample, covariates, rng):
    fit = ivate(f"y ~ d + {covariates}", sample(rng, _ROWS))
    row = fit.tidy().iloc[0]
    return [
        "recalibrated=True" in fit.call(),
        row.conf_low <= 1 <= row.conf_high,
        row.estimate,
        row.std_error,
    ]


def calibration(count):
    yield f"The default score, n = {_ROWS:,} ({monte_carlo(count)})."
    rows = []
    for name, design in DESIGNS.items():
        fires, covers, estimates, errors = replicate(partial(_calibration, *design), count, _ROWS)[
            0
        ].T
        figures = f"{estimates.mean() - 1:.3f}", f"{errors.mean() / estimates.std():.2f}"
        rows.append([name, f"{100 * fires.mean():.1f}", percent(covers.mean()), *figures])
    yield markdown(["True score", "Recalibrated, %", "Covers", "Bias", "Mean error / spread"], rows)


def _moves(design, rng):
    data, formula = design.sample(rng, False), design.formula(False)
    fewer = pd.DataFrame(data).sample(frac=0.99, random_state=rng)
    pairs = ([ivate(formula, f, propensity=p) for f in (data, fewer)] for p in ("auto", "logit"))
    return [abs(a.params.iloc[0] - b.params.iloc[0]) > a.std_errors.iloc[0] / 2 for a, b in pairs]


def stability(count):
    yield f"Dropping 1% of the rows moves the estimate by half a standard error ({count} samples each)."
    rows = []
    for name, n in {
        "k401k": 3000,
        "CPS1988": 3000,
        "CollegeDistance": 2000,
        "CreditCard": 1319,
    }.items():
        shares = replicate(partial(_moves, RealRows(name, n)), count, n)[0].mean(axis=0)
        rows.append([f"`{name}`", *(f"{100 * share:.0f}" for share in shares)])
    yield markdown(["Data", "The default, %", "A plain logit, %"], rows)


def run(scale):
    yield from calibration(400 * scale)
    yield from stability(100 * scale)
