"""The average effect as a function of the propensity score: Heckman, Ichimura and Todd's (P-1)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from ivqte.base import arguments
from ivqte.design.data import Design
from ivqte.errors import IvqteError, listing
from ivqte.first_step.models import Kernel
from ivqte.first_step.regressions.imputation import Augmented, Imputed, Smoothed
from ivqte.first_step.terms import smoothing
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.kernel.shapes import Points
from ivqte.record import frames
from ivqte.record.record import Record

GRID = np.linspace(0.05, 0.95, 19)  # the quantiles at which a curve is read by default
_EDGE = 1e-9  # a score stays this far from 0 and 1, so that its log-odds are finite
_SAME_SCORE = 1e-8  # a smoother's coordinates are rounded to ten decimals


def inside_unit_interval(scores: Floats) -> Floats:
    return np.clip(scores, _EDGE, 1 - _EDGE)


def effect_by_score(record: Record, scores: Any, level: float) -> pd.DataFrame:
    """E[Y | D = 1, p] - E[Y | D = 0, p], each by a bias-corrected local linear regression on the
    log-odds of p. The standard errors take the score as given."""
    record.require_two_arms("effect_by_score()")
    rows = record.rows_for("effect_by_score()")
    design, total = rows.design, rows.outcomes.total if rows.outcomes else None
    comparison = int(record.population == "untreated")  # an arm that the fit smoothed over
    is_matching = record.method == "matching" and design.instruments is None
    if not (is_matching and isinstance(total, Imputed) and _is_on_the_score(total, comparison)):
        raise IvqteError(
            'effect_by_score() needs a fit by method="matching" on the propensity score alone, '
            "without an instrument. Fit one, or use effect_by() on a covariate."
        )
    assert total.score is not None
    propensity = inside_unit_interval(total.score.values)
    log_odds = smoothing.continuous({"log-odds": logit(propensity)})
    used = np.union1d(total.arms[comparison], total.target_rows)
    arms = [np.intersect1d(arm, used) for arm in total.arms]
    low = max(propensity[arm].min(initial=1.0) for arm in arms)
    high = min(propensity[arm].max(initial=0.0) for arm in arms)
    if not log_odds.continuous or low >= high:
        raise IvqteError("The score does not vary on the common support. Add covariates to it.")
    at = _scores_to_read(scores, propensity[total.arms[1 - comparison]], low, high)
    outcome = _adjusted_outcome(design, total, comparison)
    estimate, errors = _gap(design, outcome, log_odds, arms, at)
    columns = frames.interval(estimate, errors, level, design.variance.degrees)
    return pd.DataFrame(columns, pd.Index(at, name="score"))


def _is_on_the_score(total: Imputed, arm: int) -> bool:
    """Whether the arm's kernel smooths over the score or its log-odds, and over nothing else."""
    regression = total.regressions[arm]
    kernel = regression.rest if isinstance(regression, Augmented) else regression
    if total.score is None or not isinstance(kernel, Smoothed):
        return False
    sources, scores = kernel.to_sources.sources, total.score.values[total.arms[arm], None]
    coordinates = sources.points.values[sources.place]
    is_score = (np.allclose(x, scores, 0, _SAME_SCORE) for x in (coordinates, expit(coordinates)))
    return not sources.points.cells.size and any(is_score)


def _scores_to_read(given: Any, of_target: Floats, low: float, high: float) -> Floats:
    if given is None:
        return np.unique(np.quantile(np.clip(of_target, low, high), GRID))
    at = arguments.quantiles(given, "scores")
    if (beyond := at[(at < low) | (at > high)]).size:
        raise IvqteError(
            f"The scores {listing(beyond.tolist())} lie outside the common support. Choose from "
            f"{low:.3g} to {high:.3g}."
        )
    return at


def _adjusted_outcome(design: Design, total: Imputed, comparison: int) -> Floats:
    """Centred, and in both arms less any linear part of the comparison arm's regression."""
    outcome: Floats = design.outcome - design.outcome.mean()
    rows, regression = total.arms[comparison], total.regressions[comparison]
    if isinstance(regression, Augmented):
        terms = np.zeros((design.size, regression.features.shape[1]))
        terms[rows], terms[total.target_rows] = regression.features, regression.target_features
        outcome -= terms @ (regression.solver.T @ outcome[rows])
    return outcome


def _gap(
    design: Design, outcome: Floats, log_odds: smoothing.Variables, arms: list[Ints], at: Floats
) -> tuple[Floats, Floats]:
    """The gap between the arms' smoothers `at` some scores, and its standard errors."""
    grid = Points(logit(at)[:, None], np.empty((len(at), 0), dtype=np.int64))
    estimate, influence = np.zeros(len(at)), np.zeros((design.size, len(at)))
    for sign, rows in zip((-1, 1), arms, strict=True):
        plan = smoothing.plan(Kernel(), log_odds, rows, design.weights, outcome, design.clusters)
        curve = Smoothed(plan.to(grid), plan.to(None), twice=True)
        residual, fitted = curve.fit(outcome[rows, None])
        estimate += sign * fitted[:, 0]
        influence[rows] = sign * curve.weights(np.eye(len(at))) * residual
    return estimate, design.variance.errors(influence)
