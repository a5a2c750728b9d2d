"""Unconditional effects by weighting: Frölich and Melly (2007), or Firpo (2007) when Z = D.

With the propensity score p = P(Z = 1 | X), each row has the weight of their equation (6),

    W = (2D - 1) (Z - p) / (p (1 - p)),

and `PotentialOutcomes` turns those into the compliers' two distributions. A regression adjustment or
a learner changes the weights, and a projection makes them nonnegative.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes, WeightedSum
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import IvqteError
from ivqte.estimators import stata
from ivqte.estimators.estimates import (
    Estimator,
    Request,
    Unconditional,
    population,
    require_all_arms,
    unconditional,
)
from ivqte.estimators.options import Convention, Target, Terms, Trim, WithInstrument, needs_of
from ivqte.first_step.checks import balance
from ivqte.first_step.checks.scores import fit_score
from ivqte.first_step.models import Auto, Kernel, Learner, Model, Series
from ivqte.first_step.regressions.adjustment import adjusted_sum, beyond_the_covariates
from ivqte.first_step.regressions.orthogonal import orthogonal_sum
from ivqte.first_step.scores.compliers import by_contrast
from ivqte.first_step.scores.learner import LearntScore
from ivqte.first_step.scores.projection import nonnegative
from ivqte.first_step.scores.propensity import Trimmed
from ivqte.first_step.scores.score import DEFAULT_TRIM
from ivqte.numerics.arrays import Floats

_MATERIAL = 1.15  # the ratio between the two standard errors from which the difference matters


@dataclass(frozen=True)
class Weighting(Estimator):
    propensity: Model = Auto()
    trim: Trim = DEFAULT_TRIM
    target: Target = "all"
    projection: WithInstrument[Series | Kernel | None] = None
    adjust: Terms = None
    convention: Convention = None

    def needs(self) -> Needs:
        further = None if self.adjust is None else beyond_the_covariates(self.adjust)
        return replace(needs_of(self.propensity, further, projection=self.projection), arms=True)

    def refuse(self, given: Collection[str]) -> None:
        stata.refuse(self, given)
        if isinstance(self.propensity, Learner) and self.projection is not None:
            raise IvqteError("A projection would undo a Learner's orthogonal moment. Remove one.")
        if self.adjust is not None and self.projection is not None:
            raise IvqteError("A projection would undo the balance that adjust= gives. Remove one.")
        if self.adjust is not None and isinstance(self.propensity, Learner):
            raise IvqteError(
                "A Learner adjusts the outcome itself, and would ignore adjust=. Remove it."
            )

    def estimate(self, design: Design, request: Request, log: Log) -> Unconditional:
        require_all_arms(design, target=self.target, trim=self.trim, convention=self.convention)
        model, projection = self.propensity, self.projection
        if self.convention:
            steps = stata.first_steps(self, design, log)
            model, projection = steps["propensity"], steps["projection"]
        refit = not self.convention  # Stata keeps the score that it fitted before trimming
        is_plain = not (self.adjust or projection or self.convention or isinstance(model, Learner))
        first = fit_score(
            design,
            model,
            self.trim,
            log,
            self.target,
            seed=request.seed,
            refit=refit,
            may_adjust=is_plain,
        )
        design, total = first.design, self._weighted_sum(first, request, log)
        weights, projected = total.weights, None
        log.later(balance.check, design, first.score, weights, log, may_adjust=is_plain)
        if projection is not None:
            projected = nonnegative(design, weights / design.weights, projection, None, log)
            weights = design.weights * projected.weights
        outcomes = PotentialOutcomes.of(design, total, weights)
        if self.convention and design.instruments is not None and projected is None:
            outcomes = replace(outcomes, stata_rule=True)
        method = "weighting" if self.adjust is None else "doubly robust weighting"
        how = f"{population(design, self.target)}, by {method}"
        effect = unconditional(outcomes, design, request, how, log)
        if request.corrected and request.quantiles is None and projected is not None:
            effect = _as_projected(effect, projected.mean_influence(design, total), log)
        resolved = replace(self, propensity=first.model, projection=projection)
        return replace(effect, score=first.score, population=self.target, resolved=resolved)

    def _weighted_sum(self, first: Trimmed, request: Request, log: Log) -> WeightedSum:
        design, score, target = first.design, first.score, self.target
        if isinstance(self.propensity, Learner) and isinstance(score, LearntScore):
            return orthogonal_sum(design, score, self.propensity, target, request.seed, log)
        if self.adjust is not None:
            return adjusted_sum(design, score, self.adjust, target, request.quantiles, log)
        if self.convention:
            return first.contrast.centred(2 * design.treatment - 1)
        return first.contrast if target == "all" else by_contrast(design, score, target)


def _as_projected(effect: Unconditional, projected: Floats, log: Log) -> Unconditional:
    """In the limit a projection leaves the influence that of W. A skewed mean is far from that."""
    usual = effect.influence()
    errors = [effect.design.variance.errors(each)[0] for each in (projected, usual)]
    if material := not 1 / _MATERIAL < errors[0] / errors[1] < _MATERIAL:
        log.warn(
            "projection",
            "The projection smooths the weights of the most extreme outcomes. The standard "
            "error allows for that, but it can bias a skewed mean.",
            "Remove projection=.",
        )
    return replace(effect, influence=lambda: projected if material else usual)
