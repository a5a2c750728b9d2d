"""The statistic of Donald, Hsu and Lieli's (2014) test of selection on observables.

When nobody is treated without the instrument, the effect on treated compliers (LATT) is the effect on
the treated (ATT). The first is weighted by the instrument's propensity score and the second by the
treatment's. The influence function of their difference is the difference of theirs.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.first_step.checks.scores import fit_score
from ivqte.first_step.models import Auto, Logit, Model
from ivqte.first_step.scores.compliers import by_contrast
from ivqte.first_step.scores.propensity import Trimmed
from ivqte.first_step.scores.score import IndexScore, Score
from ivqte.first_step.scores.take_up import treatment_score
from ivqte.numerics.arrays import Floats

_FEW_ALWAYS_TAKERS = 0.05  # a share so small that their effect can hardly move the ATT
_SAME_VERDICT = 0.2  # a difference between two t statistics that would change no reader's mind


@dataclass(frozen=True)
class Gap:
    estimate: float
    error: float
    offer: Trimmed  # the instrument's score


def latt_less_att(design: Design, model: Model, trim: float | str | None, log: Log) -> Gap:
    """By default the treatment's score is the probability of an offer times that of taking it up.
    One plain logit for each score is simpler, and is kept where it gives the same verdict."""
    _check_one_sided(design, log)
    if not isinstance(model, Auto):
        return _by_one_model(design, model, trim, log)
    offer = fit_score(design, model, trim, log, "treated")
    kept, score = offer.design, offer.score
    score = replace(score, hc_factor=None) if isinstance(score, IndexScore) else score
    latt, of_latt = _on_the_treated(kept, score, log)
    of_treatment = treatment_score(kept, score, log)
    att, of_att = _on_the_treated(replace(kept, instruments=None), of_treatment, log)
    gap = Gap(latt - att, kept.variance.errors(of_latt - of_att)[0], offer)
    with suppress(IvqteError):
        plain = _by_one_model(design, Logit(), trim, Log())
        if abs(gap.estimate / gap.error - plain.estimate / plain.error) < _SAME_VERDICT:
            return plain
    return gap


def _by_one_model(design: Design, model: Model, trim: float | str | None, log: Log) -> Gap:
    offer = fit_score(design, model, trim, log, "treated")
    treatment = fit_score(replace(design, instruments=None), model, trim, log, "treated")
    estimate, influence = 0.0, np.zeros((design.size, 1))
    for sign, trimmed in ((1, offer), (-1, treatment)):
        effect, of_effect = _on_the_treated(trimmed.design, trimmed.score, log)
        estimate += sign * effect
        influence[trimmed.kept] += sign * of_effect
    return Gap(estimate, design.variance.errors(influence)[0], offer)


def _on_the_treated(design: Design, score: Score, log: Log) -> tuple[float, Floats]:
    """The average effect and its influence function."""
    outcomes = PotentialOutcomes.of(design, by_contrast(design, score, "treated"))
    return outcomes.effect(None)[0], outcomes.effect_influence(None, log)


def _check_one_sided(design: Design, log: Log) -> None:
    if np.array_equal(design.treatment, design.assignment):
        raise IvqteError(
            "Compliance is full, so LATT is ATT by construction and there is nothing to test."
        )
    always = np.average(design.treatment, weights=design.weights * (1 - design.assignment))
    if always > _FEW_ALWAYS_TAKERS:
        log.warn(
            "method",
            f"{always:.0%} are treated without the instrument. The test assumes that none are, so "
            "a rejection may only mean that their effect differs from the compliers'.",
        )
