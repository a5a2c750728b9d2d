"""What is derived from a fit of several arms: each arm's outcome, and the contrast of any two."""

import numpy as np

from ivqte.core.potential import PotentialOutcomes
from ivqte.errors import IvqteError, listing
from ivqte.inference.ties import IntervalAt, TiedEffects, TiedIntervals, by_level
from ivqte.numerics.arrays import Floats
from ivqte.record.record import Record


def arms_of(record: Record) -> PotentialOutcomes | None:
    return record.rows.arms if record.rows else None


def names(record: Record) -> list[str]:
    """Of the arms, the base first."""
    return list(map(str, record.rows_for("distributions").design.arm_labels))


def against_the_base(record: Record, term: str | None, caller: str) -> PotentialOutcomes:
    """The distributions, with the base arm first and that of the `term` second."""
    arms = record.rows_for(caller).arms
    assert arms is not None
    if term is None:
        raise IvqteError(
            f"{caller} compares one arm with the base. Name it with term=: {listing(map(repr, record.terms))}."
        )
    return arms.between(0, 1 + int(record.positions(term)[0]))


def on_ties(record: Record, mix: Floats, degrees: Floats, level: float) -> TiedIntervals | None:
    """The intervals of those contrasts that are of two arms at one quantile with tied outcomes. `mix`
    has their weights, as contrasts × quantiles × terms."""
    if (arms := arms_of(record)) is None or record.ties is None or record.quantiles is None:
        return None
    tied, intervals = (
        set((record.ties.positions // len(record.terms)).tolist()),
        dict[int, IntervalAt](),
    )
    for place, weights in enumerate(mix):
        (at, *others) = np.flatnonzero(weights.any(axis=1)).tolist()
        by_arm = np.append(-weights[at].sum(), weights[at])
        if at in tied and not others and sorted(by_arm[by_arm != 0]) == [-1, 1]:
            two = arms.between(int(by_arm.argmin()), int(by_arm.argmax()))
            found = TiedEffects((two,), record.quantiles).intervals(arms.variance, np.array([at]))
            if found:
                intervals[place] = found[at]
    return by_level(intervals, np.zeros(1, int), degrees, level)
