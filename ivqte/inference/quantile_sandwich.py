"""The density-weighted Hessian of a quantile regression, and the check that a density exists."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import report_mass_point
from ivqte.errors import listing
from ivqte.numerics import mass_points
from ivqte.numerics.arrays import Floats, Ints, order_statistic, weighted_sd
from ivqte.numerics.distribution import weighted_distribution

_NORMAL_IQR = 1.349
_QUARTILES = np.array([0.25, 0.75])


@dataclass(frozen=True)
class Bread:
    inverse: Any  # a matrix or what multiplies like one, and None if every row is on the plane
    degrees: float  # of freedom, from the rows under the kernel (Satterthwaite)
    through: int  # the rows on the plane
    touches_mass: bool  # the plane passes through more tied rows than sampling error explains
    rests_on_mass: bool  # and those rows are most of the estimated density


def residual_scale(residual: Floats, weights: Floats, rule: str) -> float:
    """The paper's is the standard deviation. A few large outcomes inflate it, so "robust" takes
    Silverman's (1986) lesser of that and the interquartile range of a normal."""
    scale = weighted_sd(residual, weights)
    if rule == "robust":
        if weights.min() == weights.max():
            ranks = np.ceil(_QUARTILES * len(residual)).astype(int) - 1
            low, high = (order_statistic(residual, rank) for rank in ranks)
        else:
            low, high = weighted_distribution(residual, weights).quantile(_QUARTILES)
        scale = min(scale, (high - low) / _NORMAL_IQR) or scale
    return float(scale)


def bread(
    invert: Callable[[Ints, Floats], Any],
    terms: int,
    weights: Floats,
    residual: Floats,
    width: float,
    tau: float,
) -> Bread:
    """The inverse of J in Abadie, Angrist and Imbens' Theorem 3.2, with a biweight kernel.
    `invert` takes some rows and their weights in it."""
    count = len(residual)
    if not width > 0:
        return Bread(None, np.inf, count, True, True)
    near = np.flatnonzero(np.abs(residual) < width)
    close = residual[near]
    shape = (1 - (close / width) ** 2) ** 2
    kernel = weights[near] * shape
    through = int(np.count_nonzero(close == 0))
    tied = mass_points.tied_on_the_fit(through, terms)
    touches = mass_points.is_mass_point(tied, mass_points.count_error(tau, count))
    # The rows that the plane passes through give it full rank.
    inverse = invert(near, kernel * (15 / 16 / width))
    degrees = max(1.0, float(kernel.sum() ** 2 / (kernel @ kernel)) / 2)
    rests = touches and mass_points.is_most_of_the_density(tied, float(shape.sum()))
    return Bread(inverse, degrees, through, touches, rests)


def report_mass_points(
    quantiles: Floats, breads: list[Bread], interpolated: bool, log: Log
) -> None:
    resting = np.array([each.rests_on_mass for each in breads])
    if resting.any():
        report_mass_point(quantiles[resting], interpolated, log)
    if (partly := np.array([each.touches_mass for each in breads]) & ~resting).any():
        log.warn(
            "mass_point",
            "For some rows the fit lies on a mass point of the outcome at quantile "
            f"{listing(quantiles[partly].tolist())}, so the standard errors there are approximate.",
            'For a valid band, fit method="weighting" and use band(kind="discrete").',
        )
