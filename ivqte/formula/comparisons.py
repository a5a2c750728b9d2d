"""Comparisons of a column with constants: refuse those that mean nothing, and let a labelled
column be compared by its codes or by its labels."""

import ast
import difflib
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError, listing
from ivqte.files import conversion, dates, labels
from ivqte.files.labels import Codes
from ivqte.formula import uses
from ivqte.formula.expressions import Code

_EQUALITIES = (ast.Eq, ast.NotEq, ast.In, ast.NotIn, "isin", "eq", "ne")
_ORDERINGS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, "lt", "le", "gt", "ge", "between")
_UNKNOWN = object()
_LONGEST_LIST = 100
_AS_A_DATE = 1e7  # pandas reads 20200131 as a date


@dataclass(frozen=True)
class _Comparison:
    column: ast.Name
    name: str
    other: ast.expr
    value: Any
    is_equality: bool

    @property
    def constants(self) -> list[Any]:
        return list(self.value) if isinstance(self.value, list | tuple | set) else [self.value]


def _constant(node: ast.expr, scope: Mapping[str, Any]) -> Any:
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
    real = {alias: name for name, alias in code.aliases}

    def column_of(node: ast.expr) -> str | None:
        name = real.get(node.id, node.id) if isinstance(node, ast.Name) else None
        return name if name in columns else None

    for node in ast.walk(tree):
        pairs: list[tuple[ast.expr, Any, ast.expr]] = []
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            for left, operator, right in zip(sides, node.ops, sides[1:], strict=False):
                pairs += [(left, type(operator), right), (right, type(operator), left)]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            pairs = [(node.func.value, node.func.attr, each) for each in node.args[:2]]
        for own, kind, other in pairs:
            name, compares = column_of(own), kind in _EQUALITIES + _ORDERINGS
            if name is not None and compares and isinstance(own, ast.Name) and not column_of(other):
                value = _constant(other, scope)
                if value is not _UNKNOWN:
                    yield _Comparison(own, name, other, value, kind in _EQUALITIES)


def refuse_impossible(
    code: Code,
    columns: Mapping[str, pd.Series],
    codes: Mapping[str, Codes],
    scope: Mapping[str, Any],
    text: str,
    whole: bool = True,
) -> None:
    """Only in the `whole` of the data is a level that never occurs taken for a slip."""
    found = list(_comparisons(ast.parse(code.source), code, columns, scope))
    for each in found:
        column, book = columns[each.name], codes.get(each.name, {})
        values = _as_compared(conversion.plain(column), each.constants)
        asked = [one for other in found if other.name == each.name for one in other.constants]
        if odd := _impossible(each, column, values, book, asked if whole else None):
            held = sorted(values.dropna().unique().tolist()[:1000], key=_order)
            shown = [f"{code:g} = {label!r}" for code, label in book.items()] or list(
                map(repr, held)
            )
            remedy = "Use one of those, or leave the condition out."
            if pd.isna(odd[0]):
                remedy = "Missing values equal nothing: ask with .isna() or .notna()."
            raise IvqteError(
                f"{text} compares {each.name!r} with {odd[0]!r}, which it cannot hold, so the answer "
                f"would be the same in every row. Its values are {listing(shown, 12)}. {remedy}"
            )


def _as_compared(values: pd.Series, constants: list[Any]) -> pd.Series:
    """Dates as timestamps beside a text, and Stata's periods as its numbers beside a number."""
    is_text = any(isinstance(each, str) for each in constants)
    is_date = any(isinstance(each, numbers.Real) and each >= _AS_A_DATE for each in constants)  # type: ignore[operator]
    other = dates.as_timestamps(values) if is_text or is_date else dates.as_periods(values)
    return values if other is None else other


def _order(value: Any) -> tuple[float, str]:
    return (float(value), "") if isinstance(value, numbers.Real) else (0.0, str(value))


def _impossible(
    each: _Comparison, column: pd.Series, values: pd.Series, book: Codes, every: list[Any] | None
) -> list[Any]:
    """A level that does not occur is a slip if it is nearly one that does, or if none of `every`
    one asked for does."""
    asked, kind, whole = each.constants, values.dtype.kind, every is not None
    if not isinstance(each.value, list | tuple | set) and pd.isna(each.value):
        return asked
    asked = [one for one in asked if not pd.isna(one)]
    words, figures = (
        [one for one in asked if isinstance(one, str) == text] for text in (True, False)
    )
    if kind in "mM":
        return [one for one in figures if one < _AS_A_DATE]
    if kind != "O":
        unknown = [word for word in words if list(book.values()).count(word) != 1]
        if kind == "b" and each.is_equality:
            return unknown + [one for one in figures if one not in (0, 1)]
        return unknown + [
            one for one in figures if kind == "i" and whole and each.is_equality and one % 1
        ]
    if labels.as_codes(values, book) is not None:
        unknown = [word for word in words if word not in book.values()]
        if any(one in book or one in book.values() for one in every or asked):
            return unknown
        return unknown + figures * each.is_equality
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    held = set(column.cat.categories if categorical else values.dropna().unique())
    texts = [one for one in held if isinstance(one, str)]
    wrong_type = figures * (len(texts) == len(held) > 0) + words * (
        each.is_equality and not texts and bool(held)
    )
    held |= {""}  # which asks for the missing
    absent = [one for one in asked if one not in held and each.is_equality and whole]
    lower = [text.strip().lower() for text in texts[:10_000]]
    slips = [
        w
        for w in absent
        if isinstance(w, str) and difflib.get_close_matches(w.strip().lower(), lower, 1, 0.9)
    ]
    return wrong_type or (slips if held.intersection(every or ()) else absent)


def on_codes(
    code: Code,
    columns: Mapping[str, pd.Series],
    codes: Mapping[str, Codes],
    scope: Mapping[str, Any],
) -> tuple[str, dict[str, pd.Series]]:
    """The source in which each use of a labelled column takes its codes unless it asks for text,
    and the further columns that it then needs. A constant takes the rounding of a column that was
    stored in single precision, and "" stands for missing text."""
    tree, needed, changed = ast.parse(code.source), dict[str, pd.Series](), dict[int, Any]()
    numbers = {name: labels.as_codes(values, codes.get(name)) for name, values in columns.items()}

    def rename(node: ast.Name, name: str, prefix: str, values: pd.Series) -> None:
        node.id = f"_{prefix}_{sorted(columns).index(name)}"
        needed[node.id] = values

    settled = set()
    for each in list(_comparisons(tree, code, columns, scope)):
        values, book, own = columns[each.name], codes.get(each.name, {}), numbers[each.name]
        if own is not None and not each.is_equality and _is_reordered(values, book, each.value):
            settled.add(id(each.column))
        elif own is not None:
            rename(each.column, each.name, "codes", values := own)
        elif (compared := _as_compared(values, each.constants)).dtype.kind == "M":
            # Pandas orders dates by a text, but never finds one in a list of texts.
            if each.is_equality and (found := dates.among(compared, each.constants)):
                compared, is_list = found[0], isinstance(each.value, list | tuple | set)
                changed[id(each.other)] = found[1] if is_list else found[1][0]
            if compared is not values:
                rename(each.column, each.name, f"dates_{compared.dtype.kind}", compared)
        elif compared is not values:
            rename(each.column, each.name, "periods", compared)
        elif values.dtype.kind == "O" and "" in each.constants:
            rename(each.column, each.name, "text", values.astype(object).fillna(""))
        if values.dtype.kind in "fi":
            stored = [_as_stored(one, values, book) for one in each.constants]
            if stored != each.constants:
                changed[id(each.other)] = (
                    stored if isinstance(each.value, list | tuple | set) else stored[0]
                )
    labelled = {name: codes[name] for name, own in numbers.items() if own is not None}
    texts = {n for n, c in columns.items() if c.dtype.kind == "O" and n not in labelled}
    for node, name in uses.in_codes(tree, code, labelled, texts, scope):
        if id(node) not in settled and (own := numbers[name]) is not None:
            rename(node, name, "codes", own)
    changed |= uses.base_labels(tree, code, labelled)
    if not (needed or changed):
        return code.source, {}

    class Constants(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> Any:
            if id(node) in changed:
                return ast.parse(repr(changed[id(node)]), mode="eval").body
            return self.generic_visit(node)

    return ast.unparse(Constants().visit(tree)), needed


def _is_reordered(values: pd.Series, book: Codes, label: Any) -> bool:
    """Whether the user has put the labels in an order of their own, which a label then refers to."""
    if not (isinstance(label, str) and isinstance(values.dtype, pd.CategoricalDtype)):
        return False
    own = values.cat.categories.tolist()
    return label in own and own != [book[code] for code in sorted(book) if book[code] in own]


def _as_stored(constant: Any, values: pd.Series, book: Codes) -> Any:
    if isinstance(constant, str):
        return next((code for code, label in book.items() if label == constant), constant)
    if isinstance(constant, float) and abs(constant) < 1e30:
        single = float(np.float32(constant))
        if single != constant and (values == single).any() and not (values == constant).any():
            return single
    return constant.item() if isinstance(constant, np.generic) else constant
