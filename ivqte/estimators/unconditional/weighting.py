"""Unconditional effects by weighting: Frölich and Melly (2007), or Firpo (2007) when Z = D."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes, WeightedSum
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import IvqteError
from ivqte.estimators import stata
from ivqte.estimators.estimates import Estimator, Request, Unconditional, population, unconditional
from ivqte.estimators.options import Convention, Target, Terms, Trim, WithInstrument, needs_of
from ivqte.first_step.checks import balance
from ivqte.first_step.checks.scores import scored
from ivqte.first_step.models import Auto, Kernel, Learner, Model, Series
from ivqte.first_step.regressions.adjustment import adjusted_sum, beyond_the_covariates
from ivqte.first_step.regressions.orthogonal import orthogonal_sum
from ivqte.first_step.scores.compliers import by_contrast
from ivqte.first_step.scores.learner import LearntScore
from ivqte.first_step.scores.projection import nonnegative
from ivqte.first_step.scores.propensity import DEFAULT_TRIM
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
        return needs_of(self.propensity, further, projection=self.projection)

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
        own = replace(self, **stata.first_steps(self, design, log)) if self.convention else self
        return own._weigh(design, request, log)

    def _weigh(self, design: Design, request: Request, log: Log) -> Unconditional:
        """F_d(y) = Σ W 1{D = d, Y ≤ y} / Σ W 1{D = d}, with W as in their equation (6)."""
        model, target = self.propensity, self.target
        first = scored(
            design, model, self.trim, log, target, False, request.seed, not self.convention
        )
        design, score = first.design, first.score
        total: WeightedSum
        if isinstance(model, Learner) and isinstance(score, LearntScore):
            total = orthogonal_sum(design, score, model, target, request.seed, log)
        elif self.adjust is not None:
            total = adjusted_sum(
                design, score, self.adjust, target, request.quantiles is not None, log
            )
        elif self.convention:
            total = first.contrast.centred(2 * design.treatment - 1)
        else:
            total = first.contrast if target == "all" else by_contrast(design, score, target)
        weights, projected = total.weights, None
        log.later(balance.check, design, weights, log)
        if self.projection is not None:
            projected = nonnegative(design, weights / design.weights, self.projection, None, log)
            weights = design.weights * projected.weights
        outcomes = PotentialOutcomes.of(design, total, weights)
        if self.convention and design.instruments is not None and projected is None:
            outcomes = replace(outcomes, counted=True)
        how = f"{population(design, target)}, by {'doubly robust ' * (self.adjust is not None)}weighting"
        found = unconditional(outcomes, design, request, how, log)
        if request.corrected and request.quantiles is None and projected is not None:
            found = _as_projected(found, projected.mean_influence(design, total), log)
        return replace(
            found, score=score, population=target, resolved=replace(self, propensity=first.model)
        )


def _as_projected(found: Unconditional, own: Floats, log: Log) -> Unconditional:
    """In the limit a projection leaves the influence that of W. A skewed mean is far from that."""
    usual = found.influence()
    errors = [found.design.variance.errors(each)[0] for each in (own, usual)]
    if material := not 1 / _MATERIAL < errors[0] / errors[1] < _MATERIAL:
        log.warn(
            "projection",
            "The projection smooths the weights of the most extreme outcomes. The standard "
            "error allows for that, but it can bias a skewed mean.",
            "Remove projection=.",
        )
    return replace(found, influence=lambda: own if material else usual)
