"""A result's weak-instrument sets."""

import numpy as np

from ivqte.base.findings import Log
from ivqte.errors import IvqteError, listing
from ivqte.estimators.ivqr import ivqr_sets
from ivqte.inference import inversion, weak_iv
from ivqte.inference.inversion import Pieces
from ivqte.numerics.arrays import Bools, Floats
from ivqte.record.record import Record


def columns(record: Record, level: float, log: Log) -> dict[str, object]:
    """`lower` and `upper`, and `set` wherever gaps are looked for."""
    if record.rows_for('band(kind="weak_iv")').design.instruments is None:
        raise IvqteError('This fit has no instrument to be weak. Use kind="uniform".')
    linear, spelled = record.link == "identity" and record.first_stage is not None, {}
    if record.quantiles is not None and not linear:
        outcomes = record.outcomes_for("weak_iv")
        lower, upper = weak_iv.quantile_sets(outcomes, record.quantiles, level)
        slack = outcomes.rounding_slack(record.quantiles)
        lower, upper = lower - slack, upper + slack
    else:
        sets = (
            _linear(record, level, log)
            if linear
            else [weak_iv.mean_set(record.outcomes_for("weak_iv"), level)]
        )
        lower, upper = _hulls(sets)
        spelled = {"set": list(map(inversion.spelled, sets))}
        if (split := np.array([len(each) > 1 for each in sets]) & np.isfinite(upper - lower)).any():
            log.warn(
                "first_stage",
                f"The weak-instrument set has gaps{_at(record, split)}.",
                "The column `set` spells them out.",
            )
    if (unbounded := np.isinf(lower) | np.isinf(upper)).any():
        log.warn(
            "first_stage",
            f"The weak-instrument set is unbounded{_at(record, unbounded)}: at this level the data "
            "cannot rule out an effect of any size in some direction.",
        )
    if (empty := np.isnan(lower)).any():
        log.warn(
            "first_stage",
            f"The weak-instrument set is empty{_at(record, empty)}: at this level no one effect "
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


def _hulls(sets: list[Pieces]) -> tuple[Floats, Floats]:
    ends = np.array([(each[0][0], each[-1][1]) if each else (np.nan, np.nan) for each in sets])
    return ends[:, 0], ends[:, 1]


def _at(record: Record, which: Bools) -> str:
    quantiles = record.quantiles
    return "" if quantiles is None else f" at quantile {listing(quantiles[which].tolist())}"
