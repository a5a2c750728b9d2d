"""Unconditional effects by weighting: Frölich and Melly (2007), or Firpo (2007) when Z = D."""

from ivqte.design.data import Design
from ivqte.errors import Log
from ivqte.estimators.estimates import Estimates, population, unconditional
from ivqte.first_step import compliers
from ivqte.first_step import projection as projections
from ivqte.first_step.models import Logit, Model, Series
from ivqte.first_step.propensity import DEFAULT_TRIM, trimmed
from ivqte.inference.potential import PotentialOutcomes
from ivqte.numerics.arrays import Floats


def weighting(
    design: Design,
    log: Log,
    quantiles: Floats | None = None,
    propensity: Model = Logit(),
    trim: float | None = DEFAULT_TRIM,
    target: str = "all",
    projection: Series | None = None,
) -> Estimates:
    """F_d(y) = Σ W 1{D = d, Y ≤ y} / Σ W 1{D = d}, with W as in their equation (6).

    A projection changes the estimate but not its limit law, so the influence is that of W.
    """
    design, score, _ = trimmed(design, propensity, trim, log, target)
    total = compliers.by_contrast(design, score, target)
    weights = total.weights
    if projection is not None:
        signed = weights / design.weights
        weights = design.weights * projections.nonnegative(design, signed, projection, None, log)
    outcomes = PotentialOutcomes(design.outcome, design.treatment, weights, total, design.clusters)
    return unconditional(
        outcomes, design, quantiles, "weighting", population(design, target), score, log
    )
