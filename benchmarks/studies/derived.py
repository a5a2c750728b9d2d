"""Unconditional quantile regression, and combinations of terms where the errors are corrected."""

from functools import cache, partial

import numpy as np

from benchmarks.designs import Population, many
from benchmarks.studies.harness import QUANTILES, markdown, monte_carlo, percent, replicate
from ivqte import ivate, ivqte

_DESIGNS = {
    "Normal": Population(instrument=False),
    "Skewed": Population(instrument=False, outcome="skewed"),
    "Clustered": Population(instrument=False, clustered=True),
    "Weighted": Population(instrument=False, weighted=True),
}


@cache
def _true_rif(population):
    """The slopes, with the density read off the population's own quantile function."""
    rows, step = many(population), 0.005
    columns, slopes = np.column_stack([rows.d, rows.x1, np.ones(len(rows))]), []
    for tau in QUANTILES:
        low, quantile, high = np.quantile(rows.y, [tau - step, tau, tau + step])
        moments = columns.T @ (tau - (rows.y <= quantile)) * (high - low) / (2 * step)
        slopes.append(np.linalg.solve(columns.T @ columns, moments)[:2])
    return np.transpose(slopes).ravel()


def _rif(population, n, rng):
    fit = ivqte("y ~ d + x1", population.sample(n, rng), "rif", QUANTILES, **population.sampling)
    return fit.conf_int().loc[["d", "x1"]].to_numpy().T


def _combination(keywords, rng):
    """The effect is 1 + x/2, in a panel of 12 states and 15 years, and x is counted from -2000."""
    state, year = np.divmod(np.arange(720) // 4, 15)

    def noise():
        return rng.normal(size=12)[state] + rng.normal(size=15)[year] + 2 * rng.normal(size=720)

    x, d = noise() / 2.5, 1 * (noise() > 0)
    data = {"y": d * (1 + x / 2) + noise(), "d": d, "x": x + 2000, "state": state, "year": year}
    found = ivate("y ~ d * x", data, "ols", **keywords).contrast({"d": 1, "d:x": 2001})
    return found[["conf_low", "conf_high"]].to_numpy().T


def _covered(one, count, n, truth):
    ends, _ = replicate(one, count, n)
    return percent(((ends[:, 0] <= truth) & (truth <= ends[:, 1])).mean(axis=0))


def run(scale):
    count = 1000 * scale
    rows = [
        [name, *(_covered(partial(_rif, each, n), count, n, _true_rif(each)) for n in (1000, 4000))]
        for name, each in _DESIGNS.items()
    ]
    yield f"Unconditional quantile regression: two slopes at five quantiles ({monte_carlo(count)})."
    yield markdown(["Design", "1,000 rows", "4,000 rows"], rows)
    clusters = {"cluster": ["state", "year"]}
    rows = [
        [vcov, _covered(partial(_combination, clusters | {"vcov": vcov}), count, 720, 1.5)]
        for vcov in ("auto", "analytic")
    ]
    yield f"A contrast of two terms, with 12 and 15 clusters in two ways ({monte_carlo(count)})."
    yield markdown(["`vcov`", "Coverage"], rows)
