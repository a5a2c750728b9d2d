"""Unconditional effects by weighting: Frölich and Melly (2007), or Firpo (2007) when Z = D."""

from ivqte.design.data import Design
from ivqte.errors import IvqteError, Log
from ivqte.estimators.estimates import Estimates, population, unconditional
from ivqte.estimators.orthogonal import orthogonal_sum
from ivqte.first_step import balance, compliers
from ivqte.first_step import projection as projections
from ivqte.first_step.learner import LearntScore
from ivqte.first_step.models import Kernel, Learner, Logit, Model, Series
from ivqte.first_step.propensity import DEFAULT_TRIM, trimmed
from ivqte.inference.potential import PotentialOutcomes, WeightedSum
from ivqte.numerics.arrays import Floats


def weighting(
    design: Design,
    log: Log,
    quantiles: Floats | None = None,
    propensity: Model = Logit(),
    trim: float | None = DEFAULT_TRIM,
    target: str = "all",
    projection: Series | Kernel | None = None,
    seed: int = 0,
) -> Estimates:
    """F_d(y) = Σ W 1{D = d, Y ≤ y} / Σ W 1{D = d}, with W as in their equation (6).

    A projection changes the estimate but not its limit law, so the influence is that of W.
    """
    if isinstance(propensity, Learner) and projection is not None:
        raise IvqteError(
            "A projection would undo a Learner's orthogonal moment. Remove one of them."
        )
    design, score, _ = trimmed(design, propensity, trim, log, target, seed=seed)
    total: WeightedSum
    if isinstance(propensity, Learner) and isinstance(score, LearntScore):
        total = orthogonal_sum(design, score, propensity, target, seed, log)
    else:
        total = compliers.by_contrast(design, score, target)
    weights = total.weights
    balance.check(design, weights, log)
    if projection is not None:
        signed = weights / design.weights
        weights = design.weights * projections.nonnegative(design, signed, projection, None, log)
    outcomes = PotentialOutcomes(design.outcome, design.treatment, weights, total, design.clusters)
    return unconditional(
        outcomes, design, quantiles, "weighting", population(design, target), score, log
    )
