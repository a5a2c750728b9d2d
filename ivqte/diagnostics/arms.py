"""A design as the diagnostics and the compliers' profile see it: with a score, and readable."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes, WeightedSum
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.first_step.checks import balance
from ivqte.first_step.checks.scores import fit_score
from ivqte.first_step.models import Auto
from ivqte.first_step.scores.score import DEFAULT_TRIM, Score
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import is_binary

_MOST_NUMBERS = 2 * 10**8  # in a matrix of dummies, which then takes 1.6 GB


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
        first = fit_score(design, Auto(), DEFAULT_TRIM, Log())
        return first.design, first.score
    return design, score


def with_dummies(design: Design, matrix: Matrix) -> Matrix:
    """With dummies for the fixed effects that the user did not absorb, if they fit in memory."""
    if matrix.effects is None or design.size * matrix.effects.width > _MOST_NUMBERS:
        return matrix
    whole = matrix.dense([term[0].text for term in design.roles.absorbed])
    return whole.columns(np.flatnonzero(whole.values.any(axis=0)).tolist())


def described(design: Design) -> Design:
    """With the covariates as a table lists them."""
    matrix = with_dummies(design, design.covariates)
    shown = [j for j, name in enumerate(matrix.names) if not design.is_absorbed(name)]
    return replace(design, covariates=matrix.columns(shown)).readable()


def balance_table(
    fitted: Design, scored: Design, contrast: WeightedSum, outcomes: PotentialOutcomes | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The arms' standardised differences before and after weighting, and their actual and effective
    sizes. The weights are the fit's if it has distributions, and else the score's inverse ones."""
    design, total = (scored, contrast) if outcomes is None else (fitted, outcomes.total)
    before, after, effective = balance.differences(design := described(design), total.weights)
    table = pd.DataFrame({"before": before, "after": after}, list(design.covariates.names))
    rows = np.bincount(design.assignment.astype(int), design.units.repeats).round().astype(int)
    arms = [f"{design.assignment_name} = {arm}" for arm in (0, 1)]
    return table, pd.DataFrame({"rows": rows, "effective": effective}, arms)
