"""Least-squares cross-validation of a bandwidth, and of the smoothing across categories."""

from dataclasses import replace

import numpy as np

from ivqte.numerics.arrays import Floats, Ints, distinct_rows
from ivqte.numerics.kernel import smoother
from ivqte.numerics.kernel.shapes import Points, Shape

FACTORS = 1.5 ** np.arange(-3, 5)
MISMATCHES = (0.0, 0.03, 0.1, 0.3, 1.0)
_SAMPLE_ON_A_LINE = 20_000
_SAMPLE = 2_000


def left_out_error(fitted: smoother.Smoother, response: Floats, clusters: Ints | None) -> float:
    """The mean squared error when each row is predicted without itself, or without its repeats
    in its cluster. A row with no neighbour is predicted by the overall mean."""
    own, own_sum = fitted.mass, fitted.mass * response
    if clusters is not None:
        twins = distinct_rows(fitted.sources.place, clusters)[0]
        own, own_sum = (np.bincount(twins, values)[twins] for values in (own, own_sum))
    unit = fitted.own_weight()
    rest = 1 - unit * own
    others = fitted.fit(response[:, None])[:, 0] - unit * own_sum
    alone = np.abs(rest) < 1e-6
    guess = np.where(alone, np.average(response, weights=fitted.mass), others / (rest + alone))
    return float(np.average((response - guess) ** 2, weights=fitted.mass))


def cross_validate(
    points: Points,
    response: Floats,
    mass: Floats,
    clusters: Ints | None,
    start: Floats,
    shape: Shape,
    degree: int,
    ridge: float,
    neighbours: float,
    search: tuple[bool, bool],
) -> tuple[Floats, Shape]:
    """The best multiple of `start`, and the best factor for a mismatch, as far as `search` asks.

    A long sample is thinned, and the bandwidth scaled back at the rate n^(-1/(k + 4)).
    """
    on_a_line = len(start) <= 1 and shape.polynomial() is not None
    stride = -(-len(points) // (_SAMPLE_ON_A_LINE if on_a_line else _SAMPLE))
    if stride > 1:
        rows = np.lexsort([response, *points.cells.T, *points.values.T])[::stride]
        points, response, mass = points.take(rows), response[rows], mass[rows]
        clusters = None if clusters is None else clusters[rows]
    merged, growth = smoother.merge(points), stride ** (1 / (len(start) + 4))

    def error(factor: float, mismatch: float) -> float:
        trial = replace(shape, mismatch=mismatch)
        fitted = smoother.build(
            merged, merged, mass, start * factor * growth, trial, degree, ridge, neighbours
        )
        return float(
            f"{left_out_error(fitted, response, clusters):.9e}"
        )  # so rounding breaks no tie

    factor, mismatch = 1.0, shape.mismatch
    if search[1] and points.cells.shape[1]:
        mismatch = min(MISMATCHES, key=lambda trial: error(factor, trial))
    if search[0] and len(start):
        factor = min(FACTORS, key=lambda trial: error(trial, mismatch))
    return start * factor, replace(shape, mismatch=mismatch)
