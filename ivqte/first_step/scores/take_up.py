"""The probability of treatment, built up from that of an offer and the take-up with and without one.

If both of those are logits, the probability of treatment is not one, so it must not be fitted as one.
"""

from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.first_step.scores import specification_search
from ivqte.first_step.scores.score import EstimatedScore, Score
from ivqte.first_step.terms.candidates import ROWS_PER_TERM
from ivqte.numerics.arrays import Floats


@dataclass(frozen=True)
class Mixture(EstimatedScore):
    parts: tuple[tuple[Score, Floats], ...]  # each with the mixture's derivative in it

    def correct(self, influence: Floats, slopes: Floats, values: Floats) -> None:
        for score, slope in self.parts:
            score.correct(influence, slopes * slope, values)


def treatment_score(design: Design, offer: Score, log: Log) -> Mixture:
    """P(D = 1 | X) = Σ P(Z = z | X) P(D = 1 | Z = z, X)."""
    without, given = (_take_up(design, z, log) for z in (0, 1))
    values = offer.values * given.values + (1 - offer.values) * without.values
    gain = given.values - without.values
    parts = ((offer, gain), (given, offer.values), (without, 1 - offer.values))
    return Mixture(values, "offer and take-up", np.zeros(design.size, dtype=bool), parts)


def _take_up(design: Design, z: int, log: Log) -> Score:
    """Fitted to the rows with Z = z, and read in every row. If all but a few do the same, it is a constant."""
    weights = design.weights * (design.assignment == z)
    treatment = design.treatment[weights > 0]
    rarer = min(treatment.sum(), len(treatment) - treatment.sum())
    if rarer == 0:
        return Score(np.full(design.size, treatment[0]), "known", np.zeros(design.size, dtype=bool))
    subsample = replace(design, instruments=None, weights=weights / weights.sum())
    if rarer < ROWS_PER_TERM:
        nothing = replace(subsample.covariates.columns([]), effects=None)
        subsample = replace(subsample, covariates=nothing)
    return replace(specification_search.checked_logit(subsample, log)[1], hc_factor=None)
