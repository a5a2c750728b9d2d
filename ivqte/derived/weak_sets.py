"""A result's weak-instrument sets: the effects that an Anderson-Rubin test does not reject."""

import numpy as np

from ivqte.base.findings import Log
from ivqte.errors import IvqteError, listing
from ivqte.estimators.ivqr import ivqr_sets
from ivqte.inference import inversion, weak_iv
from ivqte.inference.inversion import Pieces
from ivqte.record.frames import at_quantiles
from ivqte.record.record import Record


def columns(record: Record, level: float, log: Log) -> dict[str, object]:
    """`lower` and `upper`, and `set` wherever gaps are looked for."""
    if record.rows_for('band(kind="weak_iv")').design.instruments is None:
        raise IvqteError('This fit has no instrument to be weak. Use kind="uniform".')
    linear, spelled = record.link == "identity" and record.first_stage is not None, {}
    outcomes = None if linear else record.outcomes_for("weak_iv")
    if outcomes and record.quantiles is not None:
        lower, upper = weak_iv.quantile_sets(outcomes, record.quantiles, level)
        slack = outcomes.rounding_slack(record.quantiles)
        lower, upper = lower - slack, upper + slack
    else:
        sets = [weak_iv.mean_set(outcomes, level)] if outcomes else _linear(record, level, log)
        hulls = [(pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan) for pieces in sets]
        lower, upper = np.array(hulls).T
        spelled = {"set": list(map(inversion.spelled, sets))}
        if (split := np.array([len(s) > 1 for s in sets]) & np.isfinite(upper - lower)).any():
            log.warn(
                "first_stage",
                f"The weak-instrument set has gaps{at_quantiles(record.quantiles, split)}.",
                "The column `set` spells them out.",
            )
    if (unbounded := np.isinf(lower) | np.isinf(upper)).any():
        log.warn(
            "first_stage",
            f"The weak-instrument set is unbounded{at_quantiles(record.quantiles, unbounded)}: at this level the data "
            "cannot rule out an effect of any size in some direction.",
        )
    if (empty := np.isnan(lower)).any():
        log.warn(
            "first_stage",
            f"The weak-instrument set is empty{at_quantiles(record.quantiles, empty)}: at this level no one effect "
            "agrees with every instrument and with the model.",
        )
    return {"lower": lower, "upper": upper, **spelled}


def _linear(record: Record, level: float, log: Log) -> list[Pieces]:
    design = record.rows_for("band()").design
    if len(names := design.endogenous_names) > 1:
        raise IvqteError(
            f'band(kind="weak_iv") takes one endogenous term, and this fit has {listing(names)}. '
            "Fit one, or each group by itself with subset=."
        )
    estimates, errors = record.values[:, 0], record.errors[:, 0]
    if record.quantiles is None:
        return [weak_iv.linear_set(design, estimates[0], errors[0], level)]
    if any(finding.kind == "mass_point" for finding in record.findings):
        log.warn(
            "mass_point",
            "Where the fit lies on a mass point, the set may miss an isolated value.",
        )
    return ivqr_sets.sets(design, record.quantiles, estimates, errors, level)
