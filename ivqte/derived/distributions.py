"""What follows from the two distributions behind an unconditional fit, as frames and tests."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ivqte.base import arguments
from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.derived import several_arms, shares
from ivqte.errors import IvqteError, choice
from ivqte.inference import cdf_bands
from ivqte.inference.inequality import inequality
from ivqte.inference.process import Test
from ivqte.numerics.arrays import Floats
from ivqte.record import frames
from ivqte.record.record import Record

Null: TypeAlias = Literal["equal", "treated_dominates", "untreated_dominates"]
ARMS = ("Y0", "Y1")
_QUARTILES = (0.25, 0.5, 0.75)
# The signs of F₁ - F₀ that count against each null, and the null in words.
_NULLS = {
    "equal": ((1, -1), "Y0 and Y1 have the same distribution"),
    "treated_dominates": ((1,), "Y1 dominates Y0: its cdf is nowhere higher"),
    "untreated_dominates": ((-1,), "Y0 dominates Y1: its cdf is nowhere higher"),
}


def outcomes_of(record: Record) -> PotentialOutcomes:
    rows = record.rows_for("distributions")
    if (outcomes := rows.outcomes or rows.arms) is None:
        raise IvqteError(
            f"A fit by method={record.method!r} is a regression on the covariates, so it has no "
            'distributions. Use predict(), or fit with method="weighting".'
        )
    return outcomes


def names(record: Record) -> Sequence[str]:
    return several_arms.names(record) if record.has_several_arms else ARMS


def _two_arms(record: Record, term: str | None, caller: str) -> PotentialOutcomes:
    if record.has_several_arms:
        return several_arms.against_the_base(record, term, caller)
    record.positions(term or record.terms[0])  # which refuses an unknown term
    return outcomes_of(record)


def cdfs(record: Record, values: Any = None) -> pd.DataFrame:
    """Both cdfs at `values`, or at every distinct outcome."""
    outcomes = outcomes_of(record)
    points = np.unique(outcomes.outcome) if values is None else _points(values, "cdf()")
    columns = {name: arm.at(points) for name, arm in zip(names(record), outcomes.arms, strict=True)}
    return pd.DataFrame(columns, pd.Index(points, name=record.sample.roles.outcome.text))


def _points(values: Any, caller: str) -> Floats:
    try:
        points = np.array(values, float).ravel()
    except (TypeError, ValueError):
        points = np.array([np.nan])
    if np.isnan(points).any():
        raise IvqteError(f"{caller} takes values of the outcome, not {values!r}. Pass numbers.")
    return points


def probabilities(record: Record, values: Any, term: str | None, level: float) -> pd.DataFrame:
    outcomes = _two_arms(record, term, "probabilities()")
    return shares.probabilities(record, outcomes, _points(values, "probabilities()"), level)


def share_gaining(record: Record, term: str | None, level: float) -> pd.DataFrame:
    return shares.gaining(record, _two_arms(record, term, "share_gaining()"), level)


def quantiles(record: Record, given: Any) -> pd.DataFrame:
    fitted = _QUARTILES if record.quantiles is None else record.quantiles
    at = arguments.quantiles(fitted if given is None else given)
    columns = {
        name: outcomes_of(record).quantiles(arm, at) for arm, name in enumerate(names(record))
    }
    return pd.DataFrame(columns, frames.quantile_index(at))


def means(record: Record) -> pd.Series:
    by_arm = {name: outcomes_of(record).mean(arm) for arm, name in enumerate(names(record))}
    return pd.Series(by_arm, name="mean")


def bands(record: Record, level: float) -> pd.DataFrame:
    outcomes, parts = outcomes_of(record), {}
    joint = cdf_bands.joint_bands(outcomes, *cdf_bands.COVERED, level, record.simulation)
    for name, arm, band in zip(names(record), outcomes.arms, joint, strict=True):
        columns = {"estimate": arm.at(band.values), "lower": band.lower, "upper": band.upper}
        parts[name] = pd.DataFrame(columns, band.values)
    return pd.concat(parts, names=["arm", record.sample.roles.outcome.text])


def test(record: Record, null: str, term: str | None) -> Test:
    signs, words = _NULLS[choice("null", null, tuple(_NULLS))]
    return cdf_bands.compare_cdfs(
        _two_arms(record, term, "test()"), signs, words, record.simulation
    )


def effects_on_inequality(
    record: Record, lower: float, upper: float, term: str | None, log: Log, *, relative: bool
) -> pd.DataFrame:
    """Each measure m in both arms, and m₁ - m₀. If `relative`, the interval is that of
    log m₁ - log m₀, exponentiated, and the ratio's error follows by the delta method."""
    low = float(arguments.quantiles(lower, "lower")[0])
    high = float(arguments.quantiles(upper, "upper")[0])
    if low >= high:
        raise IvqteError(f"lower={lower!r} must be below upper={upper!r}. Swap them.")
    outcomes, relative = (
        _two_arms(record, term, "inequality()"),
        arguments.flag("relative", relative),
    )
    measures, values, errors = inequality(outcomes, low, high, relative=relative, log=log)
    gaps = np.diff(np.log(values) if relative else values)[:, 0]
    effect = frames.interval(gaps, errors, record.inference.level, outcomes.variance.degrees)
    if relative:
        effect |= {name: np.exp(effect[name]) for name in ("estimate", "conf_low", "conf_high")}
        effect["std_error"] = errors * effect["estimate"]
    columns = dict(zip(ARMS, values.T, strict=True)) | effect
    return pd.DataFrame(columns, pd.Index(measures, name="measure"))
