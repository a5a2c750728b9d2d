"""Solve one quantile's equations: choose the bandwidth, find a solution, and look for others."""

from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise

import numpy as np
from scipy.special import ndtri

from ivqte.numerics.arrays import Floats
from ivqte.numerics.distribution import density_at_quantile, weighted_quantile
from ivqte.numerics.linalg import NEGLIGIBLE
from ivqte.numerics.smoothed import Equations, Point, straddle

_MOST_TERMS = 8  # past which more terms do not widen the window
_OF_THE_TAIL = 0.6  # the most that half a window may hold of the rows beyond the quantile
_MOST_ROWS = 0.9  # the most that any window holds, so that outliers never set its width
_SLIVER = 1e-3  # of the usual window, which is all that is left of it on a mass point
_NARROWING = 3.0  # the ratio of one window to the next, on the way down to the one that is wanted
_UNCHANGED = 0.95  # a window that keeps this much of its width has stopped narrowing
_MOST_NARROWINGS = 30
_APART = 3.0  # standard errors; a nearer solution is no rival
_SAMPLED_ROWS, _SEARCHED_ROWS = 2000, 20_000  # are enough for the window's floor, and for a rival
RARE_TERM = 1e-8  # least squares on the rows near a fit leaves a direction with less of them alone


@dataclass(frozen=True)
class Window:
    """The bandwidth is counted in rows, so it follows the density however long the tails."""

    half: float  # the share of the rows on each side of the fit
    least: float  # all that is left of its width on a mass point

    @staticmethod
    def of(equations: Equations, tau: float, rows: float) -> "Window":
        """The share is Hall and Sheather's (1988), (1.5 z² φ(q)² / (2q² + 1) / n)^(1/3) for the
        normal quantile q and z = 1.96. It grows with the cube root of the number of terms, as
        Kaplan and Sun's best bandwidth does.

        The floor is a sliver of the distance from this quantile to the nearest tenth of the other
        values, so no outlier moves it.
        """
        some = equations.take(slice(None, None, max(1, len(equations.outcome) // _SAMPLED_ROWS)))
        slopes = np.linalg.lstsq(some.regressors.T, some.outcome, NEGLIGIBLE)[0]
        grains, zero = [], NEGLIGIBLE * np.median(np.abs(some.outcome))
        for values in (some.outcome, some.residual(slopes)):
            distance = np.abs(values - weighted_quantile(values, some.weights, tau))
            if np.any(distance > zero):
                grains.append(np.quantile(distance[distance > zero], 0.1))
        shape = 1.5 * (1.96 * density_at_quantile(tau)) ** 2 / (2 * ndtri(tau) ** 2 + 1)
        half = (shape * min(len(slopes), _MOST_TERMS) / rows) ** (1 / 3)
        half = float(min(half, _OF_THE_TAIL * min(tau, 1 - tau)))
        return Window(half, float(_SLIVER * half * min(grains, default=np.ptp(equations.outcome))))

    def width(self, residual: Floats, weights: Floats, times: float = 1.0) -> float:
        """The distance from the fit that holds so many `times` the share."""
        share = min(2 * times * self.half, _MOST_ROWS)
        return max(float(weighted_quantile(np.abs(residual), weights, share)), self.least)

    def is_collapsed(self, width: float) -> bool:
        """Whether tied rows fill it, which makes them all of the estimated density."""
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
    narrowings = int(np.log(0.5 / window.half) / np.log(_NARROWING))
    wider = list(_NARROWING ** np.arange(narrowings, 0, -1))

    def is_on_mass(point: Point, width: float) -> bool:
        usual = partial(window.width, point.residual, equations.weights)
        return window.is_collapsed(width) and window.is_collapsed(usual())

    for guess in (start.copy(), np.zeros(len(start))):  # outliers can put 2SLS anywhere
        guess[0] += weighted_quantile(equations.residual(guess), equations.weights, tau)
        point, width = _narrowed(equations, guess, tau, window, given, wider)
        if point.solved:
            break
    if not (point.solved or is_on_mass(point, width)):
        point = _searched(equations, point, tau, width)
        if point.solved and not given:
            again = _narrowed(equations, point.coefficients, tau, window, None, [])
            point, width = again if again[0].solved else (point, width)
    if is_on_mass(point, width):
        # The fit is put through the tied rows, which the sliver of a window leaves it just beside.
        tied = np.abs(point.residual) < width
        move = np.linalg.lstsq(equations.regressors[:, tied].T, point.residual[tied], RARE_TERM)[0]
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
        if step > len(wider) and (window.is_collapsed(usual) or width > _UNCHANGED * last):
            break
    while given and width > given:
        point = equations.root(point.coefficients, tau, width := max(width / _NARROWING, given))
    return point, width


def _flat(equations: Equations, tau: float, window: Window) -> Root | None:
    """The constant fit through a mass point, if the rows on it can balance every equation."""
    start, weights = np.zeros(len(equations.regressors)), equations.weights
    start[0] = weighted_quantile(equations.outcome, weights, tau)
    if weights @ (equations.outcome == start[0]) < 2 * window.half:
        return None
    solved = equations.root(start, tau, window.least).solved
    return Root(start, window.least, True) if solved else None


def _changes(equations: Equations, least: float, count: int) -> Floats:
    """Moves of the treatment's coefficient, up to one that spans nearly all the outcomes."""
    low, high = weighted_quantile(equations.outcome, equations.weights, [0.01, 0.99])
    return np.geomspace(least, max(high - low, 4 * least), count)


def _searched(equations: Equations, point: Point, tau: float, width: float) -> Point:
    """The nearest solution along the treatment's coefficient, or else the nearest miss."""
    changes = _changes(equations, width / 2, count=12)
    point = equations.root(point.coefficients, tau, width, fixed=1)
    sides = [[point, *equations.profile(point, sign * changes, tau, width)] for sign in (-1, 1)]
    for near, far in chain(*zip(*map(pairwise, sides), strict=True)):
        if root := equations.between(near, far, tau, width):
            return root
    best = min((*sides[0], *sides[1]), key=lambda miss: np.linalg.norm(miss.moments).round(9))
    return equations.root(best.coefficients, tau, width)


def rival(equations: Equations, root: Root, tau: float, error: float) -> Floats | None:
    """Another solution, several standard errors away. `error` is that of the last coefficient.

    The last moment must keep one sign on each side. A long sample is searched on some of its rows,
    and a change of sign there is confirmed on all.
    """
    step = -(-len(equations.outcome) // _SEARCHED_ROWS)
    some = equations.take(slice(None, None, step)) if step > 1 else equations
    changes, width = _changes(some, _APART * error * step**0.5, count=5), root.width
    centre = some.at(root.coefficients, tau, width)
    for sign in (-1, 1):
        # A wider window is easier to solve far away, and has the same sign unless the moment is near zero.
        side, last = [], centre
        for change in sign * changes:
            gap = np.array([root.coefficients[-1] + change - last.coefficients[-1]])
            side += some.profile(last, gap, tau, max(width, abs(change) / 8))
            last = side[-1]
        for pair in pairwise(side):
            if straddle(*pair):
                near, far = (equations.root(end.coefficients, tau, width, fixed=1) for end in pair)
                if second := equations.between(near, far, tau, width):
                    return second.coefficients
    return None
