"""The weighted quantile regression inside kappa: its loss, its last step, and its ties."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ivqte.core.potential import WeightedSum
from ivqte.design.data import Design
from ivqte.inference import tied_plane
from ivqte.inference.quantile_sandwich import residual_scale
from ivqte.inference.ties import IntervalAt
from ivqte.numerics import mass_points, rounding
from ivqte.numerics.arrays import Bools, Floats, Ints, tamed
from ivqte.numerics.linalg import gram, orthonormal_basis
from ivqte.numerics.quantile_regression import solve_on_basis
from ivqte.numerics.quantile_start import check_loss
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units

_TAIL_ALLOWANCE = 4.0  # how far a long tail may raise the step's bound above the robust scale


@dataclass(frozen=True)
class Spread:
    """An interpolated outcome. The solver sees each row at one point of its range."""

    offset: Floats
    below: Floats
    above: Floats

    @staticmethod
    def of(design: Design, bounds: Floats, basis: Any) -> "Spread":
        """The points follow the golden ratio through the rows in order of their values, so that like
        rows fill their range evenly, whatever the order of the table."""
        outcome, mix = design.outcome, (basis @ np.cos(np.arange(basis.shape[1]) * np.e)).round(9)
        order = np.lexsort((design.weights, mix, design.assignment, design.treatment, outcome))
        places = np.empty(design.size)
        places[order] = 2 * (np.arange(1, design.size + 1) * (np.sqrt(5) - 1) / 2 % 1) - 1
        below, above = outcome - bounds[:, 0], bounds[:, 1] - outcome
        return Spread(places * np.where(places < 0, below, above), below, above)


@dataclass(frozen=True)
class QuantileProblem:
    basis: Any  # an array, or what multiplies like one
    back: Floats  # from the basis's coefficients to the terms'
    origin: float
    outcome: Floats
    sampling: Floats
    signed: Floats  # the sampling weights times kappa
    convex: Floats  # the sampling weights times projected kappa
    zero: float  # a smaller residual is rounding
    spread: Spread | None

    @classmethod
    def of(cls, design: Design, signed: Floats, convex: Floats) -> "QuantileProblem":
        basis, back = cls._basis(design, convex)
        origin = float(np.median(design.outcome[:: max(1, design.size // 1000)]))
        outcome, spread = design.outcome - origin, None
        zero = 1e-10 * float(np.abs(tamed(outcome)).mean())
        if design.rounding is not None:
            spread = Spread.of(design, design.rounding, basis)
            outcome += spread.offset
        return cls(basis, back, origin, outcome, design.weights, signed, convex, zero, spread)

    @staticmethod
    def _basis(design: Design, weights: Floats) -> tuple[Any, Floats]:
        columns = design.regressors()
        mapping = orthonormal_basis(columns, weights)
        return mapping(columns), mapping.to_columns()

    @property
    def terms(self) -> int:
        return int(self.basis.shape[1])

    def invert(self, rows: Ints, weights: Floats) -> Any:
        near = self.basis.T.take(rows, axis=1)
        return np.linalg.inv((near * weights) @ near.T)

    def pulls(self, inverse: Any, out: Floats) -> None:
        """Each row's pull on each term's coefficient, for a slope of one."""
        np.matmul(self.back @ inverse, self.basis.T, out=out)

    def solve(self, quantiles: Floats, use_cvxpy: bool) -> Floats:
        basis, outcome, weights = self.basis, self.outcome, self.convex
        if not (used := weights > 0).all():
            basis, outcome, weights = basis.T[:, used].T, outcome[used], weights[used]
        return solve_on_basis(basis, outcome, weights, quantiles, use_cvxpy)

    def in_terms(self, coefficients: Floats) -> Floats:
        """Quantiles × terms."""
        estimates = (self.back @ coefficients).T
        estimates[:, -1] += self.origin
        return np.asarray(estimates)

    def residual(self, coefficients: Floats) -> Floats:
        residual = self.outcome - self.basis @ coefficients
        residual[np.abs(residual) <= self.zero] = 0.0
        return np.asarray(residual)

    def smoothed(self, residual: Floats, tau: float, slopes: Floats) -> Floats:
        """The loss's `slopes`, averaged over the range of each row that has one."""
        if (own := self.spread) is None:
            return slopes
        # A row at an end of the range keeps half its mass there, so rounding must not decide on
        # which side of the plane that lies.
        gap = own.offset - residual
        under = rounding.share_below(gap * (np.abs(gap) > self.zero), own.below, own.above)
        return np.where(own.below + own.above == 0, slopes, tau - under)

    def loss(self, residual: Floats, tau: float) -> float:
        """Under raw kappa, and up to a constant."""
        if (own := self.spread) is None:
            return check_loss(residual, self.signed, tau)
        under = rounding.shortfall(own.offset - residual, own.below, own.above)
        return float(self.signed @ (tau * residual + under))

    def local_inverse(self, tau: float, solved: Floats, inverse: Any, width: float) -> Any:
        """The inverse Hessian from the interpolated density itself, within sampling error of the
        plane. A kernel of `width`, which gave `inverse`, blurs coarse steps with their neighbours."""
        if (own := self.spread) is None or inverse is None:
            return inverse
        reach = 2 * np.sqrt(tau * (1 - tau) * self._wobble(inverse))
        gap = own.offset - self.residual(solved)
        steps = (own.below + own.above)[np.abs(gap - own.offset) <= width] / 2
        if not 0 < reach < min(width, np.median(steps)):
            return inverse
        low, high = (
            rounding.share_below(gap + move, own.below, own.above) for move in (-reach, reach)
        )
        return self._if_firm(self.convex * (high - low) / (2 * reach), inverse)

    def _wobble(self, inverse: Any) -> float:
        """The mean variance of the fitted values, over τ(1 - τ)."""
        return float(np.trace(inverse @ gram(self.basis, self.signed**2) @ inverse))

    def _if_firm(self, weights: Floats, otherwise: Any) -> Any:
        hessian = gram(self.basis, weights)
        return np.linalg.inv(hessian) if np.linalg.cond(hessian) < 1e6 else otherwise

    def crowded_moments(self, tau: float, solved: Floats, units: Units) -> Floats | None:
        """Each row's pull on the treatment's coefficient, for a plane that passes through many rows.

        A kernel takes those rows for a high density. So the equation is tilted by two standard
        errors either way, and the plane's own response takes the place of the Hessian.
        """
        plane = tied_plane.Plane(self.basis, self.convex, self.residual(solved), tau)
        slopes, direction = plane.slopes(), self.back[0]
        pulls = (self.basis @ direction * slopes * self.convex)[:, None]
        tilts = (
            np.outer([2, -2], direction) * Variance(units).errors(pulls) / (direction @ direction)
        )
        moves = tied_plane.solutions(plane, tilts, len(slopes))
        if len(moves) < 2 or not (response := direction @ (moves[0] - moves[1])) > 0:
            return None
        return np.asarray(self.basis @ direction * slopes * response / (2 * tilts[0] @ direction))

    def stepped(self, tau: float, solved: Floats, bread: Any) -> tuple[Floats, bool]:
        """The coefficients after the step, and whether it had to be bounded. An interpolated
        outcome makes the equations smooth, and a second step all but solves them."""
        if bread is None:
            return solved, False
        step, bounded = self._step(tau, solved, bread, self.convex)
        if self.spread is not None and not bounded:
            step += self._step(tau, solved + step, bread, 0.0)[0]
        return solved + step, bounded

    def _step(
        self, tau: float, start: Floats, bread: Any, met: Floats | float
    ) -> tuple[Floats, bool]:
        """One step on the raw-kappa moment, and whether it had to be bounded. It removes the bias of
        an inexact projection, and the noise of seeing a rounded outcome at one point. `start` has
        solved the equations under the weights `met`.

        The step is shortened until it lowers the raw-kappa loss, so that it cannot leave a mass
        point. That loss has no floor in a cell whose weights sum to less than zero, so a step that
        moves some fitted value by more than the residuals' spread is also damped (Levenberg and
        Marquardt). Damping first takes away the directions that few compliers pin down.
        """
        residual, basis = self.residual(start), self.basis
        slopes = tau - 0.5 + np.sign(residual) / 2
        pull = (self.signed * self.smoothed(residual, tau, slopes) - met * slopes) @ basis
        residual = tamed(residual, 1e6)  # which changes the loss by a constant
        before = self.loss(residual, tau)

        def shortened(step: Floats) -> tuple[Floats, float]:
            move = basis @ step
            for length in (1.0, 0.5, 0.25):
                if self.loss(residual - length * move, tau) < before:
                    return length * step, length * float(np.abs(move).max())
            return np.zeros(len(step)), 0.0

        step, farthest = shortened(bread @ pull)
        reach = min(
            residual_scale(residual, self.sampling, "paper"),
            _TAIL_ALLOWANCE * residual_scale(residual, self.sampling, "robust"),
        )
        if farthest <= reach:
            return step, False
        damped, damping = self._damped(bread), 1e-3
        while np.abs(basis @ (step := damped(damping, pull))).max() > reach:
            damping *= 2
        return shortened(step)[0], True

    def _damped(self, inverse: Any) -> Callable[[float, Floats], Floats]:
        """The step for a pull, once the Hessian has gained a share of its mean in every row."""
        hessian, metric = np.linalg.inv(inverse), gram(self.basis, self.sampling)
        metric *= hessian[0, 0] / metric[0, 0]
        return lambda share, pull: np.linalg.solve(hessian + share * metric, pull)


@dataclass(frozen=True)
class TiedPlanes:
    regression: QuantileProblem
    total: WeightedSum | None
    treated: Bools
    quantiles: Floats
    solved: Floats
    estimates: Floats
    through: Ints  # how many rows each solved plane passes through
    stepped: bool
    seed: int

    def material(self) -> Bools:
        """The planes that lie on ties, or within sampling error of a floor or a ceiling."""
        return np.array([self._is_material(j) for j in range(len(self.quantiles))])

    def _is_material(self, j: int) -> bool:
        problem, tau = self.regression, self.quantiles[j]
        tied = mass_points.tied_on_the_fit(self.through[j], problem.terms)
        if mass_points.is_material(tied, mass_points.count_error(tau, len(problem.outcome))):
            return True
        for side, at_end in self._tied_ends:
            inward = side * problem.residual(self.solved[:, j])
            if mass_points.is_next_to_the_fit(at_end, np.abs(inward), tau, problem.zero) or any(
                mass_points.is_just_beyond_the_fit(at_end, inward < 0, problem.convex * arm, tau)
                for arm in (self.treated, ~self.treated)
            ):
                return True
        return False

    @cached_property
    def _tied_ends(self) -> list[tuple[int, Bools]]:
        """The rows on a floor (1) and on a ceiling (-1), where the outcome has them."""
        outcome = self.regression.outcome
        ends = (1, outcome == outcome.min()), (-1, outcome == outcome.max())
        return [(side, rows) for side, rows in ends if rows.sum() >= mass_points.TIED_ROWS]

    def intervals(self, variance: Variance, which: Ints) -> dict[int, IntervalAt]:
        if len(self.solved) > tied_plane.MOST_TERMS:
            return {}
        return {j: self._interval(variance, j) for j in which.tolist()}

    def _interval(self, variance: Variance, j: int) -> IntervalAt:
        own, tau, repeats = self.regression, self.quantiles[j], variance.units.repeats
        plane = tied_plane.Plane(own.basis, own.convex, own.residual(self.solved[:, j]), tau)
        slopes = plane.slopes()
        moments = own.basis * slopes[:, None]
        influence = self.total.influence(moments) if self.total else moments * own.signed[:, None]
        # A share of a row stands for a chance that it lies below, which varies more than the share.
        chances = (tau - slopes) * (1 - tau + slopes) / (1 if repeats is None else repeats)
        cov = variance.covariance(influence) + gram(own.basis, own.signed**2 * chances)
        pull = (own.signed - own.convex) @ moments * self.stepped
        centre = own.in_terms(self.solved[:, [j]])[0]
        return tied_plane.draws(plane, pull, cov, own.back, centre, self.estimates[j], self.seed)
