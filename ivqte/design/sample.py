"""Choose the rows: one mask for the subset, the missing values and the zero weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design import subset
from ivqte.design.origin import Origin, cluster_keys
from ivqte.design.sampling import Sampling, cluster_ids, copies, nonnegative
from ivqte.errors import IvqteError, counted, listing
from ivqte.files import conversion, labels
from ivqte.formula.factors import Columns
from ivqte.formula.levels import check_spelling
from ivqte.numerics.arrays import Floats, Ints
from ivqte.variance.units import Units

MANY_MISSING = 0.25


@dataclass(frozen=True)
class Sample:
    """The rows that remain, and their columns in plain types."""

    rows: Ints  # in order, and repeated by their frequencies
    columns: dict[str, pd.Series]
    weights: Floats  # they sum to one
    units: Units
    origin: Origin


def select(
    frame: pd.DataFrame,
    columns: Columns,
    required: Sequence[str],
    sampling: Sampling,
    scope: Mapping[str, Any],
    log: Log,
    what: str = "data",
) -> Sample:
    """Keep the rows in the subset that have every `required` column and a positive weight."""
    keep = np.ones(len(frame), dtype=bool)
    if sampling.subset is not None:
        keep = subset.kept(frame, sampling.subset, scope, log)
    needed = {name: columns[name] for name in required}
    extra = sampling.columns(frame, what)
    for key in ("weights", "frequency"):
        extra[key] = [labels.in_codes(frame, column) for column in extra[key]]
    needed |= {str(values.name): values for group in extra.values() for values in group}
    asked = int(keep.sum())
    gaps = {name: conversion.is_missing(values) & keep for name, values in needed.items()}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    for gap in gaps.values():
        keep &= ~gap
    causes = listing(f"{name}: {gap.sum():,}" for name, gap in gaps.items())
    if not keep.any():
        cause = f"every row has a missing value ({causes})" if asked else "none was selected"
        raise IvqteError(
            f"No rows of the {what} are left: {cause}. Check subset= and the columns that you use."
        )
    if gaps:
        lost = asked - int(keep.sum())
        text = f"{counted(lost)} of the {what} with missing values dropped ({causes})."
        (log.warn if lost > MANY_MISSING * asked else log.note)("dropped_rows", text)
    rows, weights, repeats = _counted(np.flatnonzero(keep), extra, what, log)
    whole = len(rows) == len(frame) and not extra["frequency"]
    kept = {
        name: conversion.plain(values if whole else values.iloc[rows].reset_index(drop=True))
        for name, values in columns.items()
    }
    ways = cluster_ids([column.iloc[rows] for column in extra["cluster"]])
    for ids in (column for column in extra["cluster"] if column.dtype.kind == "O"):
        check_spelling("the clusters", ids.iloc[rows].unique().tolist(), log)
    if len(ways) < len(extra["cluster"]):
        log.note("errors", "One way of clustering lies within the other, so the coarser is used.")
    weights = weights / weights.max()
    keys = {str(column.name): cluster_keys(column, ids) for column, ids in ways}
    units, origin = (
        Units(tuple(ids for _, ids in ways), repeats),
        Origin(frame.index, None if whole else rows, keys),
    )
    return Sample(rows, kept, weights / weights.sum(), units, origin)


def _counted(
    rows: Ints, extra: Mapping[str, list[pd.Series]], what: str, log: Log
) -> tuple[Ints, Floats, Floats | None]:
    """The rows that count, each as often as it does; their weights; and `Units.repeats`."""
    found = np.ones((2, len(rows)))
    for place, (key, noun) in enumerate((("weights", "weight"), ("frequency", "frequency"))):
        for column in extra[key]:
            found[place] = nonnegative(column.iloc[rows], noun)
            if not (used := found[place] > 0).all():
                lost = counted((~used).sum())
                log.note("dropped_rows", f"{lost} of the {what} with zero {noun} dropped.")
                rows, found = rows[used], found[:, used]
    weights, frequencies = found
    if not extra["frequency"]:
        return rows, weights, None
    log.note("method", f"Each row of the {what} counts as often as its frequency says.")
    counts = copies(frequencies)
    repeats = np.repeat(frequencies / counts, counts)
    weights = np.repeat(weights, counts) * repeats
    return np.repeat(rows, counts), weights, repeats if repeats.max() > 1 else None


def require_clusters(units: Units, what: str = "data") -> None:
    if 1 in units.counts:
        raise IvqteError(
            f"cluster= puts all rows of the {what} in one cluster, which leaves no variation to "
            "measure. Cluster on a finer variable, or leave cluster= out."
        )
