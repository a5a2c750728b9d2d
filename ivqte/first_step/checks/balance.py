"""Whether weights balance the two arms' covariates."""

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.design.several_arms import pair
from ivqte.errors import listing
from ivqte.first_step.scores.multinomial import MultinomialScore
from ivqte.first_step.scores.recalibration import Recalibrated
from ivqte.first_step.scores.score import Score
from ivqte.numerics.arrays import Floats, blocks

_IMBALANCED = 0.25  # standard deviations; the usual rule of thumb
_SIGNIFICANT = 3.0  # standard errors, so that a small sample's noise is no imbalance


def differences(design: Design, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The differences in the covariates' means before and after, in pooled standard deviations,
    and each arm's effective size. `weights` are those of a WeightedSum."""
    values, repeats = design.covariates.values, design.units.repeats
    centre = design.weights @ values
    totals, squares = np.zeros((2, 4))
    sums, second = np.zeros((4, len(centre))), np.zeros((2, len(centre)))
    for rows in blocks(design.size, 8 + len(centre)):
        arms = np.array([1 - design.assignment[rows], design.assignment[rows]])
        signed = weights[rows] * (2 * design.treatment[rows] - 1)
        # Each arm's weights before, and then each arm's after.
        mass = np.vstack([arms * design.weights[rows], arms * signed])
        part = values[rows] - centre
        totals += mass.sum(axis=1)
        squares += np.einsum("an,an->a", mass, mass if repeats is None else mass / repeats[rows])
        sums += mass @ part
        second += mass[:2] @ part**2
    means = sums / totals[:, None]
    pooled = np.sqrt(np.mean(second / totals[:2, None] - means[:2] ** 2, axis=0))
    return (means[1] - means[0]) / pooled, (means[3] - means[2]) / pooled, (totals**2 / squares)[2:]


def check(design: Design, score: Score, weights: Floats, log: Log, *, may_adjust: bool) -> None:
    """`may_adjust` says that the call has no adjust=, and would accept one.

    A logit's residuals are uncorrelated with the covariates, and a recalibrated score's need not be.
    Its specification test cannot see that, so any imbalance that is more than chance counts.
    """
    if design.has_several_arms:
        for two_arms, rows in (pair(design, 0, arm) for arm in range(1, len(design.arms))):
            check(two_arms, score, weights[rows], log, may_adjust=may_adjust)
        return
    others = 'adjust="." or ' * may_adjust
    others += (
        'method="matching"' if isinstance(score, MultinomialScore) else 'propensity="balancing"'
    )
    _, after, sizes = differences(design, weights)
    material = 0.0 if isinstance(score, Recalibrated) else _IMBALANCED
    limit = max(material, _SIGNIFICANT * np.sqrt(np.sum(1 / sizes)))
    pairs = zip(design.covariates.names, after, strict=True)
    if left := [f"{name} ({gap:+.2f})" for name, gap in pairs if abs(gap) > limit]:
        log.warn(
            "imbalance",
            f"After weighting, the arms still differ in {listing(left)}, in standard deviations, "
            "so the score fits badly.",
            f'Give it more terms, as in Logit("poly(x, 3)"), or use {others}.',
        )
