"""Lags, differences and running sums, which are computed on the rows as they were given.

Every other expression is computed on the rows that the fit uses. One that reads a row's neighbours
cannot be: once a row is dropped, it would read the wrong one. So it becomes a column of its own
before any row goes, and where it has no value the row counts as missing.

Such an expression is known by what it does, not by its name, so the caller's own functions count
too. In a table that holds each row twice, it gives the two copies different values. A mean, a rank
and a knot do not.
"""

import ast
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError
from ivqte.files import frames
from ivqte.formula import factors
from ivqte.formula.expressions import called_name, python_code
from ivqte.formula.factors import BUILT_IN, Columns, State
from ivqte.formula.syntax import Factor

_ON_THE_INDEX = {"droplevel", "reset_index", "swaplevel"}  # these need the index that pandas made


def resolve(
    used: Sequence[Factor], frame: pd.DataFrame, scope: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], State]:
    """The columns that the `used` factors read, with their lags."""
    columns, state = factors.resolve(used, frame, scope)
    find(used, columns, state)
    return columns, state


def find(used: Iterable[Factor], columns: dict[str, pd.Series], state: State) -> None:
    """Add each lag in the `used` factors to `columns`, and its text to `state`. Inner ones come
    first, so that what is done to a lag, such as centring it, is done on the rows used."""
    for factor in dict.fromkeys(each for each in used if not each.is_name):
        code = python_code(factor.text)
        nodes = list(ast.walk(code.tree()))
        unfinished = {
            node.value
            for node in nodes
            if isinstance(node, ast.Attribute) and node.attr in _ON_THE_INDEX
        }
        for node in reversed(nodes):
            text = code.text_of(node) if _may_read_other_rows(node, state) else None
            if text is None or node in unfinished or text in state.lags:
                continue
            if _depends_on_position(Factor(text, False), columns, state):
                # A comparison would hide a missing value as False before it is moved.
                inner = [code.text_of(n) for n in ast.walk(node) if isinstance(n, ast.Compare)]
                for each in (*inner[::-1], text):
                    _add(each, columns, state)


def recompute(used: Iterable[Factor], columns: dict[str, pd.Series], state: State) -> None:
    """Add to the `columns` of new rows those of the fit's lags that the `used` factors hold."""
    for text in within(used, state):
        columns[factors.lag_column(text)] = _computed(text, columns, state)


def within(used: Iterable[Factor], state: State) -> list[str]:
    codes = [python_code(each.text) for each in used if state.lags and not each.is_name]
    parts = {code.text_of(node) for code in codes for node in ast.walk(code.tree())}
    return [text for text in state.lags if text in parts]


def _may_read_other_rows(node: ast.AST, state: State) -> bool:
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Subscript)
    name = called_name(node)
    if isinstance(node.func, ast.Name):
        return name == "lag" or name in state.names or name not in BUILT_IN
    from_numpy = getattr(getattr(node.func, "value", None), "id", "") == "np"
    return not (from_numpy and isinstance(getattr(np, name, None), np.ufunc))


def _depends_on_position(part: Factor, columns: Columns, state: State) -> bool:
    if not (read := _read_by(part, columns, state)):
        return False
    count = len(next(iter(read.values())))
    shuffled = np.random.default_rng(0).permutation(count)
    twice = np.concatenate([np.arange(count), shuffled])
    doubled = {name: values.iloc[twice].reset_index(drop=True) for name, values in read.items()}
    if (values := _column(part, doubled, state)) is None:
        # A lookup by firm and year fails on repeated rows. A mean or a grouping fails on any.
        return _column(part, read, state) is not None
    first, second = (
        values.iloc[rows].reset_index(drop=True) for rows in (shuffled, slice(count, None))
    )
    if values.dtype.kind == "f":
        return not np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
    return not first.equals(second)


def _read_by(part: Factor, columns: Columns, state: State) -> dict[str, pd.Series]:
    names = factors.with_lags(part, state).names & columns.keys()
    return {name: frames.plain(columns[name]) for name in names}


def _column(part: Factor, columns: Columns, state: State) -> pd.Series | None:
    """Its values, if it gives one for each row."""
    try:
        value = factors.evaluate(part, columns, replace(state, transforms={}))
    except IvqteError:
        return None
    return None if factors.is_declared_categorical(value) or np.ndim(value) != 1 else value


def _add(text: str, columns: dict[str, pd.Series], state: State) -> None:
    read = _read_by(part := Factor(text, False), columns, state)
    if read and text not in state.lags and _column(part, read, state) is not None:
        columns[factors.lag_column(text)] = _computed(text, columns, state)
        state.lags = (*state.lags, text)


def _computed(text: str, columns: Columns, state: State) -> pd.Series:
    part, before = (
        Factor(text, False),
        replace(state, lags=tuple(t for t in state.lags if t != text)),
    )
    read = _read_by(part, columns, before)
    values = factors.evaluate(part, read, before)
    if isinstance(python_code(text).tree(), ast.Compare) and not factors.handles_missing(part):
        missing = np.any([frames.is_missing(each) for each in read.values()], axis=0)
        values = values.astype(float).mask(missing) if missing.any() else values
    return values.rename(factors.lag_column(text))
