"""Choose the rows: one mask for the subset, the missing values and the zero weights."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design.sampling import Sampling, cluster_ids, copies, nonnegative
from ivqte.design.units import Units
from ivqte.errors import IvqteError, counted, listing, suggest
from ivqte.files import frames
from ivqte.formula.factors import Columns
from ivqte.numerics.arrays import Bools, Floats, Ints, is_binary

MANY_MISSING = 0.25


@dataclass(frozen=True)
class Sample:
    """The rows that remain, and their columns in plain types."""

    rows: Ints  # in order, and repeated by their frequencies
    columns: dict[str, pd.Series]
    weights: Floats  # they sum to one
    units: Units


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
        keep = _subset(frame, sampling.subset, scope, log)
    needed = {name: columns[name] for name in required}
    extra = sampling.columns(frame, what)
    needed |= {str(values.name): values for group in extra.values() for values in group}
    asked = int(keep.sum())
    gaps = {name: frames.is_missing(values) & keep for name, values in needed.items()}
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
        (log.doubt if lost > MANY_MISSING * asked else log.note)("dropped_rows", text)
    rows, weights, repeats = _counted(np.flatnonzero(keep), extra, what, log)
    whole = len(rows) == len(frame) and not extra["frequency"]
    kept = {
        name: frames.plain(values if whole else values.iloc[rows].reset_index(drop=True))
        for name, values in columns.items()
    }
    ways = cluster_ids([column.iloc[rows] for column in extra["cluster"]])
    if len(ways) < len(extra["cluster"]):
        log.note("errors", "One way of clustering lies within the other, so the coarser is used.")
    weights = weights / weights.max()
    return Sample(rows, kept, weights / weights.sum(), Units(ways, repeats))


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


def _subset(frame: pd.DataFrame, subset: Any, scope: Mapping[str, Any], log: Log) -> Bools:
    if isinstance(subset, str) and subset not in frame.columns:
        subset = _evaluate(frame, subset, scope)
    values = frames.plain(frames.aligned(frame, subset, "subset="))
    missing = frames.is_missing(values)
    if values.dtype.kind not in "fiub" or not is_binary(values.to_numpy(dtype=float)[~missing]):
        raise IvqteError(
            f"subset= must be true or false for each row, but holds {listing(values.unique()[:5])}. "
            'Write a condition, such as "age > 30".'
        )
    if missing.any():
        log.note(
            "dropped_rows",
            f"{counted(missing.sum())} with a missing value of the subset's condition dropped.",
        )
    return np.asarray(values.to_numpy(dtype=float) == 1)


def _evaluate(frame: pd.DataFrame, expression: str, scope: Mapping[str, Any]) -> Any:
    labels = frames.names(frame)
    used = {name: frames.plain(frames.column(frame, name)) for name in labels if name in expression}
    words = set(re.findall(r"\w+", expression))
    names = {name: scope[name] for name in words if name in scope and name not in used}
    table = pd.DataFrame(used, index=range(len(frame)))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            value = table.eval(
                expression.replace("^", "**"), engine="python", local_dict=names, resolvers=[names]
            )
    except pd.errors.UndefinedVariableError as error:
        name = (re.findall(r"'(.*?)'", str(error)) or [expression])[0]
        raise IvqteError(
            f"subset= names {name!r}, which is not a column. {suggest(name, labels)}"
        ) from None
    except Exception as error:
        raise IvqteError(
            f"subset={expression!r} could not be computed ({error}). Write a condition as for "
            'DataFrame.query, such as "age > 30 and sex == 1".'
        ) from error
    return value.array if isinstance(value, pd.Series) else value


def require_clusters(units: Units, what: str = "data") -> None:
    if 1 in units.counts:
        raise IvqteError(
            f"cluster= puts all rows of the {what} in one cluster, which leaves no variation to "
            "measure. Cluster on a finer variable, or leave cluster= out."
        )
