"""Permutation tests: how extreme a statistic is among those of the assignments that could have been drawn.

If the treatment affects nobody, every outcome is the same under any assignment, so the p-value is exact
(Fisher 1935). A studentised statistic makes it valid in large samples for the weaker null of no effect on
average (Chung and Romano 2013; Bugni, Canay and Shaikh 2018).

The effect on a mean is Σ π_s τ_s, for each stratum's share π_s of the weight and its difference in means
τ_s. Its variance is

    Σ π_s² [v_1s + v_0s + (τ_s - τ)² / n_s],

where v is the usual variance of an arm's mean over its units, and the stratum has n_s units. In a stratum
with one unit in some arm, such as a pair, (τ_s - τ)² stands for the whole bracket.

A quantile is studentised through the cdf. Its statistic is that of the mean of 1{Y > q}, at the pooled
quantile q, which no assignment moves. To first order that equals the quantile effect over its standard
error (Bahadur 1966), and it needs no density, so it serves on ties too.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from ivqte.base.threads import one_thread
from ivqte.base.workers import in_parallel
from ivqte.inference.assignments import Assignments
from ivqte.numerics.arrays import Floats, Ints, group_sums

_NUMBERS = 2**20  # in the assignments of one batch, which bounds the memory
_BATCHES = 8  # that a worker takes at a time
_EQUAL = 1e-9  # two statistics that differ by this share are equal but for rounding
_NO_SPREAD = 1e-14  # of a column's variance; it keeps a variance of zero from leaving only rounding


class Statistic(Protocol):
    @property
    def width(self) -> int:
        """About how many numbers it holds for each draw."""

    def __call__(self, assignments: list[Floats]) -> Floats:
        """Draws × columns."""


@dataclass(frozen=True)
class MeanGaps:
    """The stratified difference in the means of some columns."""

    features: tuple[Floats, ...]  # for each shape, strata × units × (W, W², T, TW, T²)
    treated: tuple[int, ...]
    least_variance: Floats
    is_studentised: bool

    @staticmethod
    def of(
        columns: Floats, weights: Floats, unit_of: Ints, design: Assignments, *, studentised: bool
    ) -> "MeanGaps":
        """A unit has the weight W, and the weighted total T of each column."""
        count, columns = int(unit_of.max()) + 1, columns - weights @ columns
        mass = np.bincount(unit_of, weights)[:, None]
        totals, features = group_sums(columns * weights[:, None], unit_of, count), []
        for units in design.units:
            w, t = mass[units], totals[units]
            t -= w * t.sum(axis=1, keepdims=True) / w.sum(axis=1, keepdims=True)
            features.append(np.concatenate([w, w * w, t, t * w, t * t], axis=2))
        least = _NO_SPREAD * (weights @ columns**2) / count + np.finfo(float).tiny
        return MeanGaps(tuple(features), design.treated, least, studentised)

    @property
    def width(self) -> int:
        return sum(each.shape[0] * (each.shape[1] + 3 * each.shape[2]) for each in self.features)

    @cached_property
    def _totals(self) -> list[Floats]:
        return [each.sum(axis=1, keepdims=True) for each in self.features]

    def __call__(self, assignments: list[Floats]) -> Floats:
        shares, gaps, within, between = [], [], 0.0, []
        for z, features, totals, m in zip(
            assignments, self.features, self._totals, self.treated, strict=True
        ):
            size, sums = features.shape[1], z @ features
            (high, of_high), (low, of_low) = _arm(sums, m), _arm(totals - sums, size - m)
            shares.append(share := totals[:, :, :1])
            gaps.append(high - low)
            has_lone_unit = min(m, size - m) == 1
            within = within + (
                0.0 if has_lone_unit else np.sum(share**2 * (of_high + of_low), axis=0)
            )
            between.append(share**2 / (1 if has_lone_unit else size))
        gap = np.concatenate(gaps)
        effect = np.sum(np.concatenate(shares) * gap, axis=0)
        if not self.is_studentised:
            return np.asarray(effect)
        variance = within + np.sum(np.concatenate(between) * (gap - effect) ** 2, axis=0)
        return np.asarray(effect / np.sqrt(np.maximum(variance, self.least_variance)))


def _arm(sums: Floats, units: int) -> tuple[Floats, Floats]:
    """Its mean T/W, and m/(m - 1) Σ (T_u - mean × W_u)² / W² over its m units."""
    mass, squares = sums[:, :, :1], sums[:, :, 1:2]
    total, product, total_squares = np.split(sums[:, :, 2:], 3, axis=2)
    mean = total / mass
    spread = total_squares - 2 * mean * product + mean**2 * squares
    return mean, spread / mass**2 * units / max(units - 1, 1)


@dataclass(frozen=True)
class QuantileGaps:
    """The differences between the arms' quantiles, with each arm weighted to the strata's shares."""

    outcome: Floats  # in rising order
    weights: Floats
    unit_of: Ints
    quantiles: Floats
    design: Assignments

    @staticmethod
    def of(
        outcome: Floats, weights: Floats, unit_of: Ints, quantiles: Floats, design: Assignments
    ) -> "QuantileGaps":
        order = np.argsort(outcome)
        return QuantileGaps(outcome[order], weights[order], unit_of[order], quantiles, design)

    @property
    def width(self) -> int:
        return 3 * len(self.outcome)

    def __call__(self, assignments: list[Floats]) -> Floats:
        mass, by_arm = np.bincount(self.unit_of, self.weights), []
        for arm in (0, 1):
            factors = np.empty((assignments[0].shape[1], len(mass)))
            for z, units in zip(assignments, self.design.units, strict=True):
                chosen, own = z if arm else 1 - z, mass[units][:, :, None]
                scaled = chosen * (own.sum(axis=1, keepdims=True) / (chosen @ own))
                factors[:, units] = scaled.transpose(1, 0, 2)
            cdfs = np.cumsum(factors[:, self.unit_of] * self.weights, axis=1)
            ranks = self.quantiles * (1 - _EQUAL)
            by_arm.append(self.outcome[[np.searchsorted(cdf, ranks) for cdf in cdfs]])
        return np.asarray(by_arm[1] - by_arm[0])


@dataclass(frozen=True)
class PValues:
    statistics: Floats  # of each column, and then the largest in size
    p_values: Floats
    draws: int
    is_exact: bool  # whether every assignment was tried


def p_values(
    statistic: Statistic, design: Assignments, draws: int, seed: list[int], n_jobs: int
) -> PValues:
    """Two-sided. Among random draws the observed assignment counts too, which keeps the test's level."""
    total, observed = design.count(draws), statistic(design.observed())
    count, size = total or draws, max(1, _NUMBERS // statistic.width)
    starts = range(0, count, size)
    jobs = (starts[j : j + _BATCHES] for j in range(0, len(starts), _BATCHES))
    sizes = _with_largest(np.abs(observed))[0]
    work = partial(_as_extreme, statistic, design, sizes, count, None if total else seed)
    extreme = np.sum(in_parallel(work, jobs, n_jobs, "Permutations", len(starts)), axis=0)
    shares = extreme / count if total else (extreme + 1) / (count + 1)
    return PValues(np.append(observed, sizes[-1]), shares, count, bool(total))


def _with_largest(sizes: Floats) -> Floats:
    return np.column_stack([sizes, sizes.max(axis=1)])


def _as_extreme(
    statistic: Statistic,
    design: Assignments,
    observed: Floats,
    count: int,
    seed: list[int] | None,
    starts: range,
) -> list[Ints]:
    """For each batch, how many assignments are at least as extreme. Without a `seed` they go by number."""

    def batches() -> Iterator[list[Floats]]:
        for start in starts:
            numbers = np.arange(start, min(count, start + starts.step))
            if seed is None:
                yield design.numbered(numbers)
            else:
                yield design.drawn(np.random.default_rng([*seed, start]), len(numbers))

    with one_thread(), np.errstate(all="ignore"):
        sizes = (_with_largest(np.abs(statistic(each))) for each in batches())
        return [
            np.sum(each >= observed - _EQUAL * np.maximum(observed, each.mean(axis=0)), axis=0)
            for each in sizes
        ]
