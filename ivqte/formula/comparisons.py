"""Comparisons of a column with constants: refuse those that mean nothing, and let a labelled
column be compared by its codes or by its labels."""

import ast
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError, listing
from ivqte.files import conversion, dates, labels
from ivqte.files.labels import Codes
from ivqte.formula import uses
from ivqte.formula.expressions import Code, rewritten

_EQUALITIES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn, "isin", "eq", "ne")
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, "lt", "le", "gt", "ge", "between")
_UNKNOWN = object()
_LONGEST_LIST = 100  # a longer array is taken for data, and not for a list of constants
_SMALLEST_DATE = 1e7  # pandas reads a number of eight digits, such as 20200131, as a date
_NEAR_SPELLING = 0.9  # difflib's similarity from which a word is taken for a misspelt level
_LEVELS_SEARCHED = 10_000  # for a near spelling, which bounds the time
_SINGLE_RANGE = 1e30  # safely short of where single precision overflows


@dataclass(frozen=True)
class _Comparison:
    """One column against a constant or a list of them, as in x > 3 or x.isin([1, 2])."""

    column: ast.Name
    name: str
    operand: ast.expr  # what the column is compared with
    constants: list[Any]  # the operand's value or values
    is_list: bool
    is_equality: bool


def _constant(node: ast.expr, scope: Mapping[str, Any]) -> Any:
    """The number, text or list of those that the node stands for, or else _UNKNOWN."""
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        items = [_constant(item, scope) for item in node.elts]
        return _UNKNOWN if any(item is _UNKNOWN or np.ndim(item) for item in items) else items
    if isinstance(node, ast.Attribute) and node.attr in ("nan", "NA"):
        return np.nan
    try:
        value = (
            scope.get(node.id, _UNKNOWN) if isinstance(node, ast.Name) else ast.literal_eval(node)
        )
    except (ValueError, TypeError):
        return _UNKNOWN
    if isinstance(value, np.ndarray | pd.Series | pd.Index | range) and np.ndim(value) == 1:
        value = np.asarray(value).tolist() if len(value) <= _LONGEST_LIST else _UNKNOWN
    parts = value if isinstance(value, list | tuple | set) else [value]
    return value if all(isinstance(i, str | numbers.Real | None) for i in parts) else _UNKNOWN


def _comparisons(
    tree: ast.AST, code: Code, columns: Mapping[str, Any], scope: Mapping[str, Any]
) -> Iterator[_Comparison]:
    name_of = {node: name for node, name in code.names_in(tree).items() if name in columns}
    for column, operator, operand in _operations(tree):
        if column not in name_of or operand in name_of or operator not in _EQUALITIES + _ORDERINGS:
            continue
        if (value := _constant(operand, scope)) is not _UNKNOWN:
            is_list, is_equality = isinstance(value, list | tuple | set), operator in _EQUALITIES
            constants = list(value) if is_list else [value]
            yield _Comparison(column, name_of[column], operand, constants, is_list, is_equality)


def _operations(tree: ast.AST) -> Iterator[tuple[Any, Any, ast.expr]]:
    """Each (a, operator, b) from a < b, read from both sides, and from the method call a.lt(b)."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
                yield from ((left, type(operator), right), (right, type(operator), left))
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            yield from ((node.func.value, node.func.attr, bound) for bound in node.args[:2])


def refuse_impossible(
    code: Code,
    columns: Mapping[str, pd.Series],
    codes: Mapping[str, Codes],
    scope: Mapping[str, Any],
    text: str,
    *,
    all_rows: bool = True,
) -> None:
    """Refuse a comparison whose answer would be the same in every row.

    A level that never occurs is taken for a mistake only among `all_rows`: new rows may lack it.
    """
    comparisons = list(_comparisons(ast.parse(code.source), code, columns, scope))
    for comparison in comparisons:
        name, labelled = comparison.name, codes.get(comparison.name, {})
        values = _as_compared(conversion.plain(columns[name]), comparison.constants)
        related = [c for c in comparisons if c.name == name] if all_rows else []
        sought = [constant for c in related for constant in c.constants]
        if bad := _impossible(comparison, columns[name], values, labelled, sought):
            present = sorted(values.dropna().unique().tolist()[:1000], key=_order)
            shown = [f"{code:g} = {label!r}" for code, label in labelled.items()]
            remedy = "Use one of those, or leave the condition out."
            if pd.isna(bad[0]):
                remedy = "Missing values equal nothing: ask with .isna() or .notna()."
            raise IvqteError(
                f"{text} compares {name!r} with {bad[0]!r}, which it cannot hold, so the answer would be "
                f"the same in every row. Its values are {listing(shown or map(repr, present), 12)}. {remedy}"
            )


def _as_compared(values: pd.Series, constants: list[Any]) -> pd.Series:
    """Dates as timestamps beside a text, and Stata's periods as its numbers beside a number."""
    is_text = any(isinstance(c, str) for c in constants)
    is_date = any(isinstance(c, numbers.Real) and c >= _SMALLEST_DATE for c in constants)  # type: ignore[operator]
    converted = dates.as_timestamps(values) if is_text or is_date else dates.as_periods(values)
    return values if converted is None else converted


def _order(value: Any) -> tuple[float, str]:
    return (float(value), "") if isinstance(value, numbers.Real) else (0.0, str(value))


def _impossible(
    comparison: _Comparison, column: pd.Series, values: pd.Series, codes: Codes, sought: list[Any]
) -> list[Any]:
    """The constants that the column cannot take.

    `values` is the column as it is compared. `sought` has all that the expression compares it
    with. It is empty for new rows, which may lack any level, so that only types are checked.
    """
    kind, is_equality = values.dtype.kind, comparison.is_equality
    if not comparison.is_list and pd.isna(comparison.constants[0]):
        return comparison.constants
    asked = [constant for constant in comparison.constants if not pd.isna(constant)]
    words = [constant for constant in asked if isinstance(constant, str)]
    figures = [constant for constant in asked if not isinstance(constant, str)]
    if kind in "mM":
        return [figure for figure in figures if figure < _SMALLEST_DATE]
    if kind != "O":
        unknown = [word for word in words if list(codes.values()).count(word) != 1]
        if kind == "b" and is_equality:
            unknown += [figure for figure in figures if figure not in (0, 1)]
        elif kind == "i" and is_equality and sought:
            unknown += [figure for figure in figures if figure % 1]
        return unknown
    if labels.as_codes(values, codes) is not None:
        unknown = [word for word in words if word not in codes.values()]
        any_known = any(c in codes or c in codes.values() for c in sought or asked)
        return unknown + figures if is_equality and not any_known else unknown
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    levels = set(column.cat.categories if is_categorical else values.dropna().unique())
    texts = [level for level in levels if isinstance(level, str)]
    if figures and len(texts) == len(levels) > 0:
        return figures
    if words and is_equality and levels and not texts:
        return words
    return _mistaken_levels(asked, levels, sought) if is_equality and sought else []


def _mistaken_levels(asked: list[Any], levels: set[Any], sought: list[Any]) -> list[Any]:
    """A level that does not occur is a mistake if it is spelt nearly as one that does, or if no
    level that the expression asks for occurs. "" always counts as one: it asks for the missing."""
    absent = [level for level in asked if level not in levels and level != ""]
    if levels.isdisjoint(sought) and "" not in sought:
        return absent
    texts = [text.strip().lower() for text in levels if isinstance(text, str)][:_LEVELS_SEARCHED]
    words = (word for word in absent if isinstance(word, str))
    return [w for w in words if get_close_matches(w.strip().lower(), texts, 1, _NEAR_SPELLING)]


def on_codes(
    code: Code,
    columns: Mapping[str, pd.Series],
    codes: Mapping[str, Codes],
    scope: Mapping[str, Any],
) -> tuple[str, dict[str, pd.Series]]:
    """The source as it is to be evaluated, and the further columns that it then needs.

    Each use of a labelled column takes its codes unless it asks for text, and each comparison gets
    a column and constants that pandas can compare. A stored transform is known by its source, so
    the names that those columns get here must not change.
    """
    tree, needed, new_constants = ast.parse(code.source), dict[str, Any](), dict[ast.AST, Any]()
    coded = {name: labels.as_codes(values, codes.get(name)) for name, values in columns.items()}
    coded = {name: numbers for name, numbers in coded.items() if numbers is not None}

    def use_instead(node: ast.Name, name: str, form: str, values: pd.Series) -> None:
        node.id = f"_{form}_{sorted(columns).index(name)}"
        needed[node.id] = values

    kept_as_labels = set()
    for comparison in list(_comparisons(tree, code, columns, scope)):
        name, column = comparison.name, columns[comparison.name]
        if name in coded and _follows_users_order(comparison, column, codes[name]):
            kept_as_labels.add(comparison.column)
            continue
        form, values, constants = _comparable(comparison, coded.get(name, column), codes.get(name))
        if values is not column:
            use_instead(comparison.column, name, form, values)
        if constants != comparison.constants:
            new_constants[comparison.operand] = constants if comparison.is_list else constants[0]
    labelled = {name: codes[name] for name in coded}
    texts = {n for n, c in columns.items() if c.dtype.kind == "O" and n not in labelled}
    for node, name in uses.in_codes(tree, code, labelled, texts, scope):
        if node not in kept_as_labels:
            use_instead(node, name, "codes", coded[name])
    new_constants |= uses.base_labels(tree, code, labelled)
    if not (needed or new_constants):
        return code.source, {}
    nodes = {old: ast.parse(repr(new), mode="eval").body for old, new in new_constants.items()}
    return ast.unparse(rewritten(tree, nodes.get, outermost=True)), needed


def _comparable(
    comparison: _Comparison, column: pd.Series, codes: Codes | None
) -> tuple[str, pd.Series, list[Any]]:
    """A word for the form in which the column is compared, the column so, and the constants."""
    constants = comparison.constants
    if column.dtype.kind in "fi":
        return "codes", column, [_as_stored(c, column, codes or {}) for c in constants]
    values = _as_compared(column, constants)
    if values.dtype.kind == "M":
        # Pandas orders dates by a text, but never finds one in a list of texts.
        if comparison.is_equality and (in_seconds := dates.among(values, constants)):
            values, constants = in_seconds
        return f"dates_{values.dtype.kind}", values, constants
    if column.dtype.kind == "O" and "" in constants:  # which stands for missing text
        return "text", column.astype(object).fillna(""), constants
    return "periods", values, constants


def _follows_users_order(comparison: _Comparison, column: pd.Series, codes: Codes) -> bool:
    """Whether it is an inequality with a label, and the user has put the labels in a new order."""
    if comparison.is_equality or comparison.is_list or column.dtype != "category":
        return False
    label, order = comparison.constants[0], column.cat.categories.tolist()
    return label in order and order != [codes[c] for c in sorted(codes) if codes[c] in order]


def _as_stored(constant: Any, values: pd.Series, codes: Codes) -> Any:
    """A label as its code, and a number as it was rounded if the column was in single precision."""
    if isinstance(constant, str):
        return next((code for code, label in codes.items() if label == constant), constant)
    if isinstance(constant, float) and abs(constant) < _SINGLE_RANGE:
        single = float(np.float32(constant))
        if single != constant and (values == single).any() and not (values == constant).any():
            return single
    return constant.item() if isinstance(constant, np.generic) else constant
