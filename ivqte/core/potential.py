"""The distributions of the potential outcomes, which are behind every unconditional estimator.

An estimator supplies signed weights W and the influence function of a weighted sum. The potential
outcome of the treatment arm d then has the cdf

    F_d(y) = Σ W 1{D = d, Y ≤ y} / Σ W 1{D = d}

(Frölich and Melly 2007). An effect is a contrast of the arms' means, or of their quantiles. Each error
is to first order a weighted sum of some h(Y, D), which is here called its *deviation*:

    a mean:      1{D = d} (Y - μ_d) / m_d,  where the arm's mass m_d is Σ W 1{D = d};
    a cdf:       1{D = d} (1{Y ≤ y} - F_d(y)) / m_d;
    a quantile:  that of the cdf there, times minus the sparsity 1 / f_d (Bahadur 1966).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.base.parts import Part
from ivqte.base.progress import track
from ivqte.design.data import Design
from ivqte.errors import IvqteError, quantiles_named
from ivqte.numerics.arrays import Bools, Floats, Ints, blocks
from ivqte.numerics.distribution import Distribution, weighted_distribution
from ivqte.numerics.rounding import interpolated, share_below
from ivqte.variance.linearisation import Linearisation
from ivqte.variance.sandwich import Variance

_NO_MASS = 1e-10  # of the weights' absolute sum; an arm with less has only rounding
_COLUMN_BLOCK = 2**21  # very long columns go one at a time, so that their temporaries are reused


class WeightedSum(Part, ABC):
    """The statistic Σ weights × h(Y, D), for any function h."""

    weights: Floats

    @abstractmethod
    def influence(self, values: Floats) -> Floats:
        """Its influence function for each column of `values`, which holds h in each row.

        Rows of a second, independent sample follow those of the first.
        """

    @abstractmethod
    def linearisation(self, design: Design) -> Linearisation:
        """Of the difference between the two distributions that it weights."""


@runtime_checkable
class Streaming(Protocol):
    """A weighted sum whose influence in a row may need no other row, but for a few totals."""

    @property
    def streams(self) -> bool: ...

    def product(self, values: Callable[[slice], Floats], count: int) -> Floats:
        """The cross-product of the influence for `count` functions, which `values` gives as
        functions × some rows."""


@dataclass(frozen=True)
class PotentialOutcomes(Part):
    outcome: Floats
    treatment: Floats  # each row's arm, from 0
    weights: Floats  # those of `total`, unless they were projected
    total: WeightedSum
    variance: Variance  # on the influence function's rows
    running_max: bool = False  # how a cdf is made monotone, if not by sorting its values
    rounding: Floats | None = None  # as in the design
    stata_rule: bool = False  # whether reported quantiles follow the rule of Stata's ivqte
    contrast: tuple[float, ...] = (-1.0, 1.0)  # the effect's coefficient on each arm

    @staticmethod
    def of(
        design: Design, total: WeightedSum, weights: Floats | None = None
    ) -> "PotentialOutcomes":
        weights = total.weights if weights is None else weights
        rows = design.outcome, design.arm_ids, weights, total, design.variance
        contrast = (-1.0, 1.0, *[0.0] * (len(design.arm_labels) - 2))
        return PotentialOutcomes(*rows, rounding=design.rounding, contrast=contrast)

    def __post_init__(self) -> None:
        if min(map(abs, self.masses)) < _NO_MASS * np.abs(self.total.weights).sum():
            raise IvqteError(
                "The first stage is exactly zero: the weights of one arm sum to zero, so there are "
                "no compliers. Use another instrument."
            )

    def with_variance(self, variance: Variance) -> "PotentialOutcomes":
        """A copy that keeps the distributions that have been sorted."""
        other = copy(self)
        object.__setattr__(other, "variance", variance)
        return other

    def between(self, base: int, arm: int) -> "PotentialOutcomes":
        """With the arms numbered anew, so that the effect is that of `arm` against `base`."""
        order = [base, arm, *(j for j in range(len(self.contrast)) if j not in (base, arm))]
        other = replace(self, treatment=np.argsort(order)[self.treatment.astype(np.intp)])
        vars(other)["arms"] = tuple(self.arms[j] for j in order)  # which are sorted already
        return other

    @cached_property
    def in_arm(self) -> tuple[Bools, ...]:
        return tuple(self.treatment == arm for arm in range(len(self.contrast)))

    @property
    def _compared(self) -> dict[int, float]:
        """The arms that enter the effect, and their coefficients."""
        return {arm: coefficient for arm, coefficient in enumerate(self.contrast) if coefficient}

    @cached_property
    def arms(self) -> tuple[Distribution, ...]:
        return self._distributions(self.weights)

    @cached_property
    def _unprojected(self) -> tuple[Distribution, ...]:
        same = np.array_equal(self.weights, self.total.weights)
        return self.arms if same else self._distributions(self.total.weights)

    def _distributions(self, weights: Floats) -> tuple[Distribution, ...]:
        used = (rows & (weights != 0) for rows in self.in_arm)
        return tuple(
            weighted_distribution(self.outcome[rows], weights[rows], running_max=self.running_max)
            if self.rounding is None
            else interpolated(
                self.outcome[rows], self.rounding[rows], weights[rows], running_max=self.running_max
            )
            for rows in used
        )

    @cached_property
    def masses(self) -> tuple[float, ...]:
        """Each arm's total weight: with an instrument, an estimate of the complier share."""
        return tuple(float(self.total.weights @ rows) for rows in self.in_arm)

    def average(self, arm: int, values: Floats) -> float:
        """The values are first shifted by one of them, so that a far origin costs no digits."""
        weights = self.weights * self.in_arm[arm]
        return float(weights @ (values - values[0]) / weights.sum() + values[0])

    def mean(self, arm: int) -> float:
        return self.average(arm, self.outcome)

    def deviation(self, arm: int, values: Floats) -> Floats:
        """The h whose weighted sum is the error in the arm's mean of `values`."""
        shifted = (values - values[0]) * self.in_arm[arm] / self.masses[arm]
        centre = self.total.weights @ shifted / self.masses[arm]
        return np.asarray(shifted - centre * self.in_arm[arm])

    def _require_memory(self, count: int, *, whole: bool = True) -> None:
        size = len(self.outcome)
        require_memory(
            size * (count + 8) * whole + 3 * count**2,
            f"The joint covariance of {count:,} estimates on {size:,} rows",
            "Ask for fewer quantiles at a time, or use fewer rows.",
        )

    def influence(self, column: Callable[[int], Floats], count: int) -> Floats:
        """The influence of `count` weighted sums, a few at a time so that memory stays bounded."""
        size = len(self.outcome)
        self._require_memory(count)
        out = None
        parts = list(blocks(count, size, _COLUMN_BLOCK if 4 * size < _COLUMN_BLOCK else 1))
        for part in track(parts, "Standard errors", len(parts)):
            columns = [column(j) for j in range(count)[part]]
            values = np.array(columns).T if columns[1:] else columns[0][:, None]
            block = self.total.influence(values)
            if len(parts) == 1:
                return block
            out = np.empty((len(block), count), order="F") if out is None else out
            out[:, part] = block
        return np.empty((size, 0)) if out is None else out

    def effect(self, quantiles: Floats | None) -> Floats:
        """The difference in each quantile, or in the mean if there are none."""
        if quantiles is None:
            return np.array([sum(c * self.mean(arm) for arm, c in self._compared.items())])
        return np.asarray(sum(c * self.quantiles(d, quantiles) for d, c in self._compared.items()))

    def quantiles(self, arm: int, quantiles: Floats) -> Floats:
        """Stata's is the k-th of both arms' outcomes, if the cdf is at most τ at k of them. On a
        mass point that is the value before it, so standard errors never follow that rule."""
        if not self.stata_rule:
            return self.arms[arm].quantile(quantiles)
        support = np.unique(self.outcome)
        heights = np.sort(self.arms[arm].at(support, raw=True))
        return np.asarray(support[np.maximum(np.searchsorted(heights, quantiles, "right"), 1) - 1])

    def effect_influence(self, quantiles: Floats | None, log: Log) -> Floats:
        """Rows × quantiles, or one column for the mean. It is NaN at a mass point."""
        if quantiles is None:
            effect = sum(c * self.deviation(d, self.outcome) for d, c in self._compared.items())
            return self.influence(lambda _: np.asarray(effect), 1)
        self._require_memory(len(quantiles))
        values, scales, undefined = self._quantile_steps(quantiles, log)
        out = self.influence(lambda j: self.step(values[:, j], scales[:, j]), len(quantiles))
        out[:, undefined] = np.nan
        return out

    def cdf_deviation(self, arm: int, value: float) -> Floats:
        return self.step(np.full(len(self.contrast), value), np.eye(len(self.contrast))[arm])

    def _below(self, rows: Ints | slice, value: float | Floats) -> Floats:
        """Whether each of the rows is at or under `value`; with rounding, what share of it is."""
        outcome = self.outcome[rows]
        if self.rounding is None:
            return np.asarray(outcome <= value)
        low, high = self.rounding[rows].T
        return share_below(value - outcome, outcome - low, high - outcome)

    def step(self, values: Floats, scales: Floats) -> Floats:
        """The deviation of Σ scale_d × F_d(value_d) over the arms."""
        look_up = self._steps(values[:, None], scales[:, None])
        return np.concatenate([look_up(rows)[0] for rows in blocks(len(self.outcome), 4)])

    def _steps(self, values: Floats, scales: Floats) -> Callable[[slice], Floats]:
        """The same for each column of `values` and `scales` (arms × sums), as sums × some rows."""
        heights = scales / np.array(self.masses)[:, None]
        pairs = zip(self._unprojected, values, strict=True)
        floors = -heights * np.array([arm.at(points, raw=True) for arm, points in pairs])

        def look_up(rows: slice) -> Floats:
            arm = self.treatment[rows].astype(np.intp)
            out = heights.T.take(arm, axis=1)
            out *= self._below(rows, values.T.take(arm, axis=1))
            out += floors.T.take(arm, axis=1)
            return np.asarray(out)

        return look_up

    def cdf_errors(self, arm: int, quantiles: Floats) -> Floats:
        """The sampling error of the arm's cdf at each of its quantiles, with the first step taken as
        known: the root of Σ_g (Σ_{i in g} w_i (1{Y_i ≤ q} - τ))². It sets the density's bandwidth."""
        rows = np.flatnonzero(self.in_arm[arm])
        outcome, weights = self.outcome[rows], self.total.weights[rows] / self.masses[arm]
        units, out, squares = self.variance.units, [], weights**2
        clusters = None if units.clusters is None else units.clusters[rows]
        squares = squares if units.repeats is None else squares / units.repeats[rows]
        for tau, value in zip(quantiles, self.arms[arm].quantile(quantiles), strict=True):
            if clusters is None:
                below = sum(squares[r] @ (outcome[r] <= value) for r in blocks(len(rows), 2))
                out.append((1 - 2 * tau) * below + tau**2 * squares.sum())
            else:
                under = outcome <= value if self.rounding is None else self._below(rows, value)
                out.append(np.sum(np.bincount(clusters, weights * (under - tau)) ** 2))
        return np.asarray(np.sqrt(out))

    def sparsities(self, arm: int, quantiles: Floats) -> Floats:
        """1/f at each quantile of the arm; NaN on a mass point."""
        pairs = zip(quantiles, self.cdf_errors(arm, quantiles).tolist(), strict=True)
        return np.array([self.arms[arm].sparsity(tau, error) for tau, error in pairs])

    def rounding_slack(self, quantiles: Floats) -> Floats:
        """How far the effects on interpolated quantiles can lie from those on the sample's."""
        slack = np.zeros(len(quantiles))
        for rows, arm in zip(self.in_arm, self.arms, strict=True):
            if self.rounding is not None:
                low, high = self.rounding[rows].T
                steps = np.maximum(self.outcome[rows] - low, high - self.outcome[rows])
                values = arm.quantile(quantiles)
                slack += [steps[(low <= q) & (q <= high)].max(initial=0) for q in values]
        return slack

    def discreteness(self, quantiles: Floats) -> Floats:
        """The variance that each effect has because its quantiles move a whole row at a time."""
        variance = np.zeros(len(quantiles))
        for arm, coefficient in self._compared.items():
            sizes = np.abs(self.total.weights[self.in_arm[arm]])
            step = sizes @ sizes / sizes.sum() / self.masses[arm]
            variance += (coefficient * step * self.sparsities(arm, quantiles)) ** 2
        return variance

    def quantile_deviation(self, arm: int, tau: float, sparsity: float) -> Floats:
        below = self.cdf_deviation(arm, float(self.arms[arm].quantile(np.array(tau))))
        return below * (0.0 if np.isnan(sparsity) else -sparsity)

    def _quantile_steps(self, quantiles: Floats, log: Log) -> tuple[Floats, Floats, Bools]:
        """For the effects on quantiles: the values and the scales of `_steps`, and where the
        influence does not exist."""
        values = np.array([arm.quantile(quantiles) for arm in self.arms])
        scales, on_a_tie = np.zeros(values.shape), np.zeros(len(quantiles), dtype=bool)
        for d, coefficient in self._compared.items():
            scales[d], arm = -coefficient * self.sparsities(d, quantiles), self.arms[d]
            on_a_tie |= np.isnan(scales[d]) & (arm.counts[arm.position(quantiles)] > 1)
        undefined = np.isnan(scales).any(axis=0)
        if on_a_tie.any():
            report_mass_point(quantiles[on_a_tie], interpolated=self.rounding is not None, log=log)
        if lone := quantiles[undefined & ~on_a_tie].tolist():
            log.warn(
                "undefined",
                f"One row carries all the weight near {quantiles_named(lone)}, so no standard "
                "error is given.",
                "Use quantiles nearer the middle, or more rows.",
            )
        return values, np.nan_to_num(scales), np.asarray(undefined)

    def effect_product(self, quantiles: Floats, log: Log) -> Floats | None:
        """The cross-product of `effect_influence`, if it can be had a block of rows at a time."""
        if not (isinstance(self.total, Streaming) and self.total.streams):
            return None
        self._require_memory(len(quantiles), whole=False)
        values, scales, undefined = self._quantile_steps(quantiles, log)
        out = self.total.product(self._steps(values, scales), len(quantiles))
        out[undefined] = out[:, undefined] = np.nan
        return out


def report_mass_point(quantiles: Floats, *, interpolated: bool, log: Log) -> None:
    log.warn(
        "mass_point",
        f"The outcome has a mass point at {quantiles_named(quantiles)}, where the "
        "estimate is not normal, so it has an interval and no standard error.",
        'See conf_int(), or band(kind="discrete") on an unconditional fit.'
        + ("" if interpolated else ' If the outcome is rounded, use ties="interpolate".'),
    )
