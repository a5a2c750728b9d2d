"""Variables that are named for a descriptive table, and not for a model."""

from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError
from ivqte.files import conversion, frames
from ivqte.formula import factors, syntax
from ivqte.formula.encoder import required_names
from ivqte.formula.foreign import with_dotted_names
from ivqte.formula.syntax import Factor
from ivqte.numerics.arrays import Floats

_MOST_LEVELS = 60


def named(given: Any, frame: pd.DataFrame) -> list[Factor]:
    found = []
    for text in [] if given is None else [given] if isinstance(given, str) else given:
        if str(text) in map(str, frame.columns):
            found.append(Factor(str(text), True))
        else:
            written = with_dotted_names(syntax.normalise(text), frames.names(frame))
            found += [f for term in syntax.parse_side(written).terms for f in term]
    return list(dict.fromkeys(found))


def as_numbers(factor: Factor, columns: factors.Columns, state: factors.State) -> dict[str, Floats]:
    """The variable, or a dummy for each of its levels, with NaN where an input is missing."""
    missing = np.zeros(len(next(iter(columns.values()))), dtype=bool)
    for name in required_names([factor], columns, state):
        missing |= conversion.is_missing(columns[name])
    present = {
        name: conversion.plain(c[~missing].reset_index(drop=True))
        for name, c in columns.items()
        if name in factors.with_lags(factor, state).names
    }
    value = factors.evaluate(factor, present or columns, state)
    factors.as_series(factor, value, "variable")
    coded, width = factors.checked(factor, value, state, fitting=True)
    if width > _MOST_LEVELS:
        raise IvqteError(
            f"{factor} has {width:,} levels, too many for a table. Merge some, or omit it."
        )
    parts = {factor.text: coded}
    if factor.text in state.levels:
        categories = pd.Series(getattr(coded, "__wrapped__", coded))
        parts = {
            f"{factor.text}: {level}": categories == level for level in state.levels[factor.text]
        }
    full = {name: np.full(len(missing), np.nan) for name in parts}
    for name, part in parts.items():
        full[name][~missing] = part
    return full
