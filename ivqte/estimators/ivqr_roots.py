"""Solve one quantile's equations: choose the bandwidth, find a solution, and look for others."""

from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
from scipy.special import ndtri

from ivqte.numerics.arrays import Floats, order_statistic
from ivqte.numerics.distribution import normal_density, weighted_distribution
from ivqte.numerics.smoothed import Equations, Point

_MOST_TERMS = 8  # past which more terms do not widen the window
_OF_THE_TAIL = 0.6  # the most that half a window may hold of the rows beyond the quantile
_SEARCHED_ROWS = 20_000
_SLIVER = 1e-3  # of the usual window, which is all that is left of it on a mass point
_MOST_NARROWINGS = 30
_APART = 3.0  # standard errors


def quantile_of(values: Floats, weights: Floats, share: float) -> float:
    if weights.min() == weights.max():
        return order_statistic(values, max(0, int(np.ceil(share * len(values) - 1e-9)) - 1))
    return float(weighted_distribution(values, weights).quantile(np.array(share)))


def half_share(tau: float, rows: float, terms: int) -> float:
    """Of the rows, on each side of the plane: Hall and Sheather's (1988) share, which grows with
    the cube root of the number of terms as Kaplan and Sun's best bandwidth does."""
    shape = 1.5 * (1.96 * normal_density(tau)) ** 2 / (2 * ndtri(tau) ** 2 + 1)
    return float(
        min((shape * min(terms, _MOST_TERMS) / rows) ** (1 / 3), _OF_THE_TAIL * min(tau, 1 - tau))
    )


def window(residual: Floats, weights: Floats, half: float) -> tuple[float, bool]:
    """The distance from the plane that holds twice that share, and whether it collapsed on a mass
    point. Counted in rows, it follows the density at this quantile, however long the tails."""
    distance = np.abs(residual)
    width = quantile_of(distance, weights, min(2 * half, 0.9))
    if width > 2 * _SLIVER * half * (mean := float(weights @ distance)):
        return width, False
    spread = quantile_of(distance, weights, 0.95)
    spread = min(spread, mean) if spread > _SLIVER * quantile_of(distance, weights, 0.995) else mean
    least = float(_SLIVER * half * spread or 1.0)
    return max(width, least), width <= 2 * least


@dataclass(frozen=True)
class Root:
    coefficients: Floats
    width: float
    solved: bool


def solve(
    equations: Equations, start: Floats, tau: float, half: float, given: float | None
) -> Root:
    """From a wide window, whose solution is near 2SLS's and unique, down to the one that is wanted.
    Every quantile starts alike, so none depends on which others were asked for."""
    if not given and (flat := _flat(equations, tau, half)):
        return flat
    weights, start = equations.weights, start.copy()
    residual = equations.residual(start)
    start[0] += (shift := quantile_of(residual, weights, tau))
    residual -= shift
    wider = list(half * 3.0 ** np.arange(int(np.log(0.5 / half) / np.log(3)), 0, -1))
    width = np.inf
    for step, own in enumerate(wider + [half] * _MOST_NARROWINGS):
        last, (usual, collapsed) = width, window(residual, weights, own)
        point = equations.root(start, tau, width := max(usual, given or 0.0))
        start, residual = point.coefficients, point.residual
        # A window that goes on shrinking is closing in on a mass point.
        if step > len(wider) and (collapsed or width > 0.95 * last):
            break
    while given and width > given:
        point = equations.root(point.coefficients, tau, width := max(width / 3, given))
    if collapsed and width <= 2 * usual:
        on = np.abs(point.residual) < width
        move = np.linalg.lstsq(equations.regressors[:, on].T, point.residual[on], 1e-8)[0]
        return Root(point.coefficients + move, width, True)
    if not point.solved:
        point = _searched(equations, point, tau, width)
    return Root(point.coefficients, width, point.solved)


def _flat(equations: Equations, tau: float, half: float) -> Root | None:
    """The level plane through a mass point, if the rows on it can balance every equation."""
    start, weights = np.zeros(len(equations.regressors)), equations.weights
    start[0] = quantile_of(equations.outcome, weights, tau)
    if weights @ (equations.outcome == start[0]) < 2 * half:
        return None
    distance = np.abs(equations.outcome - start[0])
    width = min(window(distance, weights, half)[0], _SLIVER * distance[distance > 0].min())
    return Root(start, width, True) if equations.root(start, tau, width).solved else None


def _changes(equations: Equations, least: float, count: int) -> Floats:
    """Moves of the treatment's coefficient, up to one that spans nearly all the outcomes."""
    low, high = (quantile_of(equations.outcome, equations.weights, share) for share in (0.01, 0.99))
    return np.geomspace(least, max(high - low, 4 * least), count)


def _searched(equations: Equations, point: Point, tau: float, width: float) -> Point:
    """The nearest solution along the treatment's coefficient, or else the nearest miss."""
    changes = _changes(equations, width / 2, 12)
    point = equations.root(point.coefficients, tau, width, 1)
    sides = [[point, *equations.profile(point, sign * changes, tau, width)] for sign in (-1, 1)]
    for near, far in chain(*zip(*map(pairwise, sides), strict=True)):
        if _straddle(near, far) and (found := equations.between(near, far, tau, width)).solved:
            return found
    best = min((*sides[0], *sides[1]), key=lambda each: np.linalg.norm(each.moments).round(9))
    return equations.root(best.coefficients, tau, width)


def rival(equations: Equations, root: Root, tau: float, error: float) -> Floats | None:
    """Another solution, several standard errors away. `error` is that of the last coefficient.

    The last moment must keep one sign on each side. A long sample is searched on some of its rows,
    and a change of sign there is confirmed on all.
    """
    step = -(-len(equations.outcome) // _SEARCHED_ROWS)
    some = equations.take(slice(None, None, step)) if step > 1 else equations
    changes, width = _changes(some, _APART * error * step**0.5, 5), root.width
    centre = some.at(root.coefficients, tau, width)
    for sign in (-1, 1):
        # A wider window is easier to solve far away, and has the same sign unless that is in doubt.
        side, last = [], centre
        for change in sign * changes:
            gap = np.array([root.coefficients[-1] + change - last.coefficients[-1]])
            side += some.profile(last, gap, tau, max(width, abs(change) / 8))
            last = side[-1]
        for pair in pairwise(side):
            if _straddle(*pair):
                near, far = (equations.root(each.coefficients, tau, width, 1) for each in pair)
                if (
                    _straddle(near, far)
                    and (found := equations.between(near, far, tau, width)).solved
                ):
                    return found.coefficients
    return None


def _straddle(near: Point, far: Point) -> bool:
    return bool(near.moments[-1] * far.moments[-1] < 0)
