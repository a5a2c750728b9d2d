"""Unconditional effects by weighting: Frölich and Melly (2007), or Firpo (2007) when Z = D."""

from dataclasses import replace

from ivqte.design.data import Design
from ivqte.errors import IvqteError, Log
from ivqte.estimators.estimates import Estimates, population, unconditional
from ivqte.estimators.orthogonal import orthogonal_sum
from ivqte.first_step import balance, compliers
from ivqte.first_step import projection as projections
from ivqte.first_step.learner import LearntScore
from ivqte.first_step.models import Auto, Kernel, Learner, Model, Series
from ivqte.first_step.propensity import DEFAULT_TRIM, trimmed
from ivqte.inference.covariance import standard_errors
from ivqte.inference.potential import PotentialOutcomes, WeightedSum
from ivqte.numerics.arrays import Floats

_MATERIAL = 1.15  # the ratio between the two standard errors from which the difference matters


def weighting(
    design: Design,
    log: Log,
    quantiles: Floats | None = None,
    propensity: Model = Auto(),
    trim: float | None = DEFAULT_TRIM,
    target: str = "all",
    projection: Series | Kernel | None = None,
    seed: int = 0,
    corrected: bool = False,
) -> Estimates:
    """F_d(y) = Σ W 1{D = d, Y ≤ y} / Σ W 1{D = d}, with W as in their equation (6).

    In the limit a projection leaves the influence that of W. A skewed mean is far from that limit.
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
    if log.heard:
        balance.check(design, weights, log)
    projected = None
    if projection is not None:
        projected = projections.nonnegative(design, weights / design.weights, projection, None, log)
        weights = design.weights * projected.weights
    outcomes = PotentialOutcomes(design.outcome, design.treatment, weights, total, design.clusters)
    found = unconditional(
        outcomes, design, quantiles, "weighting", population(design, target), score, log
    )
    if corrected and quantiles is None and projected is not None:
        own, usual = projected.mean_influence(design, total), found.influence()
        errors = [standard_errors(each, design.clusters)[0] for each in (own, usual)]
        if material := not 1 / _MATERIAL < errors[0] / errors[1] < _MATERIAL:
            log.doubt(
                "The projection smooths the weights of the most extreme outcomes. The standard error "
                "allows for that, but it can bias a skewed mean. Remove projection=."
            )
        return replace(found, influence=lambda: own if material else usual)
    return found
