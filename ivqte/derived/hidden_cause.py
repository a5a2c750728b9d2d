"""Bounds on a weighting estimate when a hidden cause can move the odds of treatment by a factor Γ.

A row's weight is A + B, where A is the row itself if it belongs to the target, and B is its odds of being in
the other arm. Under Tan's (2006) model the true weight is A + θB, for some θ between 1/Γ and Γ. An arm's
cdf at y is highest when θ is Γ up to y and 1/Γ beyond, so one sort gives that extreme cdf, and with it the
bounds on every quantile. A mean is least under the same weights, for the best y (Zhao, Small and
Bhattacharya 2019). Exchanging Γ and 1/Γ gives the other side.

The influence is that of the weighted estimate at those θ, which are optimal and so add nothing to it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivqte.core.potential import PotentialOutcomes
from ivqte.design.data import ARM_OF
from ivqte.first_step.scores.compliers import Reweighted
from ivqte.inference import bounds, ties
from ivqte.inference.bounds import Rank
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.distribution import Distribution
from ivqte.record.record import Record


@dataclass(frozen=True)
class _Arm:
    """Running sums over its distinct outcomes."""

    support: Floats
    counts: Ints
    fixed: Floats  # of A
    movable: Floats  # of B

    def totals(self, gamma: float, values: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """At each y, the sums of weight × `values` up to y and over all, when θ is Γ up to y."""
        fixed, movable = (np.cumsum(each * values) for each in (self.fixed, self.movable))
        return fixed + gamma * movable, fixed[-1] + gamma * movable + (
            movable[-1] - movable
        ) / gamma

    def extreme_cdf(self, gamma: float) -> Distribution:
        cdf = np.maximum.accumulate(np.divide(*self.totals(gamma)))
        return Distribution(self.support, self.counts, cdf, cdf)

    def extreme_mean(self, gamma: float) -> tuple[float, float]:
        """The least if Γ is above one, and else the greatest; and the y at which θ changes."""
        centre = self.support[len(self.support) // 2]
        means = self.totals(gamma, self.support - centre)[1] / self.totals(gamma)[1]
        best = np.argmin(means) if gamma > 1 else np.argmax(means)
        return float(means[best] + centre), float(self.support[best])


@dataclass(frozen=True)
class HiddenCause:
    record: Record
    outcomes: PotentialOutcomes
    total: Reweighted

    @cached_property
    def _arm_of(self) -> Ints:
        return self.outcomes.treatment.astype(np.intp)

    @cached_property
    def _weights(self) -> tuple[Floats, Floats]:
        """A and B."""
        in_target = self._arm_of == ARM_OF.get(self.record.population, self._arm_of)
        fixed = self.total.sampling * in_target
        return fixed, np.maximum(self.total.weights - fixed, 0.0)

    @cached_property
    def _arms(self) -> list[_Arm]:
        arms = []
        for rows in self.outcomes.in_arm:
            support, places = np.unique(self.outcomes.outcome[rows], return_inverse=True)
            sums = (np.bincount(places, each[rows]) for each in self._weights)
            arms.append(_Arm(support, np.bincount(places), *sums))
        return arms

    @cached_property
    def _cdf_errors(self) -> Floats:
        assert self.record.quantiles is not None
        return np.array([self.outcomes.cdf_errors(arm, self.record.quantiles) for arm in (0, 1)])

    def at(self, gamma: float, which: Ints) -> dict[str, Floats]:
        """The bounds and the interval, at the places `which` among the quantiles."""
        # The lower bound takes the treated's least and the untreated's greatest.
        sides = [np.array([1 / gamma, gamma]), np.array([gamma, 1 / gamma])]
        level, degrees = self.record.inference.level, self.record.degrees[which]
        if self.record.quantiles is None:
            values, errors = np.array([[self._mean(each) for each in sides]]).transpose(2, 0, 1)
            ends = bounds.imbens_manski(values, errors, level, degrees)
        else:
            values, ends = self._quantiles(sides, self.record.quantiles, which)
        return dict(
            zip(
                ("lower", "upper", "conf_low", "conf_high"),
                np.hstack([values, ends]).T,
                strict=True,
            )
        )

    def _influence(
        self, gammas: Floats, thresholds: Floats, deviations: Floats, scales: Floats
    ) -> Floats:
        """Of the sum over the arms of scale × the weighted mean of the `deviations`, as one column."""
        arm, (fixed, movable) = self._arm_of, self._weights
        theta = np.append(1 / gammas, gammas)[arm + 2 * (self.outcomes.outcome <= thresholds[arm])]
        weights = fixed + theta * movable
        masses = np.bincount(arm, weights)
        h = (deviations - (np.bincount(arm, weights * deviations) / masses)[arm]) * (
            scales / masses
        )[arm]
        influence = (weights * h)[:, None]
        self.total.score.correct(influence, self.total.sensitivity, (theta * h)[:, None])
        return np.asarray(influence)

    def _mean(self, gammas: Floats) -> tuple[float, float]:
        means, thresholds = np.array(list(map(_Arm.extreme_mean, self._arms, gammas))).T
        deviations, signs = self.outcomes.outcome - means[self._arm_of], np.array([-1.0, 1.0])
        return means @ signs, self.outcomes.variance.errors(
            self._influence(gammas, thresholds, deviations, signs)
        )[0]

    def _of_cdfs(self, gammas: Floats, points: Floats, scales: Floats) -> Floats:
        return self._influence(
            gammas, points, 1.0 * (self.outcomes.outcome <= points[self._arm_of]), scales
        )

    def _quantiles(
        self, sides: list[Floats], quantiles: Floats, which: Ints
    ) -> tuple[Floats, Floats]:
        record, variance = self.record, self.outcomes.variance
        values, errors, tied = np.full((3, len(which), 2), np.nan)
        cdfs = [list(map(_Arm.extreme_cdf, self._arms, gammas)) for gammas in sides]
        for row, j in enumerate(which.tolist()):
            ranks = [
                list(map(Rank, own, [quantiles[j]] * 2, self._cdf_errors[:, j])) for own in cdfs
            ]
            is_tied = bounds.are_on_ties(ranks, corrects=record.inference.rule.corrects)
            for side, (gammas, arms) in enumerate(zip(sides, ranks, strict=True)):
                points = np.array([part.value for part in arms])
                values[row, side] = points[1] - points[0]
                if is_tied:
                    points, scales = np.array(
                        [ties.step_near(p.distribution, p.rank) for p in arms]
                    ).T
                    cov = variance.covariance(
                        np.hstack([self._of_cdfs(gammas, points, s) for s in np.diag(scales)])
                    )
                    tied[row, side] = bounds.on_ties(
                        arms, cov, record.inference.level, record.degrees[j, 0]
                    )[side]
                else:
                    sparsities = np.array([part.sparsity for part in arms])
                    errors[row, side] = variance.errors(
                        self._of_cdfs(gammas, points, sparsities * [1, -1])
                    )[0]
        ends = bounds.imbens_manski(values, errors, record.inference.level, record.degrees[which])
        return values, np.where(np.isnan(tied), ends, tied)
