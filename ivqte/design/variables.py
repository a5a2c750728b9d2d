"""Single variables, as a descriptive table, a group or a role in the formula names them."""

from typing import Any

import numpy as np
import pandas as pd

from ivqte.design.needs import as_written
from ivqte.design.sample import on_rows
from ivqte.errors import IvqteError
from ivqte.files import conversion
from ivqte.formula import factors, syntax
from ivqte.formula.encoder import required_names
from ivqte.formula.factors import Columns, State
from ivqte.formula.syntax import Factor
from ivqte.numerics.arrays import Bools, Floats

_MOST_LEVELS = 60  # rows of a table, which is about a page


def named(given: Any, frame: pd.DataFrame) -> list[Factor]:
    """The variables in a list of names or expressions, or in a text such as "x1 + x2"."""
    listed = []
    for text in [] if given is None else [given] if isinstance(given, str) else given:
        if str(text) in map(str, frame.columns):
            listed.append(Factor(str(text), True))
        else:
            listed += [f for term in syntax.parse_side(as_written(text, frame)).terms for f in term]
    return list(dict.fromkeys(listed))


def missing(wanted: list[Factor], columns: Columns, state: State, size: int) -> Bools:
    """The rows that lack a column which the `wanted` variables need."""
    gaps = [conversion.is_missing(columns[name]) for name in required_names(wanted, columns, state)]
    return np.asarray(np.any([np.zeros(size, bool), *gaps], axis=0))


def as_numbers(factor: Factor, columns: Columns, state: State) -> dict[str, Floats]:
    """The variable, or a dummy for each of its levels, with NaN where an input is missing."""
    gaps = missing([factor], columns, state, len(next(iter(columns.values()))))
    inputs = {n: c for n, c in columns.items() if n in factors.with_lags(factor, state).names}
    value = factors.evaluate(factor, on_rows(inputs, np.flatnonzero(~gaps)) or columns, state)
    factors.as_series(factor, value, "variable")
    coded, width = factors.checked(factor, value, state, fitting=True)
    if width > _MOST_LEVELS:
        raise IvqteError(
            f"{factor} has {width:,} levels, too many for a table. Merge some, or omit it."
        )
    parts = {factor.text: coded}
    if factor.text in state.levels:
        categories = pd.Series(getattr(coded, "__wrapped__", coded))
        levels = state.levels[factor.text]
        parts = {f"{factor.text}: {level}": categories == level for level in levels}
    full = {name: np.full(len(gaps), np.nan) for name in parts}
    for name, part in parts.items():
        full[name][~gaps] = part
    return full
