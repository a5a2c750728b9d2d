"""Lee's (2009) bounds, for an outcome that some rows lack.

Suppose that the treatment moves everyone's response in one direction. Those who respond in the arm with
the lower rate would then respond in either, and they are the share p of the other arm's respondents, where p
is the ratio of the two rates. At worst they are that arm's lowest p, and at best its highest. So their

    quantile τ lies between that arm's quantiles pτ and 1 - p + pτ, and their
    mean lies between q - E(q - Y)₊/p at its quantile q of rank p, and q + E(Y - q)₊/p at that of rank 1 - p.

The second form gives the row at the threshold a fractional weight, and its derivative in q is zero.

The rates and the distributions are sums under Frölich and Melly's weights. So with an instrument they are
the compliers', provided that the instrument moves the response only through the treatment.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.estimators.estimates import Estimates
from ivqte.first_step.checks.scores import fit_score
from ivqte.first_step.models import Model
from ivqte.first_step.scores.compliers import Reweighted
from ivqte.inference import ties
from ivqte.inference.bounds import Rank
from ivqte.numerics.arrays import Floats
from ivqte.variance.linearisation import Linearisation

SIDES = ("lower", "upper")
_ROUNDING = 1e-9  # two rates that differ by less are equal


@dataclass(frozen=True)
class Trimming:
    design: Design  # a lost row has some respondent's outcome, and no weight among the respondents
    responds: Floats
    everyone: Reweighted

    @staticmethod
    def of(design: Design, model: Model, trim: float | str | None, log: Log) -> "Trimming":
        """The score is fitted on all rows, and does not see the outcome."""
        first = fit_score(replace(design, outcome=np.zeros(design.size)), model, trim, log)
        outcome = design.outcome[first.kept]
        responds = ~np.isnan(outcome)
        for arm in (arm for arm in (0, 1) if not responds[first.design.treatment == arm].any()):
            raise IvqteError(
                f"No row with {design.roles.treatment} = {arm} has a value of {design.roles.outcome}, so "
                "nothing bounds the effect. Check the outcome's coding."
            )
        filled = replace(first.design, outcome=np.where(responds, outcome, outcome[responds][0]))
        trimming = Trimming(filled, 1.0 * responds, first.contrast)
        trimming.check_rates(log)
        return trimming

    @cached_property
    def rates(self) -> Floats:
        """Of response, without the treatment and with it."""
        arms, weights = self.design.treatment.astype(np.intp), self.everyone.weights
        return np.asarray(np.bincount(arms, weights * self.responds) / np.bincount(arms, weights))

    def check_rates(self, log: Log) -> None:
        text = "The compliers' response rates are estimated as {:.3f} and {:.3f}".format(
            *self.rates
        )
        if self.rates.min() <= 0:
            raise IvqteError(
                f"{text}, so they have no bounds. Bound the effect of the instrument itself."
            )
        if self.rates.max() > 1 + _ROUNDING:
            log.warn(
                "attrition",
                f"{text}, and no rate can be above one. That may be chance, or the instrument may move "
                "the response directly.",
                "Compare with the bounds on the effect of the instrument itself.",
            )

    @property
    def trimmed(self) -> int:
        """The arm that responds more often."""
        return int(np.argmax(self.rates))

    @property
    def kept(self) -> float:
        """p, the share of its respondents that is kept."""
        ratio = float(self.rates.min() / self.rates.max())
        return 1.0 if ratio > 1 - _ROUNDING else ratio

    @cached_property
    def respondents(self) -> PotentialOutcomes:
        total, responds = self.everyone, self.responds
        among = replace(
            total, weights=total.weights * responds, sensitivity=total.sensitivity * responds
        )
        return PotentialOutcomes.of(self.design, among)

    @cached_property
    def _kept_deviation(self) -> Floats:
        """Of p, whose logarithm is the difference between those of the two rates."""
        arms = self.design.treatment.astype(np.intp)
        relative = (self.responds - self.rates[arms]) / np.array(self.respondents.masses)[arms]
        return np.asarray(self.kept * relative * np.where(arms == self.trimmed, -1, 1))

    def influence(self, deviations: Floats, slopes: Floats) -> Floats:
        """Of sums over the respondents, whose derivatives in p are the `slopes`."""
        deviations *= self.responds[:, None]
        deviations += np.outer(slopes, self._kept_deviation).T
        return self.everyone.influence(deviations)

    def _from_the_top(self, side: int) -> bool:
        """Whether this bound on the effect keeps the trimmed arm's highest outcomes."""
        return side == self.trimmed

    def mean(self, side: int) -> tuple[float, Floats, float]:
        """The bound, its deviation, and its derivative in p."""
        outcomes, arm, p = self.respondents, self.trimmed, self.kept
        direction, distribution = 1 if self._from_the_top(side) else -1, outcomes.arms[arm]
        threshold = float(distribution.quantile(np.array(1 - p if direction > 0 else p)))
        if p == 1:  # signed weights can bring a cdf to its end before the last outcome
            threshold = float(distribution.support[0 if direction > 0 else -1])
        beyond = direction * np.maximum(direction * (outcomes.outcome - threshold), 0.0)
        excess, sign = outcomes.average(arm, beyond), 2 * arm - 1
        deviation = outcomes.deviation(arm, beyond) / p - outcomes.deviation(
            1 - arm, outcomes.outcome
        )
        return (
            sign * (threshold + excess / p - outcomes.mean(1 - arm)),
            sign * deviation,
            -sign * excess / p**2,
        )

    def ranks(self, quantiles: Floats) -> list[list[Rank]]:
        """For each quantile and side in turn, each arm's part in the bound."""
        outcomes, p = self.respondents, self.kept
        by_arm = []
        for arm in (0, 1):
            at = np.column_stack([quantiles, quantiles])
            if arm == self.trimmed:
                at = p * at + (1 - p) * np.array([self._from_the_top(side) for side in (0, 1)])
            distinct, places = np.unique(at, return_inverse=True)
            pairs = zip(distinct.tolist(), outcomes.cdf_errors(arm, distinct).tolist(), strict=True)
            parts = [Rank(outcomes.arms[arm], *pair) for pair in pairs]
            by_arm.append([parts[j] for j in places.ravel()])
        return [list(pair) for pair in zip(*by_arm, strict=True)]

    def rank_slope(self, tau: float, side: int) -> float:
        """The derivative in p of the trimmed arm's rank."""
        return tau - self._from_the_top(side)

    def in_rank(self, arms: list[Rank], tau: float, side: int) -> Floats:
        """Rows × arms: the influence on each arm's cdf less that on its rank, which serves on ties."""
        steps = [ties.step_near(part.distribution, part.rank) for part in arms]
        columns = [
            self.respondents.cdf_deviation(arm, at) * scale for arm, (at, scale) in enumerate(steps)
        ]
        return self.influence(
            np.array(columns).T, -self.rank_slope(tau, side) * np.eye(2)[self.trimmed]
        )


@dataclass(frozen=True, kw_only=True)
class Bounds(Estimates):
    """Its two terms are the lower and the upper bound."""

    trimming: Trimming
    ranks: list[list[Rank]]  # none for a mean

    def linearisation(self) -> Linearisation:
        model = self.trimming.respondents.total.linearisation(self.design)
        return replace(model, loadings=np.repeat(model.loadings, len(SIDES), axis=1))


def _around_the_estimate(bounds: Floats, trimming: Trimming, log: Log) -> Floats:
    """Trimming at random leaves a mean as it is, so the bounds must hold the respondents' own effect."""
    estimate = trimming.respondents.effect(None).item()
    if trimming.kept < 1 and not bounds[0] <= estimate <= bounds[1]:
        log.warn(
            "attrition",
            "The compliers' estimated distribution has negative weight in a tail, so trimming moved a bound "
            "the wrong way. That bound is put at the respondents' own effect, and is too narrow.",
            "Quote the interval and not the bounds, or bound the quantiles.",
        )
    return np.array([min(bounds[0], estimate), max(bounds[1], estimate)])


def lee_bounds(trimming: Trimming, quantiles: Floats | None, log: Log) -> Bounds:
    ranks = [] if quantiles is None else trimming.ranks(quantiles)
    if quantiles is None:
        values, deviations, slopes = map(np.array, zip(*map(trimming.mean, (0, 1)), strict=True))
        values = _around_the_estimate(values, trimming, log)
    else:
        values = np.array([treated.value - untreated.value for untreated, treated in ranks])
        signed = np.array([[-untreated.sparsity, treated.sparsity] for untreated, treated in ranks])
        deviations = np.empty((len(ranks), trimming.design.size))
        for j, arms in enumerate(ranks):
            points = np.array([part.value for part in arms])
            deviations[j] = trimming.respondents.step(points, -np.nan_to_num(signed[j]))
        in_p = [trimming.rank_slope(tau, side) for tau in quantiles.tolist() for side in (0, 1)]
        slopes = np.where(np.isnan(signed).any(axis=1), np.nan, signed[:, trimming.trimmed] * in_p)
    influence = trimming.influence(deviations.T, np.nan_to_num(slopes))
    influence[:, np.isnan(slopes)] = np.nan
    return Bounds(
        "", "", trimming.design, SIDES, values.reshape(-1, 2), lambda: influence,
        score=trimming.everyone.score, trimming=trimming, ranks=ranks,
    )  # fmt: skip
