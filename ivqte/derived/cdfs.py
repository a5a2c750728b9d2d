"""The two cdfs behind an unconditional fit, and their bands, as frames."""

from typing import Any

import numpy as np
import pandas as pd

from ivqte.core.potential import PotentialOutcomes
from ivqte.errors import IvqteError
from ivqte.inference import cdf_bands
from ivqte.record.record import Record

ARMS = ("Y0", "Y1")
_COVERED = (0.05, 0.95)  # beyond these percentiles, too few rows remain for a normal band


def outcomes_of(record: Record) -> PotentialOutcomes:
    if (outcomes := record.rows_for("distributions").outcomes) is None:
        raise IvqteError(
            f"A fit by method={record.method!r} is conditional on the covariates, so it has no "
            'distributions. Use predict(), or fit with method="weighting".'
        )
    return outcomes


def at(record: Record, values: Any) -> pd.DataFrame:
    """Both cdfs at `values`, or at every distinct outcome."""
    outcomes = outcomes_of(record)
    try:
        points = np.unique(outcomes.outcome) if values is None else np.array(values, float).ravel()
    except (TypeError, ValueError):
        points = np.array([np.nan])
    if np.isnan(points).any():
        raise IvqteError(f"cdf() takes values of the outcome, not {values!r}. Pass numbers.")
    columns = {name: arm.at(points) for name, arm in zip(ARMS, outcomes.arms, strict=True)}
    return pd.DataFrame(columns, pd.Index(points, name=record.sample.roles.outcome.text))


def bands(record: Record, level: float) -> pd.DataFrame:
    outcomes = outcomes_of(record)
    found = cdf_bands.joint_bands(outcomes, *_COVERED, level, record.simulation)
    parts = {
        name: pd.DataFrame(
            {"estimate": arm.at(b.values), "lower": b.lower, "upper": b.upper}, b.values
        )
        for name, arm, b in zip(ARMS, outcomes.arms, found, strict=True)
    }
    return pd.concat(parts, names=["arm", record.sample.roles.outcome.text])
