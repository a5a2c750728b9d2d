"""The smoothed equations of instrumental-variable quantile regression (Kaplan and Sun 2017).

They are Σ weight × instrument × (τ - G(residual / h)) = 0, where G falls in a line from 1 at -1 to
0 at 1. Given the endogenous coefficients, the others minimise a convex loss. So Newton's method
works on the few endogenous ones alone, and what it cannot solve is searched for along a line.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.linalg import NEGLIGIBLE
from ivqte.numerics.newton import ARMIJO

_SOLVED = 1e-10  # in equations whose instruments have unit variance
_MOST_INNER, _MOST_OUTER, _MOST_HALVINGS, _MOST_BISECTIONS = 200, 25, 6, 50
_RIDGE = 1e-6  # of the density, which keeps a step finite when a term has no row in the window
_LONGEST_STEP = 20  # windows; the Jacobian says nothing of the rows that are farther away


@dataclass(frozen=True)
class Point:
    coefficients: Floats
    residual: Floats
    moments: Floats
    jacobian: Floats  # of minus the moments
    solved: bool = False  # whether every equation that was to be solved is


def rank_scores(residual: Floats, tau: float, width: float) -> Floats:
    """τ - G(residual / h)."""
    out = residual * (0.5 / width)
    np.clip(out, -0.5, 0.5, out=out)
    out += tau - 0.5
    return out


@dataclass(frozen=True)
class Equations:
    """Both matrices are terms × rows, orthonormal, and share their first `exogenous` terms."""

    regressors: Floats
    excluded: Floats  # the rest of the instruments
    outcome: Floats
    weights: Floats  # they sum to one

    @cached_property
    def exogenous(self) -> int:
        return len(self.regressors) - len(self.excluded)

    def take(self, rows: Ints | slice) -> "Equations":
        regressors, excluded = self.regressors[:, rows].copy(), self.excluded[:, rows].copy()
        weights = self.weights[rows] / self.weights[rows].sum()
        return Equations(regressors, excluded, self.outcome[rows].copy(), weights)

    def residual(self, coefficients: Floats, rows: slice = slice(None)) -> Floats:
        return np.asarray(self.outcome[rows] - coefficients @ self.regressors[:, rows])

    def instruments(self, rows: Ints | slice) -> Floats:
        return np.vstack([self.regressors[: self.exogenous, rows], self.excluded[:, rows]])

    def jacobian(self, rows: Ints, densities: Floats | float) -> Floats:
        near = self.regressors.take(rows, axis=1)
        weighted = near * (self.weights[rows] * densities)
        instruments = np.vstack([near[: self.exogenous], self.excluded.take(rows, axis=1)])
        return np.asarray(instruments @ weighted.T)

    def at(self, coefficients: Floats, tau: float, width: float) -> Point:
        residual = self.residual(coefficients)
        scores = rank_scores(residual, tau, width)
        scores *= self.weights
        moments = np.append(self.regressors[: self.exogenous] @ scores, self.excluded @ scores)
        near = np.flatnonzero(np.abs(residual) < width)
        return Point(coefficients, residual, moments, self.jacobian(near, 0.5 / width))

    def _gain(self, old: Point, new: Point, tau: float, width: float) -> float:
        """The fall in the convex loss, row by row so that outliers do not round it away."""
        before, after = (np.clip(p.residual, -width, width) for p in (old, new))
        move = (new.coefficients - old.coefficients) @ self.regressors
        bend = (before - after) * (old.residual - (before + after) / 2) + after * move
        return float(self.weights @ ((tau - 0.5) * move + bend / (2 * width)))

    def _concentrated(self, start: Floats, tau: float, width: float) -> Point:
        """With the exogenous coefficients at their optimum, by Levenberg and Marquardt's steps."""
        free, point, damping = slice(self.exogenous), self.at(start, tau, width), _RIDGE
        least = np.inf
        for _ in range(_MOST_INNER):
            least = min(least, size := np.abs(point.moments[free]).max())
            if size < _SOLVED:
                break
            hessian = point.jacobian[free, free]
            ridge = damping * max(hessian[0, 0], 0.01 / width) * np.eye(len(hessian))
            trial = point.coefficients.copy()
            trial[free] += np.linalg.solve(hessian + ridge, point.moments[free])
            new = self.at(trial, tau, width)
            is_nearer = np.abs(new.moments[free]).max() < least / 2
            if is_nearer or self._gain(point, new, tau, width) > 0:
                point, damping = new, max(damping / 10, 1e-10)
            else:
                damping = max(10 * damping, 1e-3)
        return replace(point, solved=bool(np.abs(point.moments[free]).max() < _SOLVED))

    def _following(self, point: Point, change: Floats) -> Floats:
        """The coefficients once the last few have changed, and the others with them to first order."""
        free, out = slice(len(point.coefficients) - len(change)), point.coefficients.copy()
        matrix = point.jacobian[free, free] + _RIDGE * point.jacobian[0, 0] * np.eye(free.stop)
        out[free.stop :] += change
        if point.jacobian[0, 0] > 0:
            out[free] -= np.linalg.solve(matrix, point.jacobian[free, free.stop :] @ change)
        return out

    def root(self, start: Floats, tau: float, width: float, *, fixed: int = 0) -> Point:
        """The nearest solution, with the last `fixed` coefficients fixed and their equations unmet."""
        point, free = self._concentrated(start, tau, width), slice(len(start) - fixed)
        for _ in range(_MOST_OUTER):
            if (size := np.linalg.norm(point.moments[free])) < 10 * _SOLVED * len(start):
                return replace(point, solved=True)
            step = np.zeros(len(start))
            jacobian = point.jacobian[free, free]
            step[free] = np.linalg.lstsq(jacobian, point.moments[free], NEGLIGIBLE)[0]
            step *= min(1.0, _LONGEST_STEP * width / (np.abs(step).max() or 1.0))
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = self._concentrated(point.coefficients + length * step, tau, width)
                if np.linalg.norm(trial.moments[free]) < (1 - ARMIJO * length) * size:
                    point = trial
                    break
            else:
                break
        return replace(point, solved=False)

    def profile(self, point: Point, changes: Floats, tau: float, width: float) -> list[Point]:
        """All but the last equation solved, at each change in turn of the last coefficient."""
        points, origin = [point], point.coefficients[-1]
        for change in changes:
            last = points[-1]
            start = self._following(last, np.array([origin + change - last.coefficients[-1]]))
            points.append(self.root(start, tau, width, fixed=1))
        return points[1:]

    def between(self, low: Point, high: Point, tau: float, width: float) -> Point | None:
        """By bisection, a solution between two points of the profile, if the last moment changes sign."""
        if not straddle(low, high):
            return None
        for _ in range(_MOST_BISECTIONS):
            middle = self.root((low.coefficients + high.coefficients) / 2, tau, width, fixed=1)
            if middle.moments[-1] * low.moments[-1] > 0:
                low = middle
            else:
                high = middle
            if (gap := abs(high.coefficients[-1] - low.coefficients[-1])) < width / 4:
                if (point := self.root(middle.coefficients, tau, width)).solved:
                    return point
                if gap < 1e-9 * width:  # the moment jumps across zero
                    break
        return None


def straddle(near: Point, far: Point) -> bool:
    return bool(near.moments[-1] * far.moments[-1] < 0)
