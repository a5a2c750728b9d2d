"""Common support: which target rows have comparison rows to be matched with."""

from collections.abc import Sequence

import numpy as np

from ivqte.first_step.terms.expansion import is_product
from ivqte.first_step.terms.smoothing import Plan, Variables
from ivqte.numerics.arrays import Bools, Floats, Ints, distinct_rows
from ivqte.numerics.distribution import weighted_distribution
from ivqte.numerics.kernel.shapes import Points

DENSITY_SHARE = 0.02  # the level in Heckman, Ichimura and Todd's applications


def outside(
    rule: str | float,
    found: Variables,
    targets: Ints,
    weights: Floats,
    ranges: Sequence[Ints],
    plans: Sequence[Plan],
) -> dict[str, Bools]:
    """The `targets` that fail the rule, by reason. Each of `ranges` is a set of rows whose range
    must contain them, and `plans` are the comparison groups."""
    points = found.points.take(targets)
    reasons: dict[str, Bools] = {}
    if found.discrete:
        for plan in plans:
            if not plan.shape.mismatch:
                reason = f"a cell of {', '.join(found.discrete)} with no comparison row"
                reasons[reason] = reasons.get(reason, False) | _unmatched(
                    plan.sources.points, points
                )
    if rule == "range":
        for rows in ranges:
            reasons_here = beyond_range(found.points.values[rows], points.values, found.continuous)
            for reason, failed in reasons_here.items():
                reasons[reason] = reasons.get(reason, False) | failed
    elif rule != "none":
        share = DENSITY_SHARE if rule == "density" else float(rule)
        density = np.min([plan.density(points) for plan in plans], axis=0)
        density = np.round(density / (density.max() or 1.0), 10)
        cut = weighted_distribution(density, weights).quantile(np.array(share))
        reasons[f"the {share:.0%} with the lowest density of comparison rows"] = (density < cut) | (
            density == 0
        )
    return {reason: failed for reason, failed in reasons.items() if np.any(failed)}


def beyond_range(sources: Floats, targets: Floats, names: Sequence[str]) -> dict[str, Bools]:
    reasons = {}
    for name, known, asked in zip(names, sources.T, targets.T, strict=True):
        low, high = known.min(), known.max()
        slack = 1e-9 * (high - low) + 1e-14 * max(abs(low), abs(high))
        reasons[f"{name} below the comparison rows' range"] = asked < low - slack
        reasons[f"{name} above the comparison rows' range"] = asked > high + slack
    return reasons


def far_beyond(found: Variables, sources: Ints, targets: Ints) -> dict[str, Bools]:
    """For each variable, the targets that are further from the sources' range than it is wide."""
    known, asked = found.points.values[sources], found.points.values[targets]
    low, high = known.min(axis=0), known.max(axis=0)
    far = (np.maximum(low - asked, asked - high) > high - low) & (high > low)
    far[:, [is_product(name, found.names) for name in found.continuous]] = False
    return {name: far[:, j] for j, name in enumerate(found.continuous) if far[:, j].any()}


def _unmatched(sources: Points, targets: Points) -> Bools:
    cells = distinct_rows(*np.vstack([sources.cells, targets.cells]).T)[0]
    return np.asarray(~np.isin(cells[len(sources) :], cells[: len(sources)]))
