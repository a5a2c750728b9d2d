"""How far each observed variable moves the odds of treatment, as a yardstick for a hidden cause."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.first_step.scores.specification_search import checked_logit
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats
from ivqte.numerics.distribution import weighted_quantile

_SHARE = (
    0.95  # of the rows, whose odds a variable is judged by; the largest move would be one outlier's
)
_ENOUGH_ROWS = 50_000  # for that comparison, which needs no standard error


def by_covariate(design: Design) -> pd.Series:
    """The Γ that each observed variable would need if it were hidden: the factor by which the default score's
    odds move when all its terms are left out, in all but the most affected rows."""
    if design.size > _ENOUGH_ROWS:
        drawn = np.random.default_rng(0).random(design.size) < _ENOUGH_ROWS / design.size
        design = design.take(np.flatnonzero(drawn))
    factors = [factor for term in design.roles.controls for factor in term]
    found, whole = {}, _log_odds(design)
    for name in dict.fromkeys(name for factor in factors for name in sorted(factor.names)):
        if name in design.encoder.column_names:
            rest = _without(design.covariates, [f.text for f in factors if name in f.names])
            moves = np.abs(whole - _log_odds(replace(design, covariates=rest)))
            found[name] = float(np.exp(weighted_quantile(moves, design.weights, _SHARE)))
    return pd.Series(found, name="gamma", dtype=float).sort_values(ascending=False)


def _log_odds(design: Design) -> Floats:
    return checked_logit(design, Log())[1].finite_log_odds()


def _without(matrix: Matrix, factors: list[str]) -> Matrix:
    """These factors' columns and fixed effects, and their products with any others."""
    has_one = re.compile(rf"(^|:)({'|'.join(map(re.escape, factors))})(\[|:|$)").search
    rest = matrix.columns([j for j, name in enumerate(matrix.names) if not has_one(name)])
    effects = matrix.effects and matrix.effects.only(set(matrix.effects.names) - set(factors))
    return replace(rest, effects=effects)
