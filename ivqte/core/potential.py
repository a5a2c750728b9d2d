"""The two potential-outcome distributions behind every unconditional estimator.

An estimator supplies signed weights and the influence function of a weighted sum. Quantiles,
means and their influence functions follow here, once.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.base.progress import track
from ivqte.design.data import Design
from ivqte.errors import IvqteError, listing
from ivqte.numerics.arrays import Bools, Floats, Ints, blocks
from ivqte.numerics.distribution import Distribution, weighted_distribution
from ivqte.numerics.rounding import interpolated, share_below
from ivqte.variance.linearisation import Linearisation
from ivqte.variance.sandwich import Variance

_COLUMN_BLOCK = 2**21  # very long columns go one at a time, so that their temporaries are reused


class WeightedSum(Protocol):
    """The statistic Σ weights × h(Y, D), for any function h."""

    @property
    def weights(self) -> Floats: ...

    def influence(self, values: Floats) -> Floats:
        """Its influence function for each column of `values`, which holds h in each row.

        Rows of a second, independent sample follow those of the first.
        """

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
class PotentialOutcomes:
    outcome: Floats
    treatment: Floats
    weights: Floats  # those of `total`, unless they were projected
    total: WeightedSum
    variance: Variance  # on the influence function's rows
    running_max: bool = False
    rounding: Floats | None = None  # as in the design
    counted: bool = False  # whether reported quantiles follow the rule of Stata's ivqte

    @staticmethod
    def of(
        design: Design, total: WeightedSum, weights: Floats | None = None
    ) -> "PotentialOutcomes":
        weights = total.weights if weights is None else weights
        return PotentialOutcomes(
            design.outcome,
            design.treatment,
            weights,
            total,
            design.variance,
            False,
            design.rounding,
        )

    def __post_init__(self) -> None:
        if min(map(abs, self.masses)) < 1e-10 * np.abs(self.total.weights).sum():
            raise IvqteError(
                "The first stage is exactly zero: the weights of one arm sum to zero, so there are "
                "no compliers. Use another instrument."
            )

    def with_variance(self, variance: Variance) -> "PotentialOutcomes":
        """A copy that keeps the distributions that have been sorted."""
        other = copy(self)
        object.__setattr__(other, "variance", variance)
        return other

    @cached_property
    def in_arm(self) -> tuple[Bools, Bools]:
        return self.treatment == 0, self.treatment == 1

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
            weighted_distribution(self.outcome[rows], weights[rows], self.running_max)
            if self.rounding is None
            else interpolated(
                self.outcome[rows], self.rounding[rows], weights[rows], self.running_max
            )
            for rows in used
        )

    @cached_property
    def masses(self) -> tuple[float, ...]:
        """Each arm's total weight: with an instrument, an estimate of the complier share."""
        return tuple(float(self.total.weights @ rows) for rows in self.in_arm)

    def average(self, arm: int, values: Floats) -> float:
        weights = self.weights * self.in_arm[arm]
        return float(weights @ (values - values[0]) / weights.sum() + values[0])

    def mean(self, arm: int) -> float:
        return self.average(arm, self.outcome)

    def deviation(self, arm: int, values: Floats) -> Floats:
        """The h whose weighted sum is the error in the arm's mean of `values`."""
        shifted = (values - values[0]) * self.in_arm[arm] / self.masses[arm]
        centre = self.total.weights @ shifted / self.masses[arm]
        return np.asarray(shifted - centre * self.in_arm[arm])

    def _require_memory(self, count: int, whole: bool = True) -> None:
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
            block = self.total.influence(
                np.array(columns).T if columns[1:] else columns[0][:, None]
            )
            if len(parts) == 1:
                return block
            out = np.empty((len(block), count), order="F") if out is None else out
            out[:, part] = block
        return np.empty((size, 0)) if out is None else out

    def effect(self, quantiles: Floats | None) -> Floats:
        """The difference in each quantile, or in the mean if there are none."""
        if quantiles is None:
            return np.array([self.mean(1) - self.mean(0)])
        return np.asarray(self.quantiles(1, quantiles) - self.quantiles(0, quantiles))

    def quantiles(self, arm: int, quantiles: Floats) -> Floats:
        """Stata's is the k-th of both arms' outcomes, if the cdf is at most τ at k of them. On a
        mass point that is the value before it, so standard errors never follow that rule."""
        if not self.counted:
            return self.arms[arm].quantile(quantiles)
        support = np.unique(self.outcome)
        heights = np.sort(self.arms[arm].at(support, raw=True))
        return np.asarray(support[np.maximum(np.searchsorted(heights, quantiles, "right"), 1) - 1])

    def effect_influence(self, quantiles: Floats | None, log: Log) -> Floats:
        if quantiles is not None:
            return self._quantile_influence(quantiles, log)
        effect = self.deviation(1, self.outcome) - self.deviation(0, self.outcome)
        return self.influence(lambda _: effect, 1)

    def cdf_deviation(self, arm: int, value: float) -> Floats:
        return self.steps((value, value), (1.0 - arm, float(arm)))

    def _below(self, rows: Ints | slice, value: float | Floats) -> Floats:
        """Whether each of the rows is at or under `value`; with rounding, what share of it is."""
        outcome = self.outcome[rows]
        if self.rounding is None:
            return np.asarray(outcome <= value)
        low, high = self.rounding[rows].T
        return share_below(value - outcome, outcome - low, high - outcome)

    def steps(self, values: Sequence[float], scales: Sequence[float]) -> Floats:
        """The h for Σ scale_d × F_d(value_d) over both arms."""
        look_up = self._steps(np.array(values)[:, None], np.array(scales)[:, None])
        return np.concatenate([look_up(rows)[0] for rows in blocks(len(self.outcome), 4)])

    def _steps(self, values: Floats, scales: Floats) -> Callable[[slice], Floats]:
        """That h for each column of `values` and `scales` (arms × sums), as sums × some rows."""
        heights = scales / np.array(self.masses)[:, None]
        pairs = zip(self._unprojected, values, strict=True)
        floors = -heights * np.array([arm.at(own, raw=True) for arm, own in pairs])

        def look_up(rows: slice) -> Floats:
            arm = self.in_arm[1][rows].astype(np.intp)
            out = heights.T.take(arm, axis=1)
            out *= self._below(rows, values.T.take(arm, axis=1))
            out += floors.T.take(arm, axis=1)
            return np.asarray(out)

        return look_up

    def cdf_errors(self, arm: int, quantiles: Floats) -> Floats:
        """Roughly, the sampling error of the arm's cdf at each of its quantiles."""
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
                slack += [
                    steps[(low <= q) & (q <= high)].max(initial=0) for q in arm.quantile(quantiles)
                ]
        return slack

    def graininess(self, quantiles: Floats) -> Floats:
        """The variance that each effect has because its quantiles move a whole row at a time."""
        shares = (np.abs(self.total.weights[rows]) for rows in self.in_arm)
        steps = [each @ each / each.sum() / m for each, m in zip(shares, self.masses, strict=True)]
        return np.asarray(sum((self.sparsities(d, quantiles) * steps[d]) ** 2 for d in (0, 1)))

    def quantile_deviation(self, arm: int, tau: float, sparsity: float) -> Floats:
        below = self.cdf_deviation(arm, float(self.arms[arm].quantile(np.array(tau))))
        return below * (0.0 if np.isnan(sparsity) else -sparsity)

    def _quantile_steps(self, quantiles: Floats, log: Log) -> tuple[Floats, Floats, Bools]:
        """For the differences in quantiles: each arm's values and scales, and where the influence
        does not exist."""
        slopes = np.array([self.sparsities(arm, quantiles) for arm in (0, 1)])
        values = np.array([arm.quantile(quantiles) for arm in self.arms])
        self._report(quantiles, slopes, log)
        signs = np.array([[1], [-1]])  # a cdf that is too high gives too low a quantile
        return values, np.nan_to_num(slopes) * signs, np.isnan(slopes).any(axis=0)

    def _quantile_influence(self, quantiles: Floats, log: Log) -> Floats:
        self._require_memory(len(quantiles))
        values, scales, undefined = self._quantile_steps(quantiles, log)
        out = self.influence(
            lambda j: self.steps(values[:, j].tolist(), scales[:, j].tolist()), len(quantiles)
        )
        out[:, undefined] = np.nan
        return out

    def effect_product(self, quantiles: Floats, log: Log) -> Floats | None:
        """The cross-product of `effect_influence`, if it can be had a block of rows at a time."""
        if not (isinstance(self.total, Streaming) and self.total.streams):
            return None
        self._require_memory(len(quantiles), False)
        values, scales, undefined = self._quantile_steps(quantiles, log)
        out = self.total.product(self._steps(values, scales), len(quantiles))
        out[undefined] = out[:, undefined] = np.nan
        return out

    def _report(self, quantiles: Floats, slopes: Floats, log: Log) -> None:
        tied = np.array([arm.counts[arm.position(quantiles)] > 1 for arm in self.arms])
        on_mass = (np.isnan(slopes) & tied).any(axis=0)
        if on_mass.any():
            report_mass_point(quantiles[on_mass], self.rounding is not None, log)
        if (flat := np.isnan(slopes).any(axis=0) & ~on_mass).any():
            log.warn(
                "undefined",
                "One row carries all the weight near quantile "
                f"{listing(quantiles[flat].tolist())}, so no standard error is given.",
                "Use quantiles nearer the middle, or more rows.",
            )


def report_mass_point(quantiles: Floats, interpolated: bool, log: Log) -> None:
    log.warn(
        "mass_point",
        f"The outcome has a mass point at quantile {listing(quantiles.tolist())}, where the "
        "estimate is not normal, so it has an interval and no standard error.",
        'See conf_int(), or band(kind="discrete") on an unconditional fit.'
        + ("" if interpolated else ' If the outcome is rounded, use ties="interpolate".'),
    )
