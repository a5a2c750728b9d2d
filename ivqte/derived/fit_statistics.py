"""The statistics that a table prints under its estimates: the first stage and R²."""

import numpy as np
import pandas as pd

from ivqte.derived.diagnosis import LINEAR_FIRST_STAGE, first_stage_of_two_arms
from ivqte.derived.prediction import fitted_values
from ivqte.first_step.checks.strength import conditional_f
from ivqte.record import frames
from ivqte.record.record import Record


def first_stage(record: Record) -> pd.DataFrame | None:
    """Each instrument's effect on the treatment, as a tidy frame. Outside 2SLS and "ivqr" that is
    the share of compliers. None if there is no instrument, or it would need rows that are gone."""
    if not record.sample.instruments:
        return None
    if record.method in LINEAR_FIRST_STAGE:
        rows = record.first_stage.tidy() if record.first_stage else None
        return None if rows is None else rows[rows.term.isin(record.sample.instruments)]
    if record.rows is None:
        return None
    share, error, _ = first_stage_of_two_arms(record.rows)
    degrees, level = record.rows.design.variance.degrees, record.inference.level
    columns = frames.interval(np.array([[share]]), np.array([[error]]), level, degrees)
    return frames.tidy(record.sample.instruments[:1], None, columns)


def first_stage_f(record: Record) -> float | None:
    """With several endogenous terms, it is the first one's given the others (Sanderson and Windmeijer
    2016). With one, that is the robust F."""
    if record.rows is None or record.rows.design.instruments is None:
        return None
    if record.method in LINEAR_FIRST_STAGE:
        return float(conditional_f(record.rows.design)[0])
    return float(first_stage_of_two_arms(record.rows)["F"])


def is_least_squares(record: Record) -> bool:
    """Whether it is OLS or 2SLS. Kappa's mean without an instrument is OLS."""
    is_unweighted = record.method == "kappa" and not record.sample.instruments
    is_linear = record.quantiles is None and record.link == "identity"
    return is_linear and (record.method in ("ols", "2sls") or is_unweighted)


def r_squared(record: Record) -> float | None:
    """1 - Σ w e² / Σ w (y - ȳ)², in which any fixed effects count as regressors."""
    if record.rows is None or not is_least_squares(record):
        return None
    outcome, weights = record.rows.design.outcome, record.rows.design.weights
    residual = outcome - fitted_values(record)[:, 0]
    return float(1 - weights @ residual**2 / (weights @ (outcome - weights @ outcome) ** 2))
