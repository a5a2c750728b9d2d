"""The two potential-outcome distributions behind every unconditional estimator.

An estimator supplies signed weights and the influence function of a weighted sum. Quantiles,
means and their influence functions follow here, once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.base.progress import track
from ivqte.design.data import Design
from ivqte.errors import IvqteError, listing
from ivqte.numerics.arrays import Bools, Floats, Ints, blocks, rowwise
from ivqte.numerics.distribution import Distribution, weighted_distribution

FEW_BEYOND = 10  # rows; with fewer beyond a quantile, its estimate is far from normal
_COLUMN_BLOCK = 2**21


class WeightedSum(Protocol):
    """The statistic Σ weights × h(Y, D), for any function h."""

    @property
    def weights(self) -> Floats: ...

    def influence(self, values: Floats) -> Floats:
        """Its influence function for each column of `values`, which holds h in each row.

        Rows of a second, independent sample follow those of the first.
        """


@dataclass(frozen=True)
class PotentialOutcomes:
    outcome: Floats
    treatment: Floats
    weights: Floats  # those of `total`, unless they were projected
    total: WeightedSum
    clusters: Ints | None  # of the influence function's rows
    running_max: bool = False

    @staticmethod
    def of(
        design: Design, total: WeightedSum, weights: Floats | None = None
    ) -> "PotentialOutcomes":
        weights = total.weights if weights is None else weights
        return PotentialOutcomes(design.outcome, design.treatment, weights, total, design.clusters)

    def __post_init__(self) -> None:
        if min(map(abs, self.masses)) < 1e-10 * np.abs(self.total.weights).sum():
            raise IvqteError(
                "The first stage is exactly zero: the weights of one arm sum to zero, so there are "
                "no compliers. Use another instrument."
            )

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
        used = (np.flatnonzero(rows & (weights != 0)) for rows in self.in_arm)
        return tuple(
            weighted_distribution(self.outcome[rows], weights[rows], self.running_max)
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

    def _require_memory(self, count: int) -> None:
        size = len(self.outcome)
        require_memory(
            size * (count + 8) + 3 * count**2,
            f"The joint covariance of {count:,} estimates on {size:,} rows",
            "Ask for fewer quantiles at a time, or use fewer rows.",
        )

    def influence(self, column: Callable[[int], Floats], count: int) -> Floats:
        """The influence of `count` weighted sums, a few at a time so that memory stays bounded."""
        size = len(self.outcome)
        self._require_memory(count)
        out = None
        parts = list(blocks(count, size, _COLUMN_BLOCK))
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
        return np.asarray(self.arms[1].quantile(quantiles) - self.arms[0].quantile(quantiles))

    def effect_influence(self, quantiles: Floats | None, log: Log) -> Floats:
        if quantiles is not None:
            return self._quantile_influence(quantiles, log)
        effect = self.deviation(1, self.outcome) - self.deviation(0, self.outcome)
        return self.influence(lambda _: effect, 1)

    def cdf_deviation(self, arm: int, value: float) -> Floats:
        return self.steps((value, value), (1.0 - arm, float(arm)))

    def steps(self, values: Sequence[float], scales: Sequence[float]) -> Floats:
        """The h for Σ scale_d × F_d(value_d) over both arms. It takes four values, so it is
        looked up and not computed."""
        table = [
            scale
            / self.masses[arm]
            * (below - float(self._unprojected[arm].at(np.array(value), raw=True)))
            for arm, (value, scale) in enumerate(zip(values, scales, strict=True))
            for below in (0, 1)
        ]

        def look_up(outcome: Floats, treated: Bools) -> Floats:
            below = ((outcome <= values[1]) & treated) | ((outcome <= values[0]) & ~treated)
            return np.take(table, 2 * treated.view(np.uint8) + below)

        return rowwise(look_up, self.outcome, self.in_arm[1])

    def sparsities(self, arm: int, quantiles: Floats) -> Floats:
        """1/f at each quantile of the arm; NaN on a mass point."""
        rows = np.flatnonzero(self.in_arm[arm])
        outcome, weights = self.outcome[rows], self.total.weights[rows] / self.masses[arm]
        clusters = None if self.clusters is None else self.clusters[rows]
        distribution, out, squares = self.arms[arm], [], weights**2
        for tau, value in zip(quantiles, distribution.quantile(quantiles), strict=True):
            if clusters is None:
                below = sum(squares[r] @ (outcome[r] <= value) for r in blocks(len(rows), 2))
                variance = (1 - 2 * tau) * below + tau**2 * squares.sum()
            else:
                variance = np.sum(np.bincount(clusters, weights * ((outcome <= value) - tau)) ** 2)
            out.append(distribution.sparsity(tau, float(np.sqrt(variance))))
        return np.array(out)

    def graininess(self, quantiles: Floats) -> Floats:
        """The variance that each effect has because its quantiles move a whole row at a time."""
        shares = (np.abs(self.total.weights[rows]) for rows in self.in_arm)
        steps = [each @ each / each.sum() / m for each, m in zip(shares, self.masses, strict=True)]
        return np.asarray(sum((self.sparsities(d, quantiles) * steps[d]) ** 2 for d in (0, 1)))

    def quantile_deviation(self, arm: int, tau: float, sparsity: float) -> Floats:
        below = self.cdf_deviation(arm, float(self.arms[arm].quantile(np.array(tau))))
        return below * (0.0 if np.isnan(sparsity) else -sparsity)

    def _quantile_influence(self, quantiles: Floats, log: Log) -> Floats:
        """Of the differences in quantiles. A column is NaN where the influence does not exist."""
        self._require_memory(len(quantiles))
        slopes = np.array([self.sparsities(arm, quantiles) for arm in (0, 1)])

        values = np.array([arm.quantile(quantiles) for arm in self.arms])
        scales = np.nan_to_num(slopes) * [
            [1],
            [-1],
        ]  # a cdf that is too high gives too low a quantile

        out = self.influence(
            lambda j: self.steps(values[:, j].tolist(), scales[:, j].tolist()), len(quantiles)
        )
        undefined = np.isnan(slopes).any(axis=0)
        out[:, undefined] = np.nan
        self._report(quantiles, slopes, log)
        return out

    def _report(self, quantiles: Floats, slopes: Floats, log: Log) -> None:
        fewest = min(int(arm.counts.sum()) for arm in self.arms)
        check_tails(quantiles, fewest, log)
        tied = np.array([arm.counts[arm.position(quantiles)] > 1 for arm in self.arms])
        on_mass = (np.isnan(slopes) & tied).any(axis=0)
        if on_mass.any():
            log.doubt(
                "mass_point",
                "The outcome has a mass point at quantile "
                f"{listing(quantiles[on_mass].tolist())}, where the estimate is not normal and no "
                "standard error is given.",
                'Use band(kind="discrete").',
            )
        if (flat := np.isnan(slopes).any(axis=0) & ~on_mass).any():
            log.doubt(
                "undefined",
                "One row carries all the weight near quantile "
                f"{listing(quantiles[flat].tolist())}, so no standard error is given.",
                "Use quantiles nearer the middle, or more rows.",
            )


def check_tails(quantiles: Floats, rows: float, log: Log) -> None:
    extreme = rows * np.minimum(quantiles, 1 - quantiles) < FEW_BEYOND - 1e-9
    if extreme.any():
        log.doubt(
            "extreme_quantile",
            f"Too few rows lie beyond quantile {listing(quantiles[extreme].tolist())} (under "
            f"{FEW_BEYOND} in the smaller arm), so the interval there is unreliable.",
            "Use quantiles nearer the middle.",
        )
