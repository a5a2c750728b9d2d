"""Choose the rows: one mask for the subset, the missing values and the zero weights."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design import origin, subset
from ivqte.design.origin import Origin
from ivqte.design.sampling import Sampling, cluster_ids, copies, nonnegative
from ivqte.errors import IvqteError, counted, listing
from ivqte.files import conversion, labels
from ivqte.formula.factors import Columns
from ivqte.formula.levels import check_spelling
from ivqte.numerics.arrays import Bools, Floats, Ints
from ivqte.variance.units import Units

MANY_DROPPED = 0.25  # a share of the rows; losing more is a warning, and not only a note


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
    treatment: Collection[str] = (),
) -> Sample:
    """Keep the rows in the subset that have every `required` column and a positive weight."""
    keep = subset.kept(frame, sampling.subset, scope, log)
    extra = sampling.columns(frame, what)
    for key in ("weights", "frequency"):
        extra[key] = [labels.in_codes(frame, column) for column in extra[key]]
    needed = {name: columns[name] for name in required}
    needed |= {str(values.name): values for group in extra.values() for values in group}
    rows = _complete(keep, needed, treatment, what, log)
    rows, weights, repeats = _counted(rows, extra, what, log)
    places = None if len(rows) == len(frame) and not extra["frequency"] else rows
    ways = cluster_ids([column.iloc[rows] for column in extra["cluster"]])
    for column in extra["cluster"]:
        if column.dtype.kind == "O":
            check_spelling("the clusters", column.iloc[rows].unique().tolist(), log)
    if len(ways) < len(extra["cluster"]):
        log.note("errors", "One way of clustering lies within the other, so the coarser is used.")
    clusters = {str(column.name): origin.keys(column, ids) for column, ids in ways}
    people = _people(sampling.ids(frame, what), rows, what)
    weights = weights / weights.max()  # so that their sum cannot overflow
    return Sample(
        rows,
        on_rows(columns, places),
        weights / weights.sum(),
        Units(tuple(ids for _, ids in ways), repeats),
        Origin(frame.index, places, clusters, people),
    )


def on_rows(columns: Columns, rows: Ints | None) -> dict[str, pd.Series]:
    """The columns in plain types, on some rows or on all."""
    return {
        name: conversion.plain(values if rows is None else values.iloc[rows].reset_index(drop=True))
        for name, values in columns.items()
    }


def _complete(
    keep: Bools, needed: Columns, treatment: Collection[str], what: str, log: Log
) -> Ints:
    """The places of the rows to `keep` that have every `needed` column."""
    gaps = {name: conversion.is_missing(values) & keep for name, values in needed.items()}
    causes = listing(f"{name}: {gap.sum():,}" for name, gap in gaps.items() if gap.any())
    rows = np.flatnonzero(reduce(np.logical_and, (~gap for gap in gaps.values()), keep))
    if not len(rows):
        cause = f"every row has a missing value ({causes})" if keep.any() else "none was selected"
        raise IvqteError(
            f"No rows of the {what} are left: {cause}. Check subset= and the columns that you use."
        )
    if lost := int(keep.sum()) - len(rows):
        text = f"{counted(lost)} of the {what} with missing values dropped ({causes})."
        # A row with no value of the treatment was never in the study, and so is no loss to it.
        studied = reduce(np.logical_and, (~gaps[name] for name in treatment if name in gaps), keep)
        is_many = len(rows) < (1 - MANY_DROPPED) * studied.sum()
        (log.warn if is_many else log.note)("dropped_rows", text)
    return rows


def _people(ids: Sequence[pd.Series], rows: Ints, what: str) -> Ints | None:
    """The key of each row's person. An id changes no estimate, so a faulty one never drops a row."""
    if not ids:
        return None
    distinct, copies_of = np.unique(rows, return_inverse=True)
    used, name = [column.iloc[distinct] for column in ids], listing(c.name for c in ids)
    if lacking := np.any([conversion.is_missing(column) for column in used], axis=0).sum():
        raise IvqteError(
            f"The id ({name}) is missing in {counted(lacking)} of the {what}. Give each an id of "
            "its own, or leave those rows out with subset=."
        )
    keys = origin.person_keys(used)
    if repeated := pd.Index(keys).duplicated().sum():
        raise IvqteError(
            f"The id ({name}) must tell each row of the {what} from every other, but repeats in "
            f'{counted(repeated)}. In a panel give the period too, as in id=["person", "year"], '
            "and cluster on the person."
        )
    return np.asarray(keys[copies_of])


def _counted(
    rows: Ints, extra: Mapping[str, list[pd.Series]], what: str, log: Log
) -> tuple[Ints, Floats, Floats | None]:
    """The rows that count, each as often as it does; their weights; and `Units.repeats`."""
    amounts = np.ones((2, len(rows)))
    for place, (key, noun) in enumerate((("weights", "weight"), ("frequency", "frequency"))):
        for column in extra[key]:
            amounts[place] = nonnegative(column.iloc[rows], noun)
            if not (used := amounts[place] > 0).all():
                lost = counted((~used).sum())
                log.note("dropped_rows", f"{lost} of the {what} with zero {noun} dropped.")
                rows, amounts = rows[used], amounts[:, used]
    weights, frequencies = amounts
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
