"""The values of one coefficient that a test does not reject, found along a grid."""

from collections.abc import Callable
from itertools import groupby, pairwise
from typing import TypeAlias

import numpy as np
from scipy.special import chdtri, fdtri

from ivqte.numerics.arrays import Floats

Pieces: TypeAlias = list[tuple[float, float]]

_NEAR = np.array([0.7, 1.4, 2.0, 2.7, 4.0, 7.0])  # standard errors
_FAR = np.append(np.tan(np.arange(1, 8) * np.pi / 16), [12.0, 50.0, 1e4])  # the last is infinity
_DEEPEST = 6  # halvings, in the search for a piece between two rejected points
_NEAR_MISS = 1.5  # times the critical value; a line that comes so close is searched
_OF_THE_DISTANCE = 1e-3  # a far end is tested to this share of its distance from the best point
_SINGULAR = 1e-12  # of the largest variance, which is the floor under the others


def critical_value(level: float, count: int, degrees: float) -> float:
    """Of a sum of `count` squares, whose variances have so many `degrees` of freedom."""
    if np.isinf(degrees):
        return float(chdtri(count, 1 - level))
    return float(count * fdtri(count, degrees, level))


def whitened(moments: Floats, cov: Floats) -> Floats:
    """cov^(-1/2) moments. Their squares sum to Wald's statistic, and they move smoothly with the covariance."""
    variances, axes = np.linalg.eigh(cov)
    floor = max(_SINGULAR * variances[-1], 1e-300)
    return np.asarray(axes @ (moments @ axes / np.sqrt(np.maximum(variances, floor))))


def grid(estimate: float, error: float, ols: float, spread: float) -> Floats:
    """A strong instrument's set lies a few `error`s from the estimate. A weak one's statistic
    changes within a few `spread`s of the `ols` coefficient, and then levels off."""
    far = ols + spread * np.concatenate([-_FAR, [0.0], _FAR])
    near = estimate + error * np.concatenate([-_NEAR, [0.0], _NEAR])
    return np.union1d(far, near[(far.min() < near) & (near < far.max())])


def accepted(
    deviates: Callable[[float], Floats], points: Floats, critical: float, tolerance: float
) -> Pieces:
    """Where the `deviates`' squares sum to at most `critical`. The outer `points` stand for
    infinity, and each end is rounded outwards by at most the `tolerance`."""
    tested = {point: deviates(point) for point in points.tolist()}

    def passes(point: float) -> bool:
        if point not in tested:
            tested[point] = deviates(point)
        return bool(tested[point] @ tested[point] <= critical)

    def search(low: float, high: float, depth: int) -> None:
        """Between two rejected points, if the line that joins their deviates passes near zero."""
        start, move = tested[low], tested[high] - tested[low]
        share = -(start @ move) / (move @ move or 1.0)
        close = 0 < share < 1 and np.sum((start + share * move) ** 2) < _NEAR_MISS * critical
        middle = low + float(np.clip(share, 0.2, 0.8)) * (high - low)
        if depth and close and not passes(middle):
            search(low, middle, depth - 1)
            search(middle, high, depth - 1)

    def end(inside: float, outside: float) -> float:
        while abs(outside - inside) > max(tolerance, _OF_THE_DISTANCE * abs(inside - centre)):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if passes(middle) else (inside, middle)
        return outside

    for low, high in pairwise(points.tolist()):
        if not (passes(low) or passes(high)):
            search(low, high, _DEEPEST)
    order, pieces = sorted(tested), list[tuple[float, float]]()
    centre = min(order, key=lambda point: tested[point] @ tested[point])
    for inside, group in groupby(range(len(order)), lambda j: passes(order[j])):
        if inside:
            first, last = (places := list(group))[0], places[-1]
            low = end(order[first], order[first - 1]) if first else -np.inf
            high = end(order[last], order[last + 1]) if last + 1 < len(order) else np.inf
            low = pieces.pop()[0] if pieces and pieces[-1][1] >= low else low
            pieces.append((low, high))
    return pieces


def spelled(pieces: Pieces) -> str:
    parts = (f"[{low:,.6g}, {high:,.6g}]" for low, high in pieces)
    return " or ".join(parts).replace("[-inf", "(-inf").replace("inf]", "inf)") or "empty"
