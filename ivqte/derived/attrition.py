"""From Lee's bounds to their errors and the interval for the effect."""

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.errors import quantiles_named
from ivqte.estimators.unconditional.attrition import Bounds
from ivqte.inference import bounds
from ivqte.numerics.arrays import Floats
from ivqte.record import frames
from ivqte.record.record import Record


def tidy(estimates: Bounds, record: Record, log: Log) -> pd.DataFrame:
    """The `record` has the two bounds as its terms."""
    level, quantiles = record.inference.level, record.quantiles
    ends = bounds.imbens_manski(record.values, record.errors, level, record.degrees)
    if quantiles is not None and (tied := _on_ties(estimates, record, quantiles, ends)):
        log.note("mass_point", f"The interval at {quantiles_named(tied)} allows for tied outcomes.")
    names = ("lower", "upper", "lower_std_error", "upper_std_error", "conf_low", "conf_high")
    columns = dict(
        zip(names, np.hstack([record.values, record.errors, ends]).T[:, :, None], strict=True)
    )
    return frames.tidy([estimates.design.roles.treatment.text], quantiles, columns)


def _on_ties(estimates: Bounds, record: Record, quantiles: Floats, ends: Floats) -> list[float]:
    """Put in the `ends` that tied outcomes call for, and return their quantiles."""
    variance, tied = record.rows_for("").design.variance, []
    for j, tau in enumerate(quantiles.tolist()):
        sides = estimates.ranks[2 * j : 2 * j + 2]
        if bounds.are_on_ties(sides, corrects=record.inference.rule.corrects):
            tied.append(tau)
            for side, arms in enumerate(sides):
                cov = variance.covariance(estimates.trimming.in_rank(arms, tau, side))
                ends[j, side] = bounds.on_ties(
                    arms, cov, record.inference.level, record.degrees[j, side]
                )[side]
    return tied
