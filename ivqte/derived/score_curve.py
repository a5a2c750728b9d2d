"""The average effect as a function of the propensity score: Heckman, Ichimura and Todd's (P-1)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from ivqte.base import arguments
from ivqte.errors import IvqteError, listing
from ivqte.first_step.models import Kernel
from ivqte.first_step.regressions.imputation import Augmented, Imputed, Smoothed
from ivqte.first_step.terms import smoothing
from ivqte.numerics.kernel.shapes import Points
from ivqte.record import frames
from ivqte.record.record import Record

_GRID = np.linspace(0.05, 0.95, 19)


def effect_by_score(record: Record, scores: Any) -> pd.DataFrame:
    own = record.rows_for("effect_by_score()")
    design, total = own.design, own.outcomes and own.outcomes.total
    alone = record.method == "matching" and record.subject.endswith("the propensity score")
    if not (alone and isinstance(total, Imputed) and total.score and design.instruments is None):
        raise IvqteError(
            'effect_by_score() needs a fit by method="matching" on the propensity score alone, '
            "without an instrument. Fit one, or use effect_by() on a covariate."
        )
    chance = np.clip(total.score.values, 1e-9, 1 - 1e-9)
    found = smoothing.continuous({"log-odds": logit(chance)})
    used = np.zeros(design.size, dtype=bool)
    source = int(record.population == "untreated")
    used[total.arms[source]] = used[total.target_rows] = True
    arms = [rows[used[rows]] for rows in total.arms]
    low = max(chance[rows].min(initial=1.0) for rows in arms)
    high = min(chance[rows].max(initial=0.0) for rows in arms)
    if not found.continuous or low >= high:
        raise IvqteError("The score does not vary on the common support. Add covariates to it.")
    if scores is None:
        at = np.unique(np.quantile(np.clip(chance[total.arms[1 - source]], low, high), _GRID))
    else:
        at = arguments.quantiles(scores, "scores")
    if (beyond := at[(at < low) | (at > high)]).size:
        raise IvqteError(
            f"The scores {listing(beyond.tolist())} lie outside the common support. Choose from "
            f"{low:.3g} to {high:.3g}."
        )
    outcome = design.outcome - design.outcome.mean()
    rows, regression = total.arms[source], total.regressions[source]
    if isinstance(regression, Augmented):  # take the comparisons' linear part from both arms
        terms = np.zeros((design.size, regression.features.shape[1]))
        terms[rows], terms[total.target_rows] = regression.features, regression.target_features
        outcome = outcome - terms @ (regression.solver.T @ outcome[rows])
    grid = Points(logit(at)[:, None], np.empty((len(at), 0), dtype=np.int64))
    estimate, influence = np.zeros(len(at)), np.zeros((design.size, len(at)))
    for sign, rows in zip((-1, 1), arms, strict=True):
        plan = smoothing.plan(Kernel(), found, rows, design.weights, outcome, design.clusters)
        curve = Smoothed(plan.to(grid), plan.to(None), twice=True)
        residual, fitted = curve.fit(outcome[rows, None])
        estimate += sign * fitted[:, 0]
        influence[rows] = sign * curve.weights(np.eye(len(at))) * residual
    errors = design.variance.errors(influence)
    columns = frames.interval(estimate, errors, record.inference.level, design.variance.degrees)
    return pd.DataFrame(columns, pd.Index(at, name="score"))
