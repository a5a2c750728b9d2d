"""Choose the rows: one mask for the subset, the missing values and the zero weights."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.errors import IvqteError, counted, listing, suggest
from ivqte.files import frames
from ivqte.formula.factors import Columns, refuse_non_finite
from ivqte.numerics.arrays import Bools, Floats, Ints, is_binary

MANY_MISSING = 0.25
FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Sampling:
    """The `weights=`, `cluster=` and `subset=` arguments as the user gave them."""

    weights: Any = None
    cluster: Any = None
    subset: Any = None

    def column_names(self) -> set[str]:
        given = (self.weights, self.cluster, self.subset)
        names = (getattr(value, "name", value) for value in given)
        return {name for name in names if isinstance(name, str)}


@dataclass(frozen=True)
class Sample:
    """The rows that remain, and their columns in plain types."""

    rows: Ints
    columns: dict[str, pd.Series]
    weights: Floats  # they sum to one
    clusters: Ints | None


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
    extra = {
        key: frames.aligned(frame, value, f"{key}=", what)
        for key, value in (("weights", sampling.weights), ("cluster", sampling.cluster))
        if value is not None
    }
    needed |= {str(values.name): values for values in extra.values()}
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
    rows = np.flatnonzero(keep)
    weights = np.ones(len(rows))
    if "weights" in extra:
        weights = _weights(extra["weights"].iloc[rows])
        if zeros := int((weights == 0).sum()):
            log.note("dropped_rows", f"{counted(zeros)} of the {what} with zero weight dropped.")
            rows, weights = rows[weights > 0], weights[weights > 0]
    whole = len(rows) == len(frame)
    kept = {
        name: frames.plain(values if whole else values.iloc[rows].reset_index(drop=True))
        for name, values in columns.items()
    }
    clusters = _clusters(extra["cluster"].iloc[rows]) if "cluster" in extra else None
    weights = weights / weights.max()
    return Sample(rows, kept, weights / weights.sum(), clusters)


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


def _weights(values: pd.Series) -> Floats:
    name = str(values.name)
    weights = frames.numeric(values, name, "weight")
    refuse_non_finite(weights, f"The weight {name!r}")
    if negative := int((weights < 0).sum()):
        raise IvqteError(
            f"The weight {name!r} is negative in {counted(negative)}. Sampling weights are zero "
            "or positive: correct them, or leave those rows out with subset=."
        )
    if not weights.any():
        raise IvqteError(
            f"The weight {name!r} is zero in all {counted(len(weights))}. Pass positive weights."
        )
    return np.asarray(weights)


def _clusters(values: pd.Series) -> Ints:
    """Clusters numbered in the order of their ids, so that the order of rows does not matter."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    try:
        return np.asarray(pd.factorize(values, sort=True)[0])
    except TypeError:  # ids of mixed types have no order
        return np.asarray(pd.factorize(values)[0])


def check_clusters(clusters: Ints | None, log: Log, what: str = "data") -> None:
    if clusters is None:
        return
    count = int(clusters.max()) + 1
    if count == 1:
        raise IvqteError(
            f"cluster= puts all rows of the {what} in one cluster, which leaves no variation to "
            "measure. Cluster on a finer variable, or leave cluster= out."
        )
    if count < FEW_CLUSTERS:
        log.doubt(
            "few_units",
            f"There are few clusters in the {what} ({count}), so the standard errors may be too "
            "small.",
            'Compare with vcov="bootstrap", or cluster on a finer variable.',
        )
