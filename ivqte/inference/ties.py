"""Pointwise intervals that hold where the outcome is tied, and an estimate is not normal.

`numerics.mass_points` says where that is. This module has the intervals of unconditional effects,
and `tied_regression` has those of a quantile regression.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from ivqte.base.parts import Part
from ivqte.core.potential import PotentialOutcomes
from ivqte.numerics.arrays import Bools, Floats, Ints
from ivqte.numerics.distribution import Distribution
from ivqte.numerics.mass_points import TIED_ROWS
from ivqte.numerics.student import as_student
from ivqte.variance.sandwich import Variance

_LEVELS = np.append(np.arange(1, 100) / 100, [0.975, 0.995, 0.999, 0.9999])
_USUAL_LEVELS = (0.9, 0.95, 0.99)
_ANGLES = np.linspace(0, 2 * np.pi, 72, endpoint=False)  # the points that trace the ellipse
_DEVIATES = np.arange(0.02, 8.2, 0.02)  # at which a p-value is read; the last gives about 1e-16
_TINY = 1e-9  # keeps a rank, a variance or a deviate off zero
_AT_AN_END = 1e-3  # a cdf with less than this share of the variance at τ is as good as 0 or 1

# From some critical values to the intervals' ends, as critical values × terms × 2.
IntervalAt: TypeAlias = Callable[[Floats], Floats]


class Tied(Protocol):
    """What an estimator of quantiles knows about ties."""

    def material(self) -> Bools:
        """The quantiles at which they would spoil a normal interval."""

    def intervals(self, variance: Variance, which: Ints) -> dict[int, IntervalAt]:
        """For those of some quantiles that can have an interval."""


@dataclass(frozen=True)
class TiedIntervals(Part):
    """The intervals of some estimates at many levels."""

    positions: Ints  # in the estimates, read row by row
    levels: Floats
    ends: Floats  # levels × positions × 2
    p_values: Floats

    def at(self, level: float) -> Floats:
        """Between two levels, the wider interval."""
        place = np.searchsorted(self.levels, level - 1e-12)  # which allows for rounding
        if place == len(self.levels):
            return np.tile([-np.inf, np.inf], (len(self.positions), 1))
        return np.asarray(self.ends[place])

    def put(self, columns: Mapping[str, Floats], level: float) -> None:
        """Write these intervals and p-values over the usual ones."""
        on_ties = (*self.at(level).T, self.p_values)
        for name, values in zip(("conf_low", "conf_high", "p_value"), on_ties, strict=True):
            np.put(columns[name], self.positions, values)

    def at_usual_levels(self, level: float) -> "TiedIntervals":
        """The usual levels alone, as all of them together would trace out the rows' outcomes."""
        kept = np.isin(self.levels, [*_USUAL_LEVELS, level])
        return replace(self, levels=self.levels[kept], ends=self.ends[kept])


def by_level(
    intervals: Mapping[int, IntervalAt], shown: Ints, degrees: Floats, level: float
) -> TiedIntervals | None:
    """From the `intervals` of some quantiles, which are for every fitted term, the intervals of the
    terms that are `shown`. A p-value is the level at which zero comes inside."""
    if not intervals:
        return None
    levels = np.union1d(_LEVELS, [level])
    critical = ndtri((1 + levels) / 2)
    deviates = np.union1d(critical, _DEVIATES)
    ends_at = [interval(as_student(deviates, degrees[j])) for j, interval in intervals.items()]
    ends = np.hstack([of_terms[:, shown] for of_terms in ends_at])
    excludes_zero = (ends[..., 0] > 0) | (ends[..., 1] < 0)
    farthest = np.max(excludes_zero * (deviates[:, None] + _TINY), axis=0)
    positions = np.add.outer(len(shown) * np.array(list(intervals)), np.arange(len(shown))).ravel()
    p_values = 2 * ndtr(-farthest)
    return TiedIntervals(positions, levels, ends[np.searchsorted(deviates, critical)], p_values)


@dataclass(frozen=True)
class TiedEffects:
    """The cdfs are normal even where their quantiles are not. The interval holds every difference
    of two quantiles that some pair of cdfs within the likelihood-ratio ellipse would give.

    Without ties that is the usual interval. With them it is cautious, except that it can fall to
    94% when the quantile is at the very edge of a jump in both arms.
    """

    effects: Sequence[PotentialOutcomes]  # each of its second arm against its first
    quantiles: Floats

    def material(self) -> Bools:
        is_near_tie = np.zeros(len(self.quantiles), dtype=bool)
        for d, arm in enumerate(self.effects[0].arms):
            if arm.counts.max() >= TIED_ROWS:
                errors = self.effects[0].cdf_errors(d, self.quantiles)
                is_near_tie |= list(map(arm.has_material_tie, self.quantiles, errors))
        return is_near_tie

    def intervals(self, variance: Variance, which: Ints) -> dict[int, IntervalAt]:
        if not any(arm.largest_tie(_TINY, 1.0) for arm in self.effects[0].arms):
            return {}

        def at(tau: float) -> IntervalAt:
            by_effect = []
            for outcomes in self.effects:
                steps = enumerate(step_near(arm, tau) for arm in outcomes.arms[:2])
                columns = np.array(
                    [outcomes.cdf_deviation(d, at) * scale for d, (at, scale) in steps]
                ).T
                cov = variance.covariance(outcomes.total.influence(columns))
                by_effect.append(partial(differences, outcomes.arms[:2], (tau, tau), cov))
            return lambda critical: np.hstack([each(critical) for each in by_effect])

        return {j: at(self.quantiles[j]) for j in which.tolist()}


def step_near(distribution: Distribution, tau: float) -> tuple[float, float]:
    """The cdf's error at the end of the quantile's jump that is nearer to `tau`, scaled to what it
    would be at `tau`."""
    value = float(distribution.quantile(np.array(tau)))
    ends = np.array([np.nextafter(value, -np.inf), value])
    heights = distribution.at(ends)
    variances = heights * (1 - heights)
    side = np.argmin(np.abs(heights - tau) + (variances < _AT_AN_END * tau * (1 - tau)))
    scale = np.sqrt(tau * (1 - tau) / max(variances[side], _TINY))
    return float(ends[side]), float(scale)


def differences(
    arms: Sequence[Distribution], ranks: Sequence[float], cov: Floats, critical: Floats
) -> Floats:
    """The range of Q₁(τ + u₁) - Q₀(τ + u₀) on the ellipse u' cov⁻¹ u = critical², as critical values × 1 × 2.

    Each u is a cosine, and the cosine of the angle between them is their correlation.
    """
    errors = np.sqrt(np.diag(cov))
    turn = np.arccos(np.clip(cov[0, 1] / (errors.prod() or np.inf), -1.0, 1.0))
    angles = np.append(_ANGLES, [turn, turn + np.pi])
    untreated, treated = (
        arm.quantile(np.clip(tau + np.outer(critical, error * np.cos(angles - phase)), _TINY, 1.0))
        for arm, tau, error, phase in zip(arms, ranks, errors, (0.0, turn), strict=True)
    )
    gaps = treated - untreated
    return np.column_stack([gaps.min(axis=1), gaps.max(axis=1)])[:, None]
