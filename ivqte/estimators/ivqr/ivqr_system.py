"""A design as smoothed equations, and the influence function of their solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from ivqte.core.reduced import Reduced
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.estimators.ivqr import ivqr_roots as roots
from ivqte.estimators.ivqr.ivqr_roots import Root, Window
from ivqte.estimators.kappa.kappa_planes import Spread
from ivqte.numerics import mass_points
from ivqte.numerics.arrays import Floats
from ivqte.numerics.linalg import orthonormal_basis
from ivqte.numerics.smoothed import Equations, slopes

WIDER = 1.5  # the kernel of the density, over the default window
_AS_WIDE = (5 / 3) ** 0.5  # Epanechnikov's kernel with the variance of a window


@dataclass(frozen=True)
class Local:
    """What the rows near one quantile's plane say of its sampling error."""

    root: Root
    tau: float
    inverse: Floats | None  # terms × equations; None without a solution or without a density
    strength: float  # one over the relative variance of the treatment's standard error
    piled: bool  # many of those rows have one outcome


@dataclass(frozen=True)
class System:
    design: Design
    equations: Equations
    back: Floats  # from the basis's coefficients to the terms'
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
        basis, back = mapping(columns), mapping.to_columns()
        excluded = Reduced.of(design).excluded
        turn, triangle = np.linalg.qr((excluded.T * weights) @ basis[:, -count:])
        origin = roots.quantile_of(design.outcome, weights, 0.5)
        outcome = design.outcome - origin
        if design.rounding is not None:
            outcome += Spread.of(design, design.rounding, basis).offset
        fitted = (turn * np.sign(np.diag(triangle))).T @ excluded.T
        equations = Equations(basis.T, fitted, outcome, weights)
        return System(design, equations, np.vstack([back[-2::-1], back[-1]]), origin)

    def exogenous(self) -> "System":
        """With every term as its own instrument, which is quantile regression."""
        own = self.equations
        return replace(self, equations=replace(own, excluded=own.regressors[own.exogenous :]))

    @cached_property
    def window(self) -> Callable[[float], Window]:
        rows = self.design.units.effective(self.design.weights)
        return cache(partial(Window.of, self.equations, rows=rows))

    def in_terms(self, coefficients: Floats) -> Floats:
        values = self.back @ coefficients
        values[-1] += self.origin
        return np.asarray(values)

    def on_basis(self, values: Floats) -> Floats:
        shifted = np.append(values[:-1], values[-1] - self.origin)
        scales = np.abs(self.back).max(axis=1)
        return np.asarray(np.linalg.solve(self.back / scales[:, None], shifted / scales))

    def local(self, root: Root, tau: float) -> Local:
        own, window = self.equations, self.window(tau)
        residual = own.residual(root.coefficients)
        collapsed = window.is_collapsed(usual := window.width(residual, own.weights))
        if collapsed or not root.solved:
            return Local(root, tau, None, np.inf, collapsed)
        width = max(WIDER * usual, _AS_WIDE * root.width)
        near = np.flatnonzero(np.abs(residual) < width)
        densities = (1 - (residual[near] / width) ** 2) * (0.75 / width)
        jacobian = own.jacobian(near, densities)
        if np.linalg.cond(jacobian) > 1e8:  # a rare dummy's plane can pass far from all its rows
            tails = 0.0075 / width / (1 + (residual / width) ** 2)
            jacobian += own.jacobian(np.arange(len(residual)), tails)
        inverse = np.linalg.pinv(jacobian)
        # To first order the standard error is off by as much as these sum to more than one.
        pull = inverse[-1]
        parts = (pull @ own.instruments(near)) * (inverse @ pull @ own.regressors[:, near])
        parts *= own.weights[near] * densities / (pull @ pull)
        repeats = self.design.units.repeats
        strength = 1 / (parts @ (parts if repeats is None else parts / repeats[near]))
        in_window = own.outcome[near[np.abs(residual[near]) < usual]]
        piled = mass_points.is_in_window(in_window, mass_points.count_error(tau, self.design.size))
        return Local(root, tau, self.back @ inverse, float(strength), piled)

    def influence(self, found: list[Local], terms: slice, rows: slice = slice(None)) -> Floats:
        """Of some terms at each quantile, in some rows."""
        own, instruments = self.equations, self.equations.instruments(rows)
        out = np.full((len(found), len(self.back[terms]), instruments.shape[1]), np.nan)
        for local, part in zip(found, out, strict=True):
            if local.inverse is not None:
                residual = own.residual(local.root.coefficients, rows)
                np.matmul(local.inverse[terms], instruments, out=part)
                part *= slopes(residual, local.tau, local.root.width) * own.weights[rows]
        return out.reshape(-1, out.shape[2]).T
