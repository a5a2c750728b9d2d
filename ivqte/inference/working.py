"""A linear stand-in for an estimator, from which its leverage and degrees of freedom follow.

To first order each estimate's error is Σ loading × ε over the rows, and its influence function is
loading × residual, with residual = ε - shifts (solver' ε). Whatever is fitted takes some of each ε
away, and that is why a robust variance is too small where a few units carry an estimate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ivqte.core.potential import WeightedSum
from ivqte.design.data import Design
from ivqte.first_step.regressions.imputation import Augmented, Imputed, Regression, Smoothed
from ivqte.first_step.scores.compliers import Reweighted
from ivqte.first_step.scores.score import IndexScore
from ivqte.numerics.arrays import Floats, blocks
from ivqte.numerics.effects import Within
from ivqte.numerics.linalg import MOST_LEVERAGE, ROUNDING, orthonormal_basis


@dataclass(frozen=True)
class Grouped:
    """Fixed effects as further coefficients: a row's level is its one column of shifts and solver."""

    within: Within
    shifts: Floats
    solver: Floats

    def taken(self, values: Floats) -> Floats:
        effects = self.within.effects
        levels = self.within.solve(effects.sums(values * self.solver[:, None]))
        return np.asarray(effects.spread(levels) * self.shifts[:, None])


@dataclass(frozen=True)
class Fit:
    shifts: Floats  # rows × coefficients
    solver: Floats
    restored: Floats | float = 1.0  # what the influence function already does for each row
    grouped: Grouped | None = None

    def then(self, other: "Fit") -> "Fit":
        """`other` fitted to what this leaves."""
        left = self.shifts - other.shifts @ (other.solver.T @ self.shifts)
        left -= other.grouped.taken(self.shifts) if other.grouped else 0.0
        both = np.hstack([other.shifts, left]), np.hstack([other.solver, self.solver])
        return Fit(*both, self.restored * other.restored, other.grouped)


@dataclass(frozen=True)
class Working:
    loadings: Floats  # rows × terms
    width: int  # how many coefficients `fit` has, at most
    fit: Callable[[], Fit]
    grouped: Grouped | None = None  # the fixed effects that it has besides


def of_regression(columns: Floats, weights: Floats, within: Within | None = None) -> Working:
    """Least squares on `columns`, with the constant last, and on any fixed effects."""
    columns = within.partialled(columns) if within else columns
    mapping = orthonormal_basis(columns, weights)
    turn, pulls = mapping.to_columns(), np.empty((columns.shape[1] + 1, len(columns)))
    for rows in blocks(len(columns), min(len(pulls), 64)):
        pulls[:, rows] = turn @ mapping(columns[rows]).T
    return on_basis(pulls, lambda: mapping(columns), weights, within)


def on_basis(
    pulls: Floats, basis: Callable[[], Floats], weights: Floats, within: Within | None
) -> Working:
    """`pulls` is terms × rows, and is overwritten. `basis` is orthonormal, with a constant first."""
    pulls *= weights
    grouped = Grouped(within, np.ones(len(weights)), weights) if within else None

    def fit() -> Fit:
        own = basis()[:, bool(within) :]
        return Fit(own, own * weights[:, None], 1.0, grouped)

    return Working(pulls.T, len(pulls), fit, grouped)


def by_assignment(design: Design) -> Floats:
    """The regressors with the instrument in the treatment's place. Kappa weights compare the
    instrument's arms, as this regression does."""
    columns, own = design.regressors(), design.interactions
    if design.instruments is not None:
        columns[:, 0] = offered = design.assignment
        width = len(own.observed.names)
        columns[:, 1 : 1 + width] = np.where(offered[:, None] == 1, own.treated, own.untreated)
    return columns


def of_sum(total: WeightedSum, design: Design) -> Working:
    """The difference between two weighted distributions."""
    loadings = total.weights * (2 * design.treatment - 1)
    # A row with no weight has no residual to correct, and rounding must not give it one.
    loadings[np.abs(loadings) < ROUNDING * np.abs(loadings).max()] = 0.0
    score = getattr(total, "score", None)
    width = 2 + (score.basis.shape[1] if isinstance(score, IndexScore) else 0)
    if isinstance(total, Imputed):
        width += sum(map(_width, total.regressions))

    if not isinstance(score, IndexScore):
        return Working(loadings[:, None], width, lambda: _by_arm(total, design, loadings))

    def through_score() -> tuple[Floats, Floats]:
        if isinstance(total, Reweighted):
            slopes = total.sensitivity * (2 * design.treatment - 1)
        else:
            assert isinstance(total, Imputed)
            slopes = loadings * total.weight_slope
        pull = np.divide(-score.residual, loadings, out=np.zeros(design.size), where=loadings != 0)
        return pull, slopes * score.slope

    grouped = Grouped(score.within, *through_score()) if score.within else None

    def fit() -> Fit:
        pull, solver = through_score()
        shifts = score.basis @ score.bread * pull[:, None]
        restored = 1.0 if score.unshrink is None else score.unshrink
        own = Fit(shifts, score.basis[:] * solver[:, None], restored, grouped)
        return _by_arm(total, design, loadings).then(own)

    return Working(loadings[:, None], width, fit, grouped)


def _width(regression: Regression) -> int:
    if isinstance(regression, Augmented):
        return int(regression.features.shape[1]) + _width(regression.rest)
    if not isinstance(regression, Smoothed):
        return 0
    points = regression.to_sources.sources.points
    cells = len(np.unique(points.cells, axis=0)) if points.cells.shape[1] else 0
    return int(points.values.shape[1] + cells)


def _by_arm(total: WeightedSum, design: Design, loadings: Floats) -> Fit:
    regressions = total.regressions if isinstance(total, Imputed) else (None, None)
    given = getattr(total, "unshrink", None)
    restored = np.ones(design.size) if given is None else given[: design.size].copy()
    parts, factors = [], np.where(np.isinf(restored), 1.0, restored)
    for sign, rows, regression in zip((-1, 1), design.arms, regressions, strict=True):
        own = _within_arm(regression, np.abs(loadings[rows]), design.weights[rows])
        parts.append(np.zeros((2, design.size, own.shifts.shape[1])))
        parts[-1][:, rows] = own.shifts, own.solver
        restored[rows] *= own.restored if given is None else 1.0
        if isinstance(regression, Augmented) and not isinstance(regression.rest, Smoothed):
            assert isinstance(total, Imputed)
            # A target that is one of the rows gets some of the fit back, as its own effect.
            inside = total.target_rows < design.size
            places, features = total.target_rows[inside], regression.target_features
            scaled = (loadings * factors)[places]
            gains = np.divide(total.shares[inside], scaled, out=0 * scaled, where=scaled != 0)
            parts[-1][0, places] -= (
                sign * gains[:, None] * (features - total.shares @ features)[inside]
            )
    shifts, solver = np.concatenate(parts, axis=2)
    return Fit(shifts, solver, np.where(np.isinf(restored), np.nan, restored))


def _within_arm(regression: Regression | None, sizes: Floats, weights: Floats) -> Fit:
    """A kernel stands as a line in its variables, and the weights alone as the arm's mean."""
    if isinstance(regression, Augmented):
        linear = Fit(regression.features, regression.solver)
        smooth = isinstance(regression.rest, Smoothed)
        return linear.then(_within_arm(regression.rest, sizes, weights)) if smooth else linear
    if not isinstance(regression, Smoothed):
        return Fit(np.ones((len(sizes), 1)), sizes[:, None] / sizes.sum())
    kernel = regression.to_sources
    points = kernel.sources.points.values[kernel.sources.place]
    basis = orthonormal_basis(points, weights)(points)
    shares, restored = weights / weights.sum(), np.ones(len(weights))
    if not len(kernel.bandwidth):  # a cell's effect returns about half of what its mean takes
        beyond_the_arms = kernel.own_weight() * kernel.mass - shares
        restored = np.sqrt(1 - np.clip(beyond_the_arms, 0.0, MOST_LEVERAGE) / 2)
    return Fit(basis, basis * shares[:, None], restored)
