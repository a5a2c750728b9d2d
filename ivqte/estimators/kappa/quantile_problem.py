"""The weighted quantile regression inside kappa: its solution, its Hessian and its Newton step.

`kappa_quantiles` states the estimator. Here ψ = τ - 1{residual < 0} is a row's rank score, and J is
the Hessian of the expected check loss. The work is done on an orthonormal basis of the regressors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivqte.design.data import Design
from ivqte.design.rounding import Spread
from ivqte.errors import IvqteError
from ivqte.inference import quantile_sandwich as sandwich
from ivqte.inference.tied_regression import Solution
from ivqte.numerics import interior, rounding
from ivqte.numerics.arrays import WILD, Floats, Ints, tamed, thinned, weighted_sd
from ivqte.numerics.bordered import Bordered, Inverse
from ivqte.numerics.linalg import NEGLIGIBLE, gram, orthonormal_basis
from ivqte.numerics.quantile_regression import despite_outliers, solve_on_basis
from ivqte.numerics.quantile_start import check_loss
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units

_TAIL_ALLOWANCE = 4.0  # how far a long tail may raise the step's bound above the robust scale
_FIRST_DAMPING = 1e-3  # of the mean Hessian; it doubles until the step is within its bound
_WELL_CONDITIONED = 1e6  # past this condition number, a narrow window has missed some term's rows
_ERRORS = 2  # a slope is measured over this many standard errors on each side, as a 95% interval is


@dataclass(frozen=True)
class QuantileProblem:
    basis: Any  # rows × coefficients: an array, or what multiplies like one
    to_terms: Floats  # from the basis's coefficients to the terms'
    origin: float  # what was taken from the outcome
    outcome: Floats
    sampling: Floats
    signed: Floats  # the sampling weights times kappa
    convex: Floats  # the sampling weights times projected kappa
    zero: float  # a smaller residual is rounding
    spread: Spread | None  # of an interpolated outcome

    @classmethod
    def of(cls, design: Design, signed: Floats, convex: Floats) -> "QuantileProblem":
        basis, to_terms = cls._basis(design, convex)
        origin = float(np.median(thinned(design.outcome)))
        outcome = design.outcome - origin
        zero = NEGLIGIBLE * float(np.abs(tamed(outcome)).mean())
        if spread := Spread.of(design, basis):
            outcome += spread.offset
        return cls(basis, to_terms, origin, outcome, design.weights, signed, convex, zero, spread)

    @staticmethod
    def _basis(design: Design, weights: Floats) -> tuple[Any, Floats]:
        columns = design.regressors()
        mapping = orthonormal_basis(columns, weights)
        return mapping(columns), mapping.to_columns()

    @property
    def terms(self) -> int:
        return int(self.basis.shape[1])

    def solve(self, quantiles: Floats, *, use_cvxpy: bool) -> Floats:
        """Coefficients × quantiles, under the convex weights."""
        basis, outcome, weights = self.basis, self.outcome, self.convex
        if not (used := weights > 0).all():
            basis, outcome, weights = basis.T[:, used].T, outcome[used], weights[used]
        return solve_on_basis(basis, outcome, weights, quantiles, use_cvxpy=use_cvxpy)

    def in_terms(self, coefficients: Floats) -> Floats:
        """Quantiles × terms."""
        estimates = (self.to_terms @ coefficients).T
        estimates[:, -1] += self.origin
        return np.asarray(estimates)

    def residual(self, coefficients: Floats) -> Floats:
        residual = self.outcome - self.basis @ coefficients
        residual[np.abs(residual) <= self.zero] = 0.0
        return np.asarray(residual)

    def solution(self, coefficients: Floats, tau: float) -> Solution:
        return Solution(self.basis, self.convex, self.residual(coefficients), tau)

    def smoothed(self, residual: Floats, tau: float, scores: Floats) -> Floats:
        """The rank `scores`, averaged over the range of each row that interpolation spreads."""
        if (spread := self.spread) is None:
            return scores
        # A row at an end of the range keeps half its mass there, so rounding must not decide on
        # which side of the fit that lies.
        gap = spread.offset - residual
        under = rounding.share_below(gap * (np.abs(gap) > self.zero), spread.below, spread.above)
        return np.where(spread.below + spread.above == 0, scores, tau - under)

    def _loss(self, residual: Floats, tau: float) -> float:
        """The check loss under signed kappa, up to a constant."""
        if (spread := self.spread) is None:
            return check_loss(residual, self.signed, tau)
        under = rounding.shortfall(spread.offset - residual, spread.below, spread.above)
        return float(self.signed @ (tau * residual + under))

    def bread(self, residual: Floats, tau: float, bandwidth: float) -> sandwich.Bread:
        """J⁻¹ by a kernel. That blurs the coarse steps of an interpolated outcome with their
        neighbours, so there J is the interpolated density itself, within sampling error of the fit."""
        bread = sandwich.bread(self._invert, self.terms, self.convex, residual, bandwidth, tau)
        if (spread := self.spread) is None or bread.inverse is None:
            return bread
        reach = _ERRORS * np.sqrt(tau * (1 - tau) * self._variance_of_fit(bread.inverse))
        steps = (spread.below + spread.above)[np.abs(residual) <= bandwidth] / 2
        if not 0 < reach < min(bandwidth, np.median(steps)):
            return bread
        gap = spread.offset - residual
        low = rounding.share_below(gap - reach, spread.below, spread.above)
        high = rounding.share_below(gap + reach, spread.below, spread.above)
        densities = self.convex * (high - low) / (2 * reach)
        return replace(bread, inverse=self._invert_if_stable(densities, bread.inverse))

    def _invert(self, rows: Ints, weights: Floats) -> Any:
        near = self.basis.T.take(rows, axis=1)
        return np.linalg.inv((near * weights) @ near.T)

    def _invert_if_stable(self, weights: Floats, otherwise: Any) -> Any:
        hessian = gram(self.basis, weights)
        return np.linalg.inv(hessian) if np.linalg.cond(hessian) < _WELL_CONDITIONED else otherwise

    def _variance_of_fit(self, inverse: Any) -> float:
        """The mean variance of the fitted values over τ(1 - τ): tr(J⁻¹ Σ w² x x' J⁻¹)."""
        return float(np.trace(inverse @ gram(self.basis, self.signed**2) @ inverse))

    def loadings(self, inverse: Any, out: Floats) -> None:
        """Write J⁻¹ x to `out`, as terms × rows."""
        np.matmul(self.to_terms @ inverse, self.basis.T, out=out)

    def moments_by_tilting(
        self, tau: float, solved: Floats, effect: Floats, units: Units
    ) -> Floats | None:
        """J⁻¹ x ψ for the combination `effect`, in a fit with so many terms that it passes through many rows.

        A kernel takes those rows for a high density. So that combination's equation is tilted by two
        standard errors either way, and its coefficient's response takes the place of J⁻¹.
        """
        solution, direction = self.solution(solved, tau), effect @ self.to_terms
        moments = self.basis @ direction * solution.rank_scores
        shift = _ERRORS * Variance(units).errors((moments * self.convex)[:, None])[0]
        tilts = np.outer([shift, -shift], direction) / (direction @ direction)
        changes = solution.tilted(tilts, len(moments))
        if len(changes) < 2 or not (response := direction @ (changes[0] - changes[1])) > 0:
            return None
        return np.asarray(moments * response / (2 * shift))

    def newton_step(self, tau: float, solved: Floats, inverse: Any) -> tuple[Floats, bool]:
        """The coefficients after the step, and whether it had to be bounded. An interpolated
        outcome makes the equations smooth, and a second step all but solves them."""
        if inverse is None:
            return solved, False
        step, bounded = self._step(tau, solved, inverse, self.convex)
        if self.spread is not None and not bounded:
            step += self._step(tau, solved + step, inverse, 0.0)[0]
        return solved + step, bounded

    def _step(
        self, tau: float, start: Floats, inverse: Any, solved_weights: Floats | float
    ) -> tuple[Floats, bool]:
        """J⁻¹ Σ w κ ψ x under signed kappa, and whether it had to be bounded. It removes the bias of
        an inexact projection, and the noise of seeing a rounded outcome at one point. `start` has
        solved the equations under `solved_weights`, so their sum is subtracted as a zero.

        The step is shortened until it lowers the signed loss, so that it cannot leave a mass
        point. That loss has no floor in a cell whose weights sum to less than zero, so a step that
        moves some fitted value by more than the residuals' spread is also damped (Levenberg and
        Marquardt). Damping first takes away the directions that few compliers pin down.
        """
        residual, basis = self.residual(start), self.basis
        scores = mid_scores(residual, tau)
        smoothed = self.smoothed(residual, tau, scores)
        imbalance = (self.signed * smoothed - solved_weights * scores) @ basis
        residual = tamed(residual, WILD**2)  # which changes the loss by a constant
        before = self._loss(residual, tau)

        def shortened(step: Floats) -> tuple[Floats, float]:
            move = basis @ step
            for length in (1.0, 0.5, 0.25):
                if self._loss(residual - length * move, tau) < before:
                    return length * step, length * float(np.abs(move).max())
            return np.zeros(len(step)), 0.0

        step, farthest = shortened(inverse @ imbalance)
        robust = sandwich.robust_scale(residual, self.sampling)
        bound = min(weighted_sd(residual, self.sampling), _TAIL_ALLOWANCE * robust)
        if farthest <= bound:
            return step, False
        damped, damping = self._damped(inverse, imbalance), _FIRST_DAMPING
        while np.abs(basis @ (step := damped(damping))).max() > bound:
            damping *= 2
        return shortened(step)[0], True

    def _damped(self, inverse: Any, imbalance: Floats) -> Callable[[float], Floats]:
        """The step, once the Hessian has gained some share of its mean in every row."""
        hessian, metric = np.linalg.inv(inverse), gram(self.basis, self.sampling)
        metric *= hessian[0, 0] / metric[0, 0]
        return lambda share: np.linalg.solve(hessian + share * metric, imbalance)


def mid_scores(residual: Floats, tau: float) -> Floats:
    """ψ, with a row on the fit counted as half below it."""
    return np.asarray(tau - 0.5 + np.sign(residual) / 2)


class FixedEffectProblem(QuantileProblem):
    """The same with fixed effects. The coefficients are those of the dense columns, to which alone
    `to_terms` applies, and then the levels'. Every J⁻¹ is an `Inverse`."""

    @staticmethod
    def _basis(design: Design, weights: Floats) -> tuple[Any, Floats]:
        assert design.effects is not None
        basis, to_terms = QuantileProblem._basis(design.inner, weights)
        return Bordered(basis[:, 1:], design.effects), to_terms[:, 1:]

    @property
    def terms(self) -> int:
        return int(self.to_terms.shape[1] + self.basis.effects.rank)

    def solve(self, quantiles: Floats, *, use_cvxpy: bool) -> Floats:
        def solver(outcome: Floats, taus: Floats) -> Floats:
            return interior.solve(self.basis, outcome, self.convex, taus, self.sampling)

        return despite_outliers(solver, self.basis, self.outcome, quantiles)

    def in_terms(self, coefficients: Floats) -> Floats:
        return np.asarray((self.to_terms @ coefficients[: self.to_terms.shape[1]]).T)

    def _invert(self, rows: Ints, weights: Floats) -> Inverse:
        return Inverse(self.basis, np.bincount(rows, weights, len(self.outcome)))

    def _invert_if_stable(self, weights: Floats, otherwise: Inverse) -> Inverse:
        inverse = Inverse(self.basis, weights)
        is_whole = inverse.within.rank == otherwise.within.rank
        is_stable = is_whole and np.linalg.cond(inverse.core) < _WELL_CONDITIONED
        return inverse if is_stable else otherwise

    def _variance_of_fit(self, inverse: Inverse) -> float:
        effects, squares = self.basis.effects, self.signed**2
        shares = effects.sums(self.convex) / self.convex.sum()
        of_levels = shares @ (effects.sums(squares) * inverse.within.inverses**2)
        of_columns = np.trace(inverse.core @ gram(inverse.columns, squares) @ inverse.core)
        return float(of_levels + of_columns)

    def loadings(self, inverse: Inverse, out: Floats) -> None:
        np.matmul(self.to_terms @ inverse.core, inverse.columns.T, out=out)

    def moments_by_tilting(
        self, tau: float, solved: Floats, effect: Floats, units: Units
    ) -> Floats | None:
        residual, weights, direction = self.residual(solved), self.convex, effect @ self.to_terms
        # The rows on the fit take the rank scores that balance the equations, as in `Solution`.
        scores, on_fit = mid_scores(residual, tau), residual == 0
        rows, imbalance = self.basis.take(on_fit), (weights * scores) @ self.basis
        move = rows @ (Inverse(rows, weights[on_fit], NEGLIGIBLE) @ imbalance)
        scores[on_fit] = np.clip(scores[on_fit] - move, tau - 1, tau)
        linear = Inverse(self.basis, weights)
        moments = linear.columns @ (linear.core @ direction) * scores
        shift = _ERRORS * Variance(units).errors((moments * weights)[:, None])[0]
        if not shift > 0 or on_fit.all():
            return None
        tilt = np.zeros(len(solved))
        tilt[: len(direction)] = direction * shift / (direction @ linear.core @ direction)
        try:
            high = self.in_terms(interior.tilted(self.basis, residual, weights, tau, tilt)) @ effect
            low = self.in_terms(interior.tilted(self.basis, residual, weights, tau, -tilt)) @ effect
        except IvqteError:  # the tilt is more than the rows resist
            return None
        return np.asarray(moments * (high - low) / (2 * shift)) if high > low + self.zero else None

    def _damped(self, inverse: Inverse, imbalance: Floats) -> Callable[[float], Floats]:
        densities = inverse.within.weights
        mean = self.sampling * densities.sum() / self.sampling.sum()
        return lambda share: Inverse(self.basis, densities + share * mean) @ imbalance
