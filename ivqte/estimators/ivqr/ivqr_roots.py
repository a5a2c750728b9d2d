"""Solve one quantile's equations: choose the bandwidth, find a solution, and look for others."""

from dataclasses import dataclass
from functools import partial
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


@dataclass(frozen=True)
class Window:
    half: float  # the share of the rows on each side
    least: float  # all that is left of it on a mass point

    @staticmethod
    def of(equations: Equations, tau: float, rows: float) -> "Window":
        """The floor is a sliver of the distance from this quantile to the nearest tenth of the
        other values, so no outlier moves it."""
        some = equations.take(slice(None, None, max(1, len(equations.outcome) // 2000)))
        slopes = np.linalg.lstsq(some.regressors.T, some.outcome, 1e-10)[0]
        grains, zero = [], 1e-10 * np.median(np.abs(some.outcome))
        for values in (some.outcome, some.residual(slopes)):
            distance = np.abs(values - quantile_of(values, some.weights, tau))
            grains += [np.quantile(own, 0.1)] if len(own := distance[distance > zero]) else []
        half = half_share(tau, rows, len(slopes))
        return Window(half, float(_SLIVER * half * min(grains, default=np.ptp(equations.outcome))))

    def width(self, residual: Floats, weights: Floats, times: float = 1.0) -> float:
        """The distance from the plane that holds the share. Counted in rows, it follows the density
        at this quantile, however long the tails."""
        return max(
            quantile_of(np.abs(residual), weights, min(2 * times * self.half, 0.9)), self.least
        )

    def is_collapsed(self, width: float) -> bool:
        return width <= 2 * self.least


@dataclass(frozen=True)
class Root:
    coefficients: Floats
    width: float
    solved: bool


def solve(
    equations: Equations, start: Floats, tau: float, window: Window, given: float | None
) -> Root:
    """From a wide window, whose solution is near 2SLS's and unique, down to the one that is wanted.
    Every quantile starts alike, so none depends on which others were asked for."""
    if window.is_collapsed(given or 0.0) and (flat := _flat(equations, tau, window)):
        return flat
    wider = list(3.0 ** np.arange(int(np.log(0.5 / window.half) / np.log(3)), 0, -1))

    def is_on_mass(point: Point, width: float) -> bool:
        usual = partial(window.width, point.residual, equations.weights)
        return window.is_collapsed(width) and window.is_collapsed(usual())

    for own in (start.copy(), np.zeros(len(start))):  # outliers can put 2SLS anywhere
        own[0] += quantile_of(equations.residual(own), equations.weights, tau)
        point, width = _narrowed(equations, own, tau, window, given, wider)
        if point.solved:
            break
    if not (point.solved or is_on_mass(point, width)):
        point = _searched(equations, point, tau, width)
        if point.solved and not given:
            again = _narrowed(equations, point.coefficients, tau, window, None, [])
            point, width = again if again[0].solved else (point, width)
    if is_on_mass(point, width):
        on = np.abs(point.residual) < width
        move = np.linalg.lstsq(equations.regressors[:, on].T, point.residual[on], 1e-8)[0]
        return Root(point.coefficients + move, width, True)
    return Root(point.coefficients, width, point.solved)


def _narrowed(
    equations: Equations,
    start: Floats,
    tau: float,
    window: Window,
    given: float | None,
    wider: list[float],
) -> tuple[Point, float]:
    """Solve at some `wider` multiples of the window, then at the window until it stays as it is."""
    residual, width = equations.residual(start), np.inf
    for step, times in enumerate(wider + [1.0] * _MOST_NARROWINGS):
        last, usual = width, window.width(residual, equations.weights, times)
        point = equations.root(start, tau, width := max(usual, given or 0.0))
        start, residual = point.coefficients, point.residual
        if step > len(wider) and (window.is_collapsed(usual) or width > 0.95 * last):
            break
    while given and width > given:
        point = equations.root(point.coefficients, tau, width := max(width / 3, given))
    return point, width


def _flat(equations: Equations, tau: float, window: Window) -> Root | None:
    """The level plane through a mass point, if the rows on it can balance every equation."""
    start, weights = np.zeros(len(equations.regressors)), equations.weights
    start[0] = quantile_of(equations.outcome, weights, tau)
    if weights @ (equations.outcome == start[0]) < 2 * window.half:
        return None
    solved = equations.root(start, tau, window.least).solved
    return Root(start, window.least, True) if solved else None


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
