"""The confidence interval for an effect that is only known to lie between two bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ivqte.inference import ties
from ivqte.numerics.arrays import Floats
from ivqte.numerics.distribution import Distribution
from ivqte.numerics.student import as_student

_HALVINGS = 40  # of the range between the two critical values, which leaves only rounding


def imbens_manski(bounds: Floats, errors: Floats, level: float, degrees: Floats | float) -> Floats:
    """Each array is effects × (lower, upper). The critical value c solves Φ(c + Δ/σ) - Φ(-c) = level, for
    the bounds' distance Δ and their larger error σ (Imbens and Manski 2004). It falls from the two-sided
    value to the one-sided one as the bounds part, since the effect cannot then be near both."""
    apart = np.maximum(np.diff(bounds, axis=1), 0.0) / errors.max(axis=1, keepdims=True)
    low, high = (np.full(apart.shape, ndtri(each)) for each in (level, (1 + level) / 2))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_short = ndtr(middle + apart) - ndtr(-middle) < level
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.asarray(bounds + [-1, 1] * as_student(high, degrees) * errors)


@dataclass(frozen=True)
class Rank:
    """One arm's part in a bound on a quantile effect: the quantile of this distribution at this rank."""

    distribution: Distribution
    rank: float
    error: float  # of the cdf there, roughly; it sets the density's bandwidth

    @property
    def value(self) -> float:
        return float(self.distribution.quantile(np.array(self.rank)))

    @cached_property
    def sparsity(self) -> float:
        """1/f, which is NaN on a mass point."""
        return self.distribution.sparsity(self.rank, self.error)

    @property
    def is_near_tie(self) -> bool:
        return self.distribution.has_material_tie(self.rank, self.error)


def are_on_ties(sides: Sequence[Sequence[Rank]], *, corrects: bool) -> bool:
    """Whether either bound needs the interval for ties: on a mass point, or if the rule `corrects`, near one."""
    parts = (part for arms in sides for part in arms)
    return any(np.isnan(part.sparsity) or (corrects and part.is_near_tie) for part in parts)


def on_ties(arms: Sequence[Rank], cov: Floats, level: float, degrees: float) -> Floats:
    """The two-sided interval of one bound, from the covariance of the two arms' errors in rank."""
    critical = as_student(np.array([ndtri((1 + level) / 2)]), degrees)
    distributions, ranks = [arm.distribution for arm in arms], [arm.rank for arm in arms]
    return np.asarray(ties.differences(distributions, ranks, cov, critical)[0, 0])
