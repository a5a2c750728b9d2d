"""Lags, differences and running sums, which are computed on the rows as they were given.

Every other expression is computed on the rows that the fit uses. One that reads a row's neighbours
cannot be: once a row is dropped, it would read the wrong one. So it becomes a column of its own
before any row goes, and where it has no value the row counts as missing.

Such an expression is known by what it does, so the caller's own functions count too: its values
change with the order of the rows. Those of a mean, a rank and a spline do not.
"""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError
from ivqte.files import conversion
from ivqte.formula import factors
from ivqte.formula.expressions import called_name, joined, python_code, rewritten
from ivqte.formula.factors import BUILT_IN, Columns, State
from ivqte.formula.syntax import Factor, expanded
from ivqte.numerics.arrays import Ints

_LAGS = {"lag", "shift", "diff", "cumsum"}  # these need no trial
_ROUNDING = 1e-12  # of the largest value: what a sum may lose when it is taken in another order
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "isin", "between"}


def resolve(
    used: Iterable[Factor], frame: pd.DataFrame, scope: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], State]:
    """The columns that the `used` factors read, with their lags."""
    columns, state = factors.resolve(used := list(used), frame, scope)
    find(used, columns, state)
    return columns, state


def find(used: Iterable[Factor], columns: dict[str, pd.Series], state: State) -> None:
    """Add each lag in the `used` factors to `columns`, and its text to `state`.

    A lag takes with it the calls that surround it, which may fill its gaps. It does not take the
    formula's own transforms, so center(lag(x)) is centred on the rows used.
    """
    for factor in (factor for factor in expanded(used) if not factor.is_name):
        code = python_code(factor.text)
        waiting: list[ast.AST] = [code.tree()]
        while waiting:
            node = waiting.pop()
            if _is_opaque(node, state):
                if (text := code.text_of(node)) in state.lags:
                    continue
                if _reads_other_rows(part := Factor(text, False), columns, state):
                    columns[factors.lag_column(text)] = _computed(part, columns, state)
                    state.lags = (*state.lags, text)
                    continue
            waiting += ast.iter_child_nodes(node)


def recompute(used: Iterable[Factor], columns: dict[str, pd.Series], state: State) -> None:
    """Add to the `columns` of new rows those of the fit's lags that the `used` factors hold."""
    for text in within(used, state):
        columns[factors.lag_column(text)] = _computed(Factor(text, False), columns, state)


def within(used: Iterable[Factor], state: State) -> list[str]:
    read = {name for factor in expanded(used) for name in factors.with_lags(factor, state).names}
    return [text for text in state.lags if factors.lag_column(text) in read]


def _is_opaque(node: ast.AST, state: State) -> bool:
    """Whether it is a call or a slice that is not known to work row by row."""
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Subscript)
    name = called_name(node)
    if isinstance(node.func, ast.Name):
        return name == "lag" or name in state.names or name not in BUILT_IN
    from_numpy = getattr(getattr(node.func, "value", None), "id", "") == "np"
    is_ufunc = from_numpy and isinstance(getattr(np, name, None), np.ufunc)
    return not is_ufunc or name in ("fmax", "fmin")  # which fill gaps


def _reads_other_rows(part: Factor, columns: Columns, state: State) -> bool:
    code, read = python_code(part.text), _read_by(part, columns)
    if not read or (given := _column(part, read, state)) is None:
        return False
    if any(isinstance(n, ast.Call) and called_name(n) in _LAGS for n in ast.walk(code.tree())):
        return True

    def changes_on(rows: Ints) -> bool:
        moved = _column(part, factors.on_rows(read, rows), state)
        if moved is None:
            return True
        before = given if len(rows) == len(given) else moved
        return bool(_differ(before.iloc[shuffled], moved.iloc[-len(given) :]).any())

    shuffled = np.random.default_rng(0).permutation(len(given))
    # A function of the caller's may sort or merge, and find last year's row in any order. It shows
    # itself when each row stands twice.
    calls_users = not code.functions.isdisjoint(state.names)
    twice = np.append(np.arange(len(given)), shuffled)
    return changes_on(shuffled) or (calls_users and changes_on(twice))


def _differ(first: pd.Series, second: pd.Series) -> Any:
    """In each row, by more than the rounding of a sum taken in another order."""
    if first.dtype.kind in "fiub" and second.dtype.kind in "fiub":
        a, b = first.to_numpy(float), second.to_numpy(float)
        scale = np.abs(a[np.isfinite(a)]).max(initial=0.0)
        return ~np.isclose(a, b, rtol=0.0, atol=_ROUNDING * scale, equal_nan=True)
    a, b = (side.astype(object).where(side.notna(), None).to_numpy() for side in (first, second))
    return a != b


def _read_by(part: Factor, columns: Columns) -> dict[str, pd.Series]:
    return {name: conversion.plain(columns[name]) for name in part.names & columns.keys()}


def _column(part: Factor, columns: Columns, state: State) -> pd.Series | None:
    """Its values, if it gives one for each row."""
    try:
        value = factors.evaluate(part, columns, replace(state, transforms={}, lags=()))
    except IvqteError:
        return None
    return None if factors.is_declared_categorical(value) or np.ndim(value) != 1 else value


def _computed(part: Factor, columns: Columns, state: State) -> pd.Series:
    """NumPy compares a missing value as false. As in R, a row is missing here if its value would
    be another were such a comparison true."""
    read = _read_by(part, columns)
    values = factors.evaluate(part, read, replace(state, lags=()))
    flipped = _with_unknowns_flipped(part)
    if flipped != part and not factors.handles_missing(part):
        if_true = _column(flipped, read, state)
        if if_true is not None and (unknown := _differ(values, if_true)).any():
            values = (values.astype(float) if values.dtype.kind in "iub" else values).mask(unknown)
    return values.rename(factors.lag_column(part.text))


def _with_unknowns_flipped(part: Factor) -> Factor:
    """With each a < b as (a < b) ^ (a != a | b != b), which turns round where a or b is missing."""

    def flipped(node: Any) -> ast.expr | None:
        if isinstance(node, ast.Compare):
            operands = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _COMPARISONS:
            operands = [node.func.value]  # type: ignore[attr-defined]
        else:
            return None
        is_missing = joined([ast.Compare(a, [ast.NotEq()], [a]) for a in operands], ast.BitOr())
        return ast.BinOp(node, ast.BitXor(), is_missing)

    code = python_code(part.text)
    return Factor(code.text_of(rewritten(code.tree(), flipped)), False)
