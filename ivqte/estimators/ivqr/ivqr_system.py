"""A design as smoothed equations, and the influence function of their solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from ivqte.core.reduced import Reduced
from ivqte.design.data import Design
from ivqte.design.rounding import Spread
from ivqte.errors import IvqteError
from ivqte.estimators.ivqr.ivqr_roots import Root, Window
from ivqte.numerics import mass_points
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.distribution import weighted_quantile
from ivqte.numerics.linalg import orthonormal_basis
from ivqte.numerics.smoothed import Equations, rank_scores

WIDER = 1.5  # the kernel of the density, over the default window
_AS_WIDE = (5 / 3) ** 0.5  # Epanechnikov's kernel with the variance of a window
_EPANECHNIKOV = 0.75  # makes 1 - u² integrate to one
# A rare dummy's fit can pass far from all its rows, and leave J singular. The kernel then gets
# Cauchy tails of this share of its height.
_SINGULAR, _TAILS = 1e8, 0.01


@dataclass(frozen=True)
class Bread:
    """What the rows near one quantile's fit say of its sampling error."""

    root: Root
    tau: float
    inverse: Floats | None  # J⁻¹ as terms × equations; None without a solution or without a density
    strength: float  # one over the relative variance of the treatment's standard error
    on_mass_point: bool


@dataclass(frozen=True)
class System:
    design: Design
    equations: Equations
    to_terms: Floats  # from the basis's coefficients to the terms'
    origin: float

    @staticmethod
    def of(design: Design) -> "System":
        """Spare instruments are folded into the least-squares first stage's fitted values."""
        weights, count = design.weights, len(design.endogenous_names)
        columns = design.regressors()[:, ::-1]  # so that the treatment comes last
        mapping = orthonormal_basis(columns, weights)
        if mapping.size <= columns.shape[1]:
            raise IvqteError(
                f"The other terms all but determine {design.endogenous_names[0]}. Remove some."
            )
        basis, to_terms = mapping(columns), mapping.to_columns()
        excluded = Reduced.of(design).excluded
        rotation, triangle = np.linalg.qr((excluded.T * weights) @ basis[:, -count:])
        origin = weighted_quantile(design.outcome, weights, 0.5)
        outcome = design.outcome - origin
        if spread := Spread.of(design, basis):
            outcome += spread.offset
        fitted = (rotation * np.sign(np.diag(triangle))).T @ excluded.T
        equations = Equations(basis.T, fitted, outcome, weights)
        return System(design, equations, np.vstack([to_terms[-2::-1], to_terms[-1]]), origin)

    def exogenous(self) -> "System":
        """With every term as its own instrument, which is quantile regression."""
        endogenous = self.equations.regressors[self.equations.exogenous :]
        return replace(self, equations=replace(self.equations, excluded=endogenous))

    @cached_property
    def window(self) -> Callable[[float], Window]:
        rows = self.design.units.effective(self.design.weights)
        return cache(partial(Window.of, self.equations, rows=rows))

    def in_terms(self, coefficients: Floats) -> Floats:
        values = self.to_terms @ coefficients
        values[-1] += self.origin
        return np.asarray(values)

    def on_basis(self, values: Floats) -> Floats:
        shifted = np.append(values[:-1], values[-1] - self.origin)
        scales = np.abs(self.to_terms).max(axis=1)
        return np.asarray(np.linalg.solve(self.to_terms / scales[:, None], shifted / scales))

    def local(self, root: Root, tau: float) -> Bread:
        """J⁻¹ by Epanechnikov's kernel, with J = Σ w K(e) Ŵ W'."""
        equations, window = self.equations, self.window(tau)
        residual = equations.residual(root.coefficients)
        collapsed = window.is_collapsed(usual := window.width(residual, equations.weights))
        if collapsed or not root.solved:
            return Bread(root, tau, inverse=None, strength=np.inf, on_mass_point=collapsed)
        width = max(WIDER * usual, _AS_WIDE * root.width)
        near = np.flatnonzero(np.abs(residual) < width)
        densities = (1 - (residual[near] / width) ** 2) * (_EPANECHNIKOV / width)
        jacobian = equations.jacobian(near, densities)
        if np.linalg.cond(jacobian) > _SINGULAR:
            tails = _TAILS * _EPANECHNIKOV / width / (1 + (residual / width) ** 2)
            jacobian += equations.jacobian(np.arange(len(residual)), tails)
        inverse = np.linalg.pinv(jacobian)
        strength = self._strength(inverse, near, densities)
        in_window = equations.outcome[np.abs(residual) < usual]
        is_tied = mass_points.is_in_window(in_window, mass_points.count_error(tau, len(residual)))
        return Bread(root, tau, self.to_terms @ inverse, strength, on_mass_point=is_tied)

    def _strength(self, inverse: Floats, near: Ints, densities: Floats) -> float:
        """1 / Σ p², for each row's part p in the average effect's standard error through J. The parts sum
        to one, and to first order the error is off by as much as their expectations do not."""
        equations, effect = self.equations, self.design.average_effect
        treatment = effect @ self.to_terms[: len(effect)] @ inverse
        parts = treatment @ equations.instruments(near)
        parts *= inverse @ treatment @ equations.regressors[:, near]
        parts *= equations.weights[near] * densities / (treatment @ treatment)
        return float(1 / (parts @ self.design.units.take(near).per_repeat(parts)))

    def influence(self, breads: list[Bread], terms: slice, rows: slice = slice(None)) -> Floats:
        """J⁻¹ w Ŵ (τ - G(e / h)) in some rows, as rows × (quantiles × some terms)."""
        equations, instruments = self.equations, self.equations.instruments(rows)
        out = np.full((len(breads), len(self.to_terms[terms]), instruments.shape[1]), np.nan)
        for bread, part in zip(breads, out, strict=True):
            if bread.inverse is not None:
                residual = equations.residual(bread.root.coefficients, rows)
                np.matmul(bread.inverse[terms], instruments, out=part)
                part *= rank_scores(residual, bread.tau, bread.root.width) * equations.weights[rows]
        return out.reshape(-1, out.shape[2]).T
