"""The rows that `subset=` keeps."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.base.quiet import silenced
from ivqte.errors import IvqteError, counted, listing, suggest
from ivqte.files import conversion, frames, labels
from ivqte.formula import comparisons
from ivqte.formula.expressions import QUOTED, python_code
from ivqte.formula.foreign import with_dotted_names
from ivqte.numerics.arrays import Bools, is_binary

_CALLERS = "_callers_"  # what stands for query's @ before a name
_AS_PYTHON = {"^": "**", "&": " and ", "|": " or ", "@": _CALLERS}


def kept(frame: pd.DataFrame, subset: Any, scope: Mapping[str, Any], log: Log) -> Bools:
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, str) and subset not in frame.columns:
        subset = _evaluate(frame, subset, scope)
    values = conversion.plain(labels.in_codes(frame, frames.aligned(frame, subset, "subset=")))
    missing = conversion.is_missing(values)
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
    """As `DataFrame.query` would, except that the caller's names need no @ and ^ is a power."""
    every, said = frames.names(frame), f"subset={expression!r}"
    text = with_dotted_names(" ".join(expression.splitlines()), every)
    code = python_code(re.sub(QUOTED + r"|[\^&|@]", lambda m: _AS_PYTHON.get(m[0], m[0]), text))
    columns = {name: frames.column(frame, name) for name in code.variables.intersection(every)}
    for name in code.variables.intersection(frame.index.names).difference(every):
        columns[name] = pd.Series(frame.index.get_level_values(name))
    if "index" in code.variables - columns.keys():
        columns["index"] = pd.Series(frame.index.to_flat_index())
    callers = {
        name: scope[name.removeprefix(_CALLERS)]
        for name in (code.variables | code.functions) - columns.keys()
        if name.removeprefix(_CALLERS) in scope
    }
    codes = labels.value_labels(frame, columns)
    comparisons.refuse_impossible(code, columns, codes, callers, said)
    columns = {name: conversion.plain(values) for name, values in columns.items()}
    source, needed = comparisons.on_codes(code, columns, codes, callers)
    aliases, failure = dict(code.aliases), None
    for version in labels.readings(columns, codes):
        arrays = {aliases.get(name, name): c.array for name, c in (version | needed).items()}
        try:
            with silenced():
                table = pd.DataFrame(arrays, index=frame.index)
                value = table.eval(source, engine="python", local_dict={}, resolvers=[callers])
            return value.array if isinstance(value, pd.Series) else value
        except pd.errors.UndefinedVariableError as error:
            name = (re.findall(r"'(.*?)'", str(error)) or [expression])[0].removeprefix(_CALLERS)
            name = next((real for real, alias in code.aliases if alias == name), name)
            raise IvqteError(
                f"subset= names {name!r}, which is not a column. {suggest(name, frames.known(frame))}"
            ) from None
        except Exception as error:
            failure = error
    raise IvqteError(
        f"{said} could not be computed ({failure}). Write a condition as for DataFrame.query, "
        'such as "age > 30 and sex == 1".'
    ) from failure
