"""The simulated design of Hsu, Lai and Lieli (2018), Section 5."""

from functools import cache

import numpy as np
import pandas as pd

from ivqte.numerics.arrays import Floats

FORMULA = "y ~ d + x1 + x2 + x3"
COVARIATES = ["x1", "x2", "x3"]
QUANTILES = np.linspace(0.1, 0.9, 100)
# So many that the truth's error is a hundredth of that of a sample of 400, the paper's largest.
_TRUTH_ROWS = 4_000_000


def _exponential(top: float, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Standard exponentials truncated at `top`."""
    return np.asarray(-np.log1p(rng.random(shape) * np.expm1(-top)))


def _population(x: Floats, rng: np.random.Generator) -> pd.DataFrame:
    """Rows with the covariates x (3 × n) and both potential outcomes.

    Y1 = 4 + X2 - 2 X3 + e1, Y0 = 3 - √(X2 + X3) e0 and D = 1{(X1 + X2) / 2 > u}, where e1, e0 and u
    are independent standard exponentials truncated at 1.
    """
    e1, e0, u = _exponential(1, (3, x.shape[1]), rng)
    y1, y0 = 4 + x[1] - 2 * x[2] + e1, 3 - np.sqrt(x[1] + x[2]) * e0
    d = (x[0] + x[1]) / 2 > u
    columns = {"y": np.where(d, y1, y0), "d": d, "y0": y0, "y1": y1}
    return pd.DataFrame({**columns, **dict(zip(COVARIATES, x, strict=True))})


def status_quo(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return _population(_exponential(2, (3, n), rng), rng)


def independent(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return _population(_exponential(1.5, (3, n), rng), rng)


def shrink(data: pd.DataFrame, rows: int | None = None) -> pd.DataFrame:
    """X* = 0.75 X, for the first `rows` rows."""
    shrunk = 0.75 * data[COVARIATES]
    shrunk.iloc[len(data) if rows is None else rows :] = np.nan
    return shrunk


@cache
def truth(*, transformed: bool, target: str) -> Floats:
    """The true effects at QUANTILES, from the potential outcomes of a very large sample."""
    rng = np.random.default_rng(0)
    if transformed:
        population = _population(0.75 * _exponential(2, (3, _TRUTH_ROWS), rng), rng)
    else:
        population = independent(_TRUTH_ROWS, rng)
    population = population[population.d] if target == "treated" else population
    return np.asarray(np.quantile(population.y1, QUANTILES) - np.quantile(population.y0, QUANTILES))


def integrated_errors(errors: Floats) -> tuple[float, float]:
    """IBias and RIMSE of replications × quantiles: integrals over [0.1, 0.9] of the absolute and
    the squared error, which is how the published figures behave."""
    length = QUANTILES[-1] - QUANTILES[0]
    return float(length * np.abs(errors).mean()), float(np.sqrt(length * np.mean(errors**2)))
