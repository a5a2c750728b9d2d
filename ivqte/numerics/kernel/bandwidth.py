"""Least-squares cross-validation of a bandwidth, and of the smoothing across categories."""

from dataclasses import replace

import numpy as np

from ivqte.numerics.arrays import Floats, Ints, distinct_rows
from ivqte.numerics.kernel.shapes import Shape
from ivqte.numerics.kernel.smoother import Plan, Smoother, merge

# The grids: from 0.3 to 5 times the rule's bandwidth, and from exact cells to pooled ones.
FACTORS = 1.5 ** np.arange(-3, 5)
MISMATCHES = (0.0, 0.03, 0.1, 0.3, 1.0)
# The most rows that are used. Sums along one coordinate take linear time, and others quadratic.
_SAMPLE_ON_A_LINE = 20_000
_SAMPLE = 2_000


def left_out_error(fitted: Smoother, response: Floats, clusters: Ints | None) -> float:
    """The mean squared error when each row is predicted without itself, or without its repeats
    in its cluster: by (fit - L_ii y_i) / (1 - L_ii). A row with no neighbour is predicted by the
    overall mean."""
    mass, total = fitted.mass, fitted.mass * response
    if clusters is not None:
        twins = distinct_rows(fitted.sources.place, clusters)[0]
        mass, total = (np.bincount(twins, values)[twins] for values in (mass, total))
    diagonal = fitted.diagonal()
    rest = 1 - diagonal * mass
    others = fitted.fit(response[:, None])[:, 0] - diagonal * total
    alone = np.abs(rest) < 1e-6
    guess = np.where(alone, np.average(response, weights=fitted.mass), others / (rest + alone))
    return float(np.average((response - guess) ** 2, weights=fitted.mass))


def cross_validate(
    plan: Plan, response: Floats, clusters: Ints | None, *, bandwidth: bool, mismatch: bool
) -> Plan:
    """The plan with the best factor for a `mismatch`, and then the best multiple of its `bandwidth`,
    as far as those flags ask.

    A long sample is thinned, and the bandwidth scaled back at the rate n^(-1/(k + 4)).
    """
    sample, dimensions = plan, len(plan.bandwidth)
    on_a_line = dimensions <= 1 and plan.shape.polynomial() is not None
    stride = -(-len(response) // (_SAMPLE_ON_A_LINE if on_a_line else _SAMPLE))
    if stride > 1:
        points = plan.sources.points.take(plan.sources.place)
        rows = np.lexsort([response, *points.cells.T, *points.values.T])[::stride]
        sample = replace(plan, sources=merge(points.take(rows)), mass=plan.mass[rows])
        response, clusters = response[rows], None if clusters is None else clusters[rows]

    def error(factor: float, shape: Shape) -> float:
        widths = plan.bandwidth * factor * stride ** (1 / (dimensions + 4))
        fitted = replace(sample, bandwidth=widths, shape=shape).to(None)
        # Only ten digits count, so that rounding breaks no tie.
        return float(f"{left_out_error(fitted, response, clusters):.9e}")

    factor, shape = 1.0, plan.shape
    if mismatch and plan.sources.points.cells.shape[1]:
        shape = min((replace(shape, mismatch=m) for m in MISMATCHES), key=lambda s: error(1.0, s))
    if bandwidth and dimensions:
        factor = min(FACTORS, key=lambda trial: error(trial, shape))
    return replace(plan, bandwidth=plan.bandwidth * factor, shape=shape)
