"""An effect as one assumption is relaxed, and the least violation at which its interval holds zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.base.progress import track
from ivqte.derived.direct_effect import DirectEffect
from ivqte.derived.hidden_cause import HiddenCause
from ivqte.derived.observed_causes import by_covariate
from ivqte.errors import IvqteError
from ivqte.first_step.scores.compliers import Reweighted
from ivqte.numerics.arrays import Floats, Ints
from ivqte.record import frames
from ivqte.record.record import Record

DELTA, GAMMA = "delta", "gamma"
_Model: TypeAlias = Callable[
    [float, Ints], dict[str, Floats]
]  # from a violation, and some quantiles' places
_GAMMAS = (1.0, 1.25, 1.5, 2.0, 3.0, 5.0)
_HEAP = 0.05  # of an arm; a smaller mass point moves its quantiles too little to warn of
_STEPS = 4  # of δ on each side of zero
_FARTHEST = 64  # times the grid's end; an interval that excludes zero even there has no breakdown
# The search stops with the interval's end this near zero, as a share of its distance without a violation.
_NEAR, _MOST_STEPS = 0.005, 12


@dataclass(frozen=True)
class Analysis:
    kind: str  # the name of the violation
    curve: pd.DataFrame
    breakdown: pd.Series
    covariates: pd.Series | None  # each one's own Γ


def analysis(record: Record, values: Any, log: Log) -> Analysis:
    kind, model = _model(record, log)
    grid = _deltas(record) if kind == DELTA else np.array(_GAMMAS)
    shown = grid if values is None else _checked(values, kind)
    every, violations = np.arange(len(record.values)), np.union1d(grid, shown).tolist()
    found = {each: model(each, every) for each in track(violations, "Sensitivity", len(violations))}
    parts = [
        frames.tidy(
            record.terms[:1], record.quantiles, {n: c[:, None] for n, c in found[each].items()}
        ).assign(**{kind: each})
        for each in shown.tolist()
    ]
    curve = pd.concat(parts).sort_values(["quantile", kind], ignore_index=True)
    on_grid = {each: found[each] for each in grid.tolist()}
    points = [
        _breakdown(model, on_grid, j, in_logs=kind == GAMMA)
        for j in track(every.tolist(), "Breakdown", len(every))
    ]
    return Analysis(
        kind,
        curve[["term", "quantile", kind, *found[violations[0]]]],
        pd.Series(points, frames.quantile_index(record.quantiles), name=kind),
        by_covariate(record.rows_for("").design) if kind == GAMMA else None,
    )


def _model(record: Record, log: Log) -> tuple[str, _Model]:
    record.require_two_arms("sensitivity()")
    rows = record.rows_for("sensitivity()")
    outcomes, instruments = rows.outcomes, record.sample.instruments
    if record.inference.rule.refits:
        log.note("errors", f"The intervals are analytic, and not from the {record.inference.vcov}.")
    is_fixed = (
        outcomes
        and np.array_equal(outcomes.weights, outcomes.total.weights)
        and not outcomes.stata_rule
    )
    if len(instruments) == 1 and (
        is_fixed or (record.method == "2sls" and not record.sample.interactions)
    ):
        if (
            outcomes
            and record.quantiles is not None
            and any(arm.largest_tie(0.0, 1.0) > _HEAP for arm in outcomes.arms)
        ):
            log.warn(
                "mass_point",
                "A direct effect shifts a mass point of the outcome in one arm of the instrument and not in "
                "the other. If those rows would in fact stay where they are, the quantiles near it mislead.",
                "Read the quantiles that lie well away from it, or the mean.",
            )
        return DELTA, DirectEffect(record).at
    if instruments:
        raise IvqteError(
            "With an instrument, sensitivity() needs one treatment and one instrument, and a fit by "
            'method="weighting" or "matching" without projection= or convention=, or by "2sls". Fit one of those.'
        )
    if not (
        outcomes
        and isinstance(outcomes.total, Reweighted)
        and outcomes.total.signs is None
        and outcomes.rounding is None
    ):
        raise IvqteError(
            'Without an instrument, sensitivity() needs a fit by method="weighting", without adjust=, a '
            "Learner, convention= or ties=. Fit one with the same formula."
        )
    return GAMMA, HiddenCause(record, outcomes, outcomes.total).at


def _deltas(record: Record) -> Floats:
    """Round numbers, out to about the instrument's whole effect on the outcome."""
    rows, table = record.rows_for(""), record.tidy()[: len(record.values)]
    if rows.outcomes:
        first_stage = rows.outcomes.masses[1]
    else:
        assert record.first_stage is not None
        first_stage = record.first_stage.values[0, 0]
    sizes = np.fmax(table.estimate.abs(), (table.conf_high - table.conf_low) / 2).to_numpy()
    step = abs(first_stage) * sizes[np.isfinite(sizes)].max(initial=0.0) / _STEPS or 1.0
    unit = 10 ** np.floor(np.log10(step))
    return np.asarray(np.ceil(2 * step / unit) / 2 * unit * np.arange(-_STEPS, _STEPS + 1))


def _checked(values: Any, kind: str) -> Floats:
    try:
        given = np.unique(np.array(values, dtype=float))
    except (TypeError, ValueError):
        given = np.array([np.nan])
    if not (len(given) and np.isfinite(given).all()) or (kind == GAMMA and given[0] < 1):
        what = (
            "direct effects, in the outcome's units"
            if kind == DELTA
            else "factors on the odds, each at least 1"
        )
        raise IvqteError(
            f"sensitivity() takes a list of {what}, and not {values!r}. Write, say, [1, 2]."
        )
    return given


def _breakdown(
    model: _Model, grid: dict[float, dict[str, Floats]], j: int, *, in_logs: bool
) -> float:
    """The violation nearest to none, on either side, at which the interval at quantile j reaches zero."""
    none = float(in_logs)
    low, high = grid[none]["conf_low"][j], grid[none]["conf_high"][j]
    if not (low > 0 or high < 0):
        return np.nan if np.isnan(low) else none
    end, sign = ("conf_low", 1) if low > 0 else ("conf_high", -1)
    to_violation = np.exp if in_logs else float

    def margin(place: float) -> float:
        return float(sign * model(float(to_violation(place)), np.array([j]))[end][0])

    known = {
        float(np.log(v) if in_logs else v): float(sign * each[end][j]) for v, each in grid.items()
    }
    sides = [
        sorted((x for x in known if x * side >= 0), key=abs)
        for side in ([1] if in_logs else [1, -1])
    ]
    farthest = np.log(_FARTHEST * max(grid)) if in_logs else _FARTHEST * max(grid)
    while not any(value <= 0 for value in known.values()):
        if sides[0][-1] >= farthest:
            return np.inf
        for places in sides:
            places.append(2 * places[-1])
            known[places[-1]] = margin(places[-1])
    crossings = (
        next((p[k - 1 : k + 1] for k in range(1, len(p)) if known[p[k]] <= 0), None) for p in sides
    )
    roots = [
        _root(margin, {x: known[x] for x in pair}, _NEAR * known[0.0]) for pair in crossings if pair
    ]
    return float(to_violation(min(roots, key=abs)))


def _root(margin: Callable[[float], float], bracket: dict[float, float], tolerance: float) -> float:
    """By false position, with a halving at every third step, as a margin on ties moves in jumps."""
    (inside, above), (outside, below) = bracket.items()
    for step in range(_MOST_STEPS):
        share = (
            above / (above - below)
            if step % 3 < 2 and 0 < above - below < np.inf and below
            else 0.5
        )
        value = margin(place := inside + share * (outside - inside))
        if 0 < abs(value) <= tolerance:
            return place
        if value <= 0:
            outside, below = place, value
        else:
            inside, above = place, value
    return outside
