"""The smoothed equations of instrumental-variable quantile regression (Kaplan and Sun 2017).

They are Σ weight × instrument × (τ - G(residual / h)) = 0, where G falls in a line from 1 at -1 to
0 at 1. Given the endogenous coefficients, the others minimise a convex loss. So Newton's method
works on the few endogenous ones alone, and what it cannot solve is searched for along a line.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivqte.numerics.arrays import Floats, Ints

_SOLVED = 1e-10  # in equations whose instruments have unit variance
_MOST_INNER, _MOST_OUTER, _MOST_HALVINGS = 200, 25, 6


@dataclass(frozen=True)
class Point:
    coefficients: Floats
    residual: Floats
    moments: Floats
    jacobian: Floats  # of minus the moments
    solved: bool = False  # whether every equation that was to be solved is


def slopes(residual: Floats, tau: float, width: float) -> Floats:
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
        pulls = slopes(residual, tau, width)
        pulls *= self.weights
        moments = np.append(self.regressors[: self.exogenous] @ pulls, self.excluded @ pulls)
        near = np.flatnonzero(np.abs(residual) < width)
        return Point(coefficients, residual, moments, self.jacobian(near, 0.5 / width))

    def _gain(self, old: Point, new: Point, tau: float, width: float) -> float:
        """The fall in the convex loss, row by row so that outliers do not round it away."""
        before, after = (np.clip(p.residual, -width, width) for p in (old, new))
        move = (new.coefficients - old.coefficients) @ self.regressors
        bend = (before - after) * (old.residual - (before + after) / 2) + after * move
        return float(self.weights @ ((tau - 0.5) * move + bend / (2 * width)))

    def settled(self, start: Floats, tau: float, width: float) -> Point:
        """With the exogenous coefficients at their optimum, by Levenberg and Marquardt's steps."""
        own, point, damping = slice(self.exogenous), self.at(start, tau, width), 1e-6
        least = np.inf
        for _ in range(_MOST_INNER):
            if (least := min(least, size := np.abs(point.moments[own]).max())) and size < _SOLVED:
                break
            hessian = point.jacobian[own, own]
            ridge = damping * max(hessian[0, 0], 0.01 / width) * np.eye(len(hessian))
            trial = point.coefficients.copy()
            trial[own] += np.linalg.solve(hessian + ridge, point.moments[own])
            new = self.at(trial, tau, width)
            if np.abs(new.moments[own]).max() < least / 2 or self._gain(point, new, tau, width) > 0:
                point, damping = new, max(damping / 10, 1e-10)
            else:
                damping = max(10 * damping, 1e-3)
        return replace(point, solved=bool(np.abs(point.moments[own]).max() < _SOLVED))

    def following(self, point: Point, change: Floats) -> Floats:
        """The coefficients once the last few have changed, and the others with them to first order."""
        own, out = slice(len(point.coefficients) - len(change)), point.coefficients.copy()
        matrix = point.jacobian[own, own] + 1e-6 * point.jacobian[0, 0] * np.eye(own.stop)
        out[own.stop :] += change
        if point.jacobian[0, 0] > 0:
            out[own] -= np.linalg.solve(matrix, point.jacobian[own, own.stop :] @ change)
        return out

    def root(self, start: Floats, tau: float, width: float, held: int = 0) -> Point:
        """The nearest solution, with the last `held` coefficients fixed and their equations unmet."""
        point, own = self.settled(start, tau, width), slice(len(start) - held)
        for _ in range(_MOST_OUTER):
            if (size := np.linalg.norm(point.moments[own])) < 10 * _SOLVED * len(start):
                return replace(point, solved=True)
            step = np.zeros(len(start))
            step[own] = np.linalg.lstsq(point.jacobian[own, own], point.moments[own], 1e-10)[0]
            step *= min(1.0, 20 * width / (np.abs(step).max() or 1.0))
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = self.settled(point.coefficients + length * step, tau, width)
                if np.linalg.norm(trial.moments[own]) < (1 - 1e-4 * length) * size:
                    point = trial
                    break
            else:
                break
        return replace(point, solved=False)

    def profile(self, point: Point, changes: Floats, tau: float, width: float) -> list[Point]:
        """All but the last equation solved, at each change in turn of the last coefficient."""
        found, origin = [point], point.coefficients[-1]
        for change in changes:
            last = found[-1]
            start = self.following(last, np.array([origin + change - last.coefficients[-1]]))
            found.append(self.root(start, tau, width, 1))
        return found[1:]

    def between(self, low: Point, high: Point, tau: float, width: float) -> Point:
        """A solution between two points of the profile at which the last moment changes sign."""
        for _ in range(50):
            middle = self.root((low.coefficients + high.coefficients) / 2, tau, width, 1)
            low, high = (
                (middle, high) if middle.moments[-1] * low.moments[-1] > 0 else (low, middle)
            )
            if (gap := abs(high.coefficients[-1] - low.coefficients[-1])) < width / 4:
                point = self.root(middle.coefficients, tau, width)
                if point.solved or gap < 1e-9 * width:
                    break
        return self.root(middle.coefficients, tau, width)
