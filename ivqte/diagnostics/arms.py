"""A design as the diagnostics and the compliers' profile see it: with a score, and readable."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes, WeightedSum
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.first_step.checks import balance
from ivqte.first_step.checks.scores import scored
from ivqte.first_step.models import Auto
from ivqte.first_step.scores.propensity import DEFAULT_TRIM
from ivqte.first_step.scores.score import Score
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import is_binary

_MOST_NUMBERS = 2 * 10**8
_RANKS = {"min": 1e-300, "5%": 0.05, "median": 0.5, "95%": 0.95}


def has_two_arms(design: Design) -> bool:
    several = design.instruments is not None and len(design.instruments.names) > 1
    binary = is_binary(design.treatment) and is_binary(design.assignment)
    return binary and not (several or design.encoder.lead)


def with_score(design: Design, score: Score | None) -> tuple[Design, Score]:
    """The fit's own score, or a default logit for a method that has none."""
    if not has_two_arms(design):
        raise IvqteError(
            "Compliers and scores need a binary treatment and one binary instrument. For this "
            "fit, see diagnostics().strength."
            if design.instruments
            else "Overlap and balance need a binary treatment. Cut it with I(...), or see describe()."
        )
    if score is None:
        first = scored(design, Auto(), DEFAULT_TRIM, Log())
        return first.design, first.score
    return design, score


def with_dummies(design: Design, matrix: Matrix) -> Matrix:
    """For the held factors that are not absorbed, unless that would take gigabytes."""
    if (held := matrix.effects) is None or design.size * held.width > _MOST_NUMBERS:
        return matrix
    whole = matrix.dense([term[0].text for term in design.roles.absorbed])
    return whole.columns(np.flatnonzero(whole.values.any(axis=0)).tolist())


def described(design: Design) -> Design:
    own = with_dummies(design, design.covariates)
    own = own.columns([j for j, name in enumerate(own.names) if not design.is_absorbed(name)])
    return replace(design, covariates=own).readable()


def balance_table(
    fitted: Design, scored: Design, inverse: WeightedSum, outcomes: PotentialOutcomes | None
) -> tuple[pd.DataFrame, Any, Design]:
    """The arms' differences before and after weighting, their effective sizes, and the design that
    was weighted. The weights are the fit's own, or else the `inverse` ones of a score."""
    design, weights = (
        (scored, inverse.weights) if outcomes is None else (fitted, outcomes.total.weights)
    )
    before, after, effective = balance.differences(design := described(design), weights)
    table = pd.DataFrame({"before": before, "after": after}, list(design.covariates.names))
    return table, effective, design
