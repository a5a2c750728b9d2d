"""Kappa's quantile regression when some factors are held as levels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.estimators.kappa.kappa_planes import QuantileProblem
from ivqte.numerics import interior
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.bordered import Bordered, Inverse
from ivqte.numerics.linalg import gram, orthonormal_basis
from ivqte.numerics.quantile_regression import despite_outliers
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units


class Absorbed(QuantileProblem):
    """The coefficients are those of the dense columns, to which alone `back` applies, and then the
    levels'. Every inverse Hessian is an `Inverse`."""

    @staticmethod
    def _basis(design: Design, weights: Floats) -> tuple[Any, Floats]:
        assert design.effects is not None
        columns = design.inner.regressors()
        mapping = orthonormal_basis(columns, weights)
        return Bordered(mapping(columns)[:, 1:], design.effects), mapping.to_columns()[:, 1:]

    @property
    def terms(self) -> int:
        return int(self.back.shape[1] + self.basis.effects.rank)

    def solve(self, quantiles: Floats, use_cvxpy: bool) -> Floats:
        def solver(outcome: Floats, taus: Floats) -> Floats:
            return interior.solve(self.basis, outcome, self.convex, taus, self.sampling)

        return despite_outliers(solver, self.basis, self.outcome, quantiles)

    def in_terms(self, coefficients: Floats) -> Floats:
        return np.asarray((self.back @ coefficients[: self.back.shape[1]]).T)

    def invert(self, rows: Ints, weights: Floats) -> Inverse:
        return Inverse(self.basis, np.bincount(rows, weights, len(self.outcome)))

    def pulls(self, inverse: Inverse, out: Floats) -> None:
        np.matmul(self.back @ inverse.core, inverse.columns.T, out=out)

    def _wobble(self, inverse: Inverse) -> float:
        effects, squares = self.basis.effects, self.signed**2
        shares = effects.sums(self.convex) / self.convex.sum()
        levels = shares @ (effects.sums(squares) * inverse.within.inverses**2)
        return float(
            levels + np.trace(inverse.core @ gram(inverse.columns, squares) @ inverse.core)
        )

    def _if_firm(self, weights: Floats, otherwise: Inverse) -> Inverse:
        own = Inverse(self.basis, weights)
        firm = own.within.rank == otherwise.within.rank and np.linalg.cond(own.core) < 1e6
        return own if firm else otherwise

    def _damped(self, inverse: Inverse) -> Callable[[float, Floats], Floats]:
        own = inverse.within.weights
        mean = self.sampling * own.sum() / self.sampling.sum()
        return lambda share, pull: Inverse(self.basis, own + share * mean) @ pull

    def crowded_moments(self, tau: float, solved: Floats, units: Units) -> Floats | None:
        residual, weights, direction = self.residual(solved), self.convex, self.back[0]
        slopes = tau - (residual < 0) - 0.5 * (on := residual == 0)
        met = self.basis.take(on)
        move = met @ (Inverse(met, weights[on], 1e-10) @ ((weights * slopes) @ self.basis))
        slopes[on] = np.clip(slopes[on] - move, tau - 1, tau)
        linear = Inverse(self.basis, weights)
        pulls = linear.columns @ (linear.core @ direction) * slopes
        reach = 2 * Variance(units).errors((pulls * weights)[:, None])[0]
        tilt = np.zeros(len(solved))
        tilt[: len(direction)] = direction * reach / (direction @ linear.core @ direction)
        if not reach > 0 or on.all():
            return None
        try:
            high, low = (
                self.in_terms(interior.tilted(self.basis, residual, weights, tau, own))[0]
                for own in (tilt, -tilt)
            )
        except IvqteError:  # the tilt is more than the rows resist
            return None
        return np.asarray(pulls * (high - low) / (2 * reach)) if high > low + self.zero else None
