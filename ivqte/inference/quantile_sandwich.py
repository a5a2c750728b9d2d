"""The two parts of a quantile regression's covariance J⁻¹ Σ J⁻¹.

With weights w, regressors x and residuals e, the bread inverts Powell's kernel estimate

    J = Σ w_i K(e_i / h) x_i x_i' / h,

and the meat Σ is the covariance of Σ w_i (τ - 1{e_i < 0}) x_i (Abadie, Angrist and Imbens 2002,
Theorems 3.1 and 3.2). J needs the residuals to have a density, which they lack on a mass point.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.core.potential import report_mass_point
from ivqte.design.data import Design
from ivqte.errors import quantiles_named
from ivqte.first_step.scores.compliers import Reweighted
from ivqte.numerics import mass_points
from ivqte.numerics.arrays import Bools, Floats, Ints, blocks, weighted_sd
from ivqte.numerics.distribution import weighted_quantile

_NORMAL_IQR = 1.349
_BIWEIGHT = 15 / 16  # makes (1 - u²)² integrate to one


@dataclass(frozen=True)
class Bread:
    inverse: Any  # a matrix or what multiplies like one, and None if every row is on the fit
    degrees: float  # of freedom, from the rows under the kernel (Satterthwaite)
    tied: int  # the rows on the fit that its terms do not explain
    on_mass_point: bool
    has_density: bool  # whether those rows leave enough of the kernel to the others


def robust_scale(residual: Floats, weights: Floats) -> float:
    """min(sd, IQR / 1.349), which a few large outcomes do not inflate (Silverman 1986)."""
    deviation = weighted_sd(residual, weights)
    quartile_range = np.ptp(weighted_quantile(residual, weights, [0.25, 0.75]))
    return float(min(deviation, quartile_range / _NORMAL_IQR) or deviation)


def bread(
    invert: Callable[[Ints, Floats], Any],
    terms: int,
    weights: Floats,
    residual: Floats,
    bandwidth: float,
    tau: float,
) -> Bread:
    """J⁻¹ with a biweight kernel. `invert` takes some rows and their weights in J."""
    if not bandwidth > 0:
        tied = mass_points.tied_on_the_fit(len(residual), terms)
        return Bread(None, np.inf, tied, on_mass_point=True, has_density=False)
    near = np.flatnonzero(np.abs(residual) < bandwidth)
    shape = (1 - (residual[near] / bandwidth) ** 2) ** 2
    kernel = weights[near] * shape
    tied = mass_points.tied_on_the_fit(int(np.sum(residual[near] == 0)), terms)
    on_mass_point = mass_points.is_mass_point(tied, mass_points.count_error(tau, len(residual)))
    has_density = not (on_mass_point and mass_points.is_most_of_the_density(tied, shape.sum()))
    # The rows that the fit passes through give J full rank.
    inverse = invert(near, kernel * (_BIWEIGHT / bandwidth))
    degrees = max(1.0, float(kernel.sum() ** 2 / (kernel @ kernel)) / 2)
    return Bread(inverse, degrees, tied, on_mass_point, has_density)


def report_mass_points(quantiles: Floats, breads: list[Bread], design: Design, log: Log) -> None:
    has_density = np.array([bread.has_density for bread in breads])
    if not has_density.all():
        interpolated = design.rounding is not None
        report_mass_point(quantiles[~has_density], interpolated=interpolated, log=log)
    if (partly := has_density & [bread.on_mass_point for bread in breads]).any():
        log.warn(
            "mass_point",
            "For some rows the fit lies on a mass point of the outcome at "
            f"{quantiles_named(quantiles[partly])}, so the standard errors there are approximate.",
            'For a valid band, fit method="weighting" and use band(kind="discrete").',
        )


def require_room(design: Design, quantiles: Floats) -> None:
    """Raise unless the influence function and the covariance fit in memory."""
    count = len(design.regressor_names) * len(quantiles)
    require_memory(
        count * (design.size + 3 * count),
        f"The joint covariance of {count:,} coefficients on {design.size:,} rows",
        "Fit fewer quantiles at a time.",
    )


@dataclass(frozen=True)
class Process:
    """Regressions at several quantiles on independent rows. Their joint covariance is summed a
    block of rows at a time, so that the influence function of a long sample is never made."""

    basis: Floats  # rows × terms
    outcome: Floats
    coefficients: Floats  # terms × quantiles
    quantiles: Floats

    def sandwich(self, weights: Reweighted | Floats, breads: Floats) -> Floats:
        """B Σ B', where B is block-diagonal in the `breads` (quantiles × terms × terms)."""
        if isinstance(weights, Reweighted):
            cov = weights.product(self._moments, self.coefficients.size)
        else:
            cov = self._meat(weights)
        for _ in range(2):
            cov = (breads @ cov.reshape(*breads.shape[:2], -1)).reshape(cov.shape).T
        return np.asarray((cov + cov.T) / 2)

    def _below(self, rows: slice | Ints) -> Bools:
        return np.asarray(self.outcome[rows] < self.coefficients.T @ self.basis[rows].T)

    def _moments(self, rows: slice | Ints) -> Floats:
        """(τ - 1{e < 0}) x, as (quantiles × terms) × rows."""
        moments = (self.quantiles[:, None] - self._below(rows))[:, None] * self.basis[rows].T
        return np.asarray(moments.reshape(self.coefficients.size, -1))

    def _meat(self, weights: Floats) -> Floats:
        """Σ under known weights. Rows that lie between the same two fitted quantiles have the same
        rank scores, so each such layer needs one cross-product. The few rows at which the fitted
        quantiles cross are taken one by one."""
        (width, count), size = self.coefficients.shape, len(weights)
        layers = np.empty(size, dtype=np.min_scalar_type(count + 1))
        for rows in blocks(size, count + width):
            below = self._below(rows)
            layers[rows] = count - below.sum(axis=0, dtype=layers.dtype)
            layers[rows][(below[:-1] > below[1:]).any(axis=0)] = count + 1
        ends = np.cumsum(np.bincount(layers, minlength=count + 2))
        *ordered, crossed = np.split(np.argsort(layers, kind="stable"), ends[:-1])
        grams = np.zeros((count + 1, width, width))
        for gram, members in zip(grams, ordered, strict=True):
            for rows in blocks(len(members), min(width, 64)):
                part = self.basis.T.take(members[rows], axis=1) * weights[members[rows]]
                gram += part @ part.T
        scores = self.quantiles[:, None] - (np.arange(count)[:, None] >= np.arange(count + 1))
        meat = np.tensordot(scores[:, None] * scores, grams, 1).transpose(0, 2, 1, 3)
        meat = meat.reshape(width * count, -1)
        for rows in blocks(len(crossed), 64):
            part = self._moments(crossed[rows]) * weights[crossed[rows]]
            meat += part @ part.T
        return np.asarray(meat)
