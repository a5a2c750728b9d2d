"""Pointwise intervals that hold where the outcome is tied, and an estimate is not normal."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from ivqte.core.potential import PotentialOutcomes
from ivqte.inference.process import as_student
from ivqte.numerics.arrays import Bools, Floats, Ints
from ivqte.numerics.mass_points import TIED_ROWS
from ivqte.variance.sandwich import Variance

_LEVELS = np.append(np.arange(1, 100) / 100, [0.975, 0.995, 0.999, 0.9999])
_USUAL_LEVELS = (0.9, 0.95, 0.99)
_ANGLES = np.linspace(0, 2 * np.pi, 72, endpoint=False)

# From some critical values to the intervals' ends, as critical values × terms × 2.
IntervalAt: TypeAlias = Callable[[Floats], Floats]


class Tied(Protocol):
    """What an estimator of quantiles knows about ties."""

    def material(self) -> Bools:
        """The quantiles at which they would spoil a normal interval."""

    def intervals(self, variance: Variance, which: Ints) -> dict[int, IntervalAt]:
        """For those of some quantiles that can have an interval."""


@dataclass(frozen=True)
class TiedIntervals:
    """The intervals of some estimates at many levels."""

    positions: Ints  # in the estimates, read row by row
    levels: Floats
    ends: Floats  # levels × positions × 2
    p_values: Floats

    def at(self, level: float) -> Floats:
        """Between two levels, the wider interval."""
        rung = np.searchsorted(self.levels, level - 1e-12)
        beyond = np.tile([-np.inf, np.inf], (len(self.positions), 1))
        return np.asarray(self.ends[rung] if rung < len(self.levels) else beyond)

    def pared(self, level: float) -> "TiedIntervals":
        """The usual levels alone, as all of them together would trace out the rows' outcomes."""
        kept = np.isin(self.levels, [*_USUAL_LEVELS, level])
        return replace(self, levels=self.levels[kept], ends=self.ends[kept])


def by_level(
    intervals: Mapping[int, IntervalAt], shown: Ints, degrees: Floats, level: float
) -> TiedIntervals | None:
    """From the `intervals` of some quantiles, which are for every fitted term, the intervals of the
    terms that are `shown`. A p-value is the level at which zero comes inside."""
    levels = np.union1d(_LEVELS, [level])
    rungs = ndtri((1 + levels) / 2)
    deviates = np.union1d(rungs, np.arange(0.02, 8.2, 0.02))
    found = {
        j: interval(as_student(deviates, degrees[j]))[:, shown] for j, interval in intervals.items()
    }
    if not found:
        return None
    ends = np.concatenate(list(found.values()), axis=1)
    terms = len(shown)
    outside = (ends[..., 0] > 0) | (ends[..., 1] < 0)
    farthest = np.max(outside * (deviates[:, None] + 1e-9), axis=0)
    return TiedIntervals(
        (terms * np.array(list(found))[:, None] + np.arange(terms)).ravel(),
        levels,
        ends[np.searchsorted(deviates, rungs)],
        2 * ndtr(-farthest),
    )


@dataclass(frozen=True)
class TiedEffects:
    """The cdfs are normal even where their quantiles are not. The interval holds every difference
    of two quantiles that some pair of cdfs within the likelihood-ratio ellipse would give.

    Without ties that is the usual interval. With them it is cautious, except that it can fall to
    94% when the quantile is at the very edge of a jump in both arms.
    """

    outcomes: PotentialOutcomes
    quantiles: Floats

    def material(self) -> Bools:
        found = np.zeros(len(self.quantiles), dtype=bool)
        for d, arm in enumerate(self.outcomes.arms):
            if arm.counts.max() >= TIED_ROWS:
                errors = self.outcomes.cdf_errors(d, self.quantiles)
                found |= list(map(arm.has_material_tie, self.quantiles, errors))
        return found

    def intervals(self, variance: Variance, which: Ints) -> dict[int, IntervalAt]:
        outcomes, found = self.outcomes, dict[int, IntervalAt]()
        for j, tau in zip(which.tolist(), self.quantiles[which], strict=True):
            if any(arm.largest_tie(1e-9, 1.0) for arm in outcomes.arms):
                columns = np.array([_deviation(outcomes, arm, tau) for arm in (0, 1)]).T
                cov = variance.covariance(outcomes.total.influence(columns))
                found[j] = partial(_differences, outcomes, tau, cov)
        return found


def _deviation(outcomes: PotentialOutcomes, arm: int, tau: float) -> Floats:
    """The cdf's error at the end of the quantile's jump that is nearer to `tau`, scaled to what it
    would be at `tau`."""
    distribution = outcomes.arms[arm]
    value = float(distribution.quantile(np.array(tau)))
    ends = np.array([np.nextafter(value, -np.inf), value])
    heights = distribution.at(ends)
    spreads = heights * (1 - heights)
    side = np.argmin(np.abs(heights - tau) + (spreads < 1e-3 * tau * (1 - tau)))
    scale = np.sqrt(tau * (1 - tau) / max(spreads[side], 1e-9))
    return np.asarray(outcomes.cdf_deviation(arm, ends[side]) * scale)


def _differences(outcomes: PotentialOutcomes, tau: float, cov: Floats, critical: Floats) -> Floats:
    errors = np.sqrt(np.diag(cov))
    turn = np.arccos(np.clip(cov[0, 1] / (errors.prod() or np.inf), -1.0, 1.0))
    angles = np.append(_ANGLES, [turn, turn + np.pi])
    zero, one = (
        arm.quantile(np.clip(tau + np.outer(critical, error * np.cos(angles - phase)), 1e-9, 1.0))
        for arm, error, phase in zip(outcomes.arms, errors, (0.0, turn), strict=True)
    )
    gaps = one - zero
    return np.column_stack([gaps.min(axis=1), gaps.max(axis=1)])[:, None]
