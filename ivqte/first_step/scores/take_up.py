"""The chance of treatment, built up from the chance of an offer and the take-up in each arm.

If both of those are logits, the chance of treatment is not one, so it must not be fitted as one.
"""

from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.first_step.scores import specification_search
from ivqte.first_step.scores.score import Score
from ivqte.first_step.terms.expansion import ROWS_PER_TERM
from ivqte.numerics.arrays import Floats


@dataclass(frozen=True)
class Mixture(Score):
    parts: tuple[tuple[Score, Floats], ...]  # each with the chance's derivative in it

    def correct(self, influence: Floats, slopes: Floats, values: Floats) -> None:
        for score, slope in self.parts:
            score.correct(influence, slopes * slope, values)


def chance_of_treatment(design: Design, offer: Score, log: Log) -> Mixture:
    """P(D = 1 | X) = Σ P(Z = z | X) P(D = 1 | Z = z, X)."""
    without, given = (_take_up(design, z, log) for z in (0, 1))
    values = offer.values * given.values + (1 - offer.values) * without.values
    parts = (
        (offer, given.values - without.values),
        (given, offer.values),
        (without, 1 - offer.values),
    )
    return Mixture(values, "offer and take-up", np.zeros(design.size, dtype=bool), parts)


def _take_up(design: Design, z: int, log: Log) -> Score:
    """Fitted to one arm, and read in every row. If all but a few do the same, it is a constant."""
    weights = design.weights * (design.assignment == z)
    own = design.treatment[weights > 0]
    rarer = min(own.sum(), len(own) - own.sum())
    if rarer == 0:
        return Score(np.full(design.size, own[0]), "known", np.zeros(design.size, dtype=bool))
    arm = replace(design, instruments=None, weights=weights / weights.sum())
    if rarer < ROWS_PER_TERM:
        arm = replace(arm, covariates=replace(arm.covariates.columns([]), effects=None))
    return replace(specification_search.checked_logit(arm, log)[1], hc_factor=None)
