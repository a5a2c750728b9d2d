"""Common support: which target rows have comparison rows to be matched with.

Each rule gives `Reasons`: the target rows that fail it, under the words in which a note says why.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ivqte.base.findings import Log
from ivqte.errors import IvqteError, counted
from ivqte.first_step.scores.propensity import MANY_DROPPED
from ivqte.first_step.terms.candidates import is_product
from ivqte.first_step.terms.smoothing import Variables
from ivqte.first_step.terms.specification import term_name, term_names
from ivqte.numerics.arrays import Bools, Floats, Ints, distinct_rows
from ivqte.numerics.distribution import weighted_distribution
from ivqte.numerics.kernel.smoother import Plan

Reasons: TypeAlias = dict[str, Bools]

DENSITY_SHARE = 0.02  # the level in Heckman, Ichimura and Todd's applications


def outside(
    rule: str | float,
    variables: Variables,
    targets: Ints,
    weights: Floats,
    ranges: Sequence[Ints],
    plans: Sequence[Plan],
) -> Reasons:
    """The `targets` that fail the rule. Each of `ranges` is a set of rows whose range must contain
    them, and `plans` are the comparison groups. A further reason starts out with no rows."""
    points = variables.points.take(targets)
    reasons: Reasons = defaultdict(lambda: np.zeros(len(targets), dtype=bool))
    for plan in plans:
        if variables.discrete and not plan.shape.mismatch:
            cells = distinct_rows(*np.vstack([points.cells, plan.sources.points.cells]).T)[0]
            reason = f"a cell of {', '.join(term_names(variables.discrete))} with no comparison row"
            reasons[reason] |= ~np.isin(cells[: len(targets)], cells[len(targets) :])
    if rule == "range":
        for rows in ranges:
            for j, name in enumerate(map(term_name, variables.continuous)):
                known, asked = variables.points.values[rows, j], points.values[:, j]
                low, high = known.min(), known.max()
                rounding = 1e-9 * (high - low) + 1e-14 * max(abs(low), abs(high))
                reasons[f"{name} below the comparison rows' range"] |= asked < low - rounding
                reasons[f"{name} above the comparison rows' range"] |= asked > high + rounding
    elif rule != "none":
        share = DENSITY_SHARE if rule == "density" else float(rule)
        density = np.min([plan.density(points) for plan in plans], axis=0)
        density = np.round(density / (density.max() or 1.0), 10)  # so that equal rows tie
        cut = weighted_distribution(density, weights).quantile(np.array(share))
        reason = f"the {share:.0%} with the lowest density of comparison rows"
        reasons[reason] = (density < cut) | (density == 0)
    return reasons


def joined(parts: Sequence[Reasons]) -> Reasons:
    first, *others = parts
    for reason, rows in (item for part in others for item in part.items()):
        first[reason] |= rows
    return first


def far_beyond(variables: Variables, sources: Ints, targets: Ints) -> dict[str, Bools]:
    """For each variable, the targets that are further from the sources' range than it is wide."""
    known, asked = variables.points.values[sources], variables.points.values[targets]
    low, high = known.min(axis=0), known.max(axis=0)
    far = (np.maximum(low - asked, asked - high) > high - low) & (high > low)
    columns = zip(variables.continuous, far.T, strict=True)
    return {name: rows for name, rows in columns if not is_product(name, variables.names)}


def kept(reasons: Reasons, count: int, remedy: str) -> Bools:
    """The targets that fail no rule. It is an error if hardly any does."""
    keep = ~np.any([np.zeros(count, dtype=bool), *reasons.values()], axis=0)
    if keep.sum() < min(2, count):
        raise IvqteError(
            f"There is no common support: no overlap is left among the {counted(count)} to be "
            f"matched ({_described(reasons)}). {remedy}"
        )
    return np.asarray(keep)


def restrict(reasons: Reasons, weights: Floats, remedy: str, log: Log) -> Bools:
    """The targets that are `kept`, with a note or a warning that accounts for the others."""
    keep = kept(reasons, len(weights), remedy)
    text = (
        f"{counted((~keep).sum())} of {len(keep):,} outside the common support dropped from the "
        f"target population ({_described(reasons)})."
    )
    if (share := weights @ ~keep / weights.sum()) > MANY_DROPPED:
        text += f" That is {share:.0%} of it, and the estimates describe the rest."
        log.warn("support", text, remedy)
    elif not keep.all():
        log.note("support", text)
    return keep


def _described(reasons: Reasons) -> str:
    return "; ".join(f"{reason}: {rows.sum():,}" for reason, rows in reasons.items() if rows.any())
