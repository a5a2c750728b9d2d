"""Evaluate one factor of a formula on a set of columns, remembering what new data will need."""

import ast
import builtins
import copy
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from ivqte.base.quiet import silenced
from ivqte.errors import IvqteError, counted, listing, suggest
from ivqte.files import conversion, dates, frames, labels
from ivqte.files.labels import Codes
from ivqte.formula import binary, comparisons, logicals
from ivqte.formula.absorbing import CELLS, cells
from ivqte.formula.expressions import QUOTED, python_code, rewritten
from ivqte.formula.syntax import Factor, expanded, product
from ivqte.numerics.arrays import Ints

Columns: TypeAlias = Mapping[str, pd.Series]

# New rows beyond the outer knots extend the spline, as they extend every other term.
_spline: Any = functools.partial(TRANSFORMS["bs"], extrapolation="extend")
_spline.__is_stateful_transform__ = True
BUILT_IN: dict[str, Any] = {**TRANSFORMS, "bs": _spline, "sqrt": np.sqrt, CELLS: cells}

_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\b")


@dataclass
class State:
    """What fitting taught the factors: the caller's names, transforms' constants and levels."""

    names: Mapping[str, Any] = field(default_factory=dict)
    transforms: dict[str, Any] = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    codes: dict[str, Codes] = field(default_factory=dict)  # of the columns that have value labels
    in_words: tuple[str, ...] = ()  # those among them that were given as their labels
    lags: tuple[str, ...] = ()  # the parts of expressions that are computed before rows are dropped


def on_rows(columns: Columns, rows: Ints) -> Columns:
    return {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}


def lag_column(expression: str) -> str:
    return expression.replace("`", "")


def with_lags(factor: Factor, state: State) -> Factor:
    """The factor as it reads its lags: from the columns that hold them."""
    if factor.is_name or not state.lags:
        return factor
    if factor.parts[1:]:
        return product(tuple(with_lags(part, state) for part in factor.parts))
    code, aliases = python_code(factor.text), dict[str, str]()

    def as_column(node: ast.AST) -> ast.Name | None:
        if isinstance(node, ast.expr) and (text := code.text_of(node)) in state.lags:
            return ast.Name(aliases.setdefault(lag_column(text), f"_lag_{len(aliases)}"))
        return None

    tree = rewritten(code.tree(), as_column, outermost=True)
    return Factor(replace(code, aliases=(*code.aliases, *aliases.items())).text_of(tree), False)


def handles_missing(factor: Factor) -> bool:
    """Whether the expression deals with missing values itself, so their rows should stay."""
    return not factor.is_name and bool(_HANDLES_MISSING.search(re.sub(QUOTED, "", factor.text)))


def resolve(
    factors: Iterable[Factor], frame: pd.DataFrame, scope: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], State]:
    """Find each name: as a column (of the data, or a full-length array), or as another object."""
    known, factors = set(frames.names(frame)), expanded(factors)
    columns: dict[str, pd.Series] = {}
    names: dict[str, Any] = {}
    for factor in factors:
        for name in sorted(factor.names - columns.keys()):
            value = scope.get(name)
            if name in known:
                columns[name] = frames.column(frame, name)
            elif _is_column_like(value, len(frame)):
                columns[name] = frames.aligned(frame, value, name)
            elif frames.has(frame, name):
                columns[name] = frames.column(frame, name)
            elif factor.is_name or not (name in scope or _is_built_in(name)):
                frames.column(frame, name)  # raises, with the nearest name
            elif name in scope:
                names[name] = value
        for name in () if factor.is_name else python_code(factor.text).functions:
            if callable(scope.get(name)):
                names[name] = scope[name]
            elif not _is_built_in(name):
                hint = "Write C(...)." if name == "factor" else suggest(name, BUILT_IN)
                raise IvqteError(f"There is no function {name!r} for {factor}. {hint}")
    codes = labels.value_labels(frame, columns)
    in_words = (name for name in codes if labels.as_codes(columns[name], codes[name]) is not None)
    state = State(names, codes=codes, in_words=tuple(in_words))
    refuse_impossible(factors, columns, state, all_rows=True)
    return columns, state


def refuse_impossible(
    factors: Iterable[Factor], columns: Columns, state: State, *, all_rows: bool
) -> None:
    for text in dict.fromkeys(factor.text for factor in factors if not factor.is_name):
        code = python_code(text)
        scope = {name: state.names[name] for name in code.variables.intersection(state.names)}
        comparisons.refuse_impossible(code, columns, state.codes, scope, text, all_rows=all_rows)


def _is_built_in(name: str) -> bool:
    return name in BUILT_IN or hasattr(builtins, name)


def _is_column_like(value: Any, rows: int) -> bool:
    if isinstance(value, pd.Series):
        return len(value) >= rows
    return (isinstance(value, list) or getattr(value, "ndim", 0) == 1) and len(value) == rows


def evaluate(factor: Factor, columns: Columns, state: State) -> Any:
    """The factor's values: a Series, or formulaic's wrapper of categories or several columns."""
    if factor.is_name:
        return columns[factor.text]
    if factor.parts[1:]:
        return _product(factor, columns, state)
    value = _expression(factor, columns, state)
    inner, rows = unwrapped(value), len(next(iter(columns.values())))
    shape = (len(inner),) if isinstance(inner, Sequence) else getattr(inner, "shape", ())
    if not isinstance(inner, dict) and (shape[:1] != (rows,) or isinstance(inner, str)):
        raise IvqteError(f"{factor} does not give one value for each row. Correct the expression.")
    if isinstance(inner, dict) or np.ndim(inner) > 1 or is_declared_categorical(value):
        return value
    in_order = _in_order(inner).array if isinstance(inner, pd.Series) else inner
    return conversion.plain(pd.Series(in_order))


def unwrapped(value: Any) -> Any:
    """The values inside formulaic's wrapper, if they are in one."""
    return getattr(value, "__wrapped__", value)


def _expression(factor: Factor, columns: Columns, state: State) -> Any:
    """Evaluate the expression on the first reading of its columns on which it works."""
    code = python_code(with_lags(factor, state).text)
    callers = (code.variables | code.functions) & set(state.names)
    space = {**BUILT_IN, **{name: state.names[name] for name in callers}}
    used = {name: columns[name] for name in code.variables & columns.keys()}
    source, needed = comparisons.on_codes(code, used, state.codes, space)
    readings, aliases = labels.readings(used, state.codes), dict(code.aliases)
    for reading in readings:
        space |= {aliases.get(n, n): _for_arithmetic(c, factor.text) for n, c in reading.items()}
        constants = copy.deepcopy(state.transforms.get(factor.text, {}))
        try:
            with silenced(), np.errstate(all="ignore"):
                value = _value(source, space | needed, constants)
            if reading is readings[-1] or not _is_time(value, used):
                break
        except Exception as error:
            if reading is readings[-1]:
                raise _failure(factor, used, error) from error
    state.transforms[factor.text] = constants
    return value


def _is_time(value: Any, used: Columns) -> bool:
    """Whether Stata's periods gave dates or durations, where a term needs its numbers."""
    is_time = isinstance(value, pd.Series) and value.dtype.kind in "mM"
    has_periods = any(column.attrs.get(dates.UNIT) in dates.PERIODS for column in used.values())
    return is_time and has_periods and not is_declared_categorical(value)


def _value(source: str, space: Mapping[str, Any], transforms: dict[str, Any]) -> Any:
    def part(text: str) -> Any:
        return stateful_eval(text, space, None, {}, None)

    return stateful_eval(logicals.coerced(source, part), space, None, transforms, None)


def _in_order(values: pd.Series) -> pd.Series:
    """Pandas returns some results sorted by group, under the labels of their rows."""
    places = values.index.get_level_values(-1)
    if places.dtype.kind != "i" or places.is_monotonic_increasing:
        return values
    order = np.argsort(places.to_numpy())
    return values.iloc[order] if np.array_equal(places[order], np.arange(len(order))) else values


def _product(factor: Factor, columns: Columns, state: State) -> pd.Series:
    numbers = []
    for part in factor.parts:
        values = binary.from_words(single_column(part, columns, state, "term"), arms=True)
        numbers.append(frames.numeric(as_numbers(part, values, state), part.text, "term"))
    return pd.Series(np.prod(numbers, axis=0))


def _failure(factor: Factor, used: Columns, error: Exception) -> IvqteError:
    for name, values in used.items():
        if values.dtype == object:
            frames.refuse_numbers_as_text(values, name)
    return IvqteError(
        f"{factor} could not be computed ({type(error).__name__}: {error}). Correct the "
        "expression, or compute it as a column of the data."
    )


def as_numbers(factor: Factor, values: pd.Series, state: State) -> pd.Series:
    """A labelled column's codes, for a role that only numbers can take."""
    numbers = labels.as_codes(values, state.codes.get(factor.text) if factor.is_name else None)
    return values if numbers is None else numbers


def _for_arithmetic(values: pd.Series, expression: str) -> pd.Series:
    """Integers overflow and booleans do not add, so both are widened where that could matter.
    Ids that a float would round are not."""
    if values.dtype.kind == "b" and "~" not in expression and not expression.startswith("C("):
        return values.astype(np.int64)
    if values.dtype.kind in "iu" and not re.fullmatch(r"C\([^*]*\)", expression):
        is_exact = values.between(0, 1).all() or conversion.are_long(values)
        return values if is_exact else values.astype(float)
    return values


def is_declared_categorical(value: Any) -> bool:
    metadata = getattr(value, "__formulaic_metadata__", None)
    return metadata is not None and metadata.kind.value == "categorical"


def as_series(factor: Factor, value: Any, role: str) -> pd.Series:
    """The value of a factor that has to be a single column."""
    if is_declared_categorical(value):
        return pd.Series(value.__wrapped__).astype("category")
    if not isinstance(value, pd.Series):
        raise IvqteError(f"The {role}, {factor}, has several columns. Give it a single variable.")
    return value


def single_column(factor: Factor, columns: Columns, state: State, role: str) -> pd.Series:
    return as_series(factor, evaluate(factor, columns, state), role)


def checked(factor: Factor, value: Any, state: State, *, fitting: bool) -> tuple[Any, int]:
    """The value ready for formulaic, and its width. Levels are learnt if `fitting`, else checked."""
    declared = is_declared_categorical(value)
    if not declared and not isinstance(value, pd.Series):
        inner = unwrapped(value)
        table = np.column_stack(list(inner.values())) if isinstance(inner, dict) else inner
        refuse_non_finite(np.asarray(table, dtype=float), str(factor))
        return value, np.shape(table)[1]
    values = dates.as_levels(pd.Series(value.__wrapped__)) if declared else dates.as_term(value)
    if values.dtype.kind in "mM" and not declared:
        what, number = "dates", f"I({factor}.dt.year)"
        if values.dtype.kind == "m":
            what, number = "durations", f"I({factor}.dt.total_seconds() / 86400)"
        raise IvqteError(
            f"{factor} holds {what}. Turn it into a number, as in {number}, or write C({factor})."
        )
    known = factor.text in state.levels
    if not (declared or known) and (values.dtype.kind in "fiub" or not fitting):
        numbers = frames.numeric(values, factor.text, "term")
        refuse_non_finite(numbers, str(factor))
        return numbers, 1
    if values.dtype == object and not declared and fitting:
        frames.refuse_numbers_as_text(values, factor.text)
    categories = _categories(factor, values, state, fitting=fitting)
    width = len(categories.cat.categories)
    if declared:
        return FactorValues(categories, metadata=value.__formulaic_metadata__), width
    return categories, width


def categories(factor: Factor, columns: Columns, state: State, *, fitting: bool) -> pd.Series:
    """The values of a factor that is not a number."""
    return unwrapped(checked(factor, evaluate(factor, columns, state), state, fitting=fitting)[0])


def _categories(factor: Factor, values: pd.Series, state: State, *, fitting: bool) -> pd.Series:
    """The values as a category, whose levels are learnt if `fitting` and otherwise the fit's."""
    if values.hasnans:
        raise IvqteError(
            f"{factor} is undefined in {counted(values.isna().sum())}. Extend its categories, or "
            "leave those rows out with subset=."
        )
    if values.dtype.kind == "f" and (values.abs() < 2**63).all() and (values % 1 == 0).all():
        values = values.astype(np.int64)
    if fitting:
        if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
            values = values.astype(str)
        coded = values.astype("category").array
        present = np.bincount(coded.codes, minlength=len(coded.categories)) > 0
        state.levels[factor.text] = known = coded.categories[present].tolist()
        codes = coded.codes if present.all() else (np.cumsum(present) - 1)[coded.codes]
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(known, dtype=object)))
    levels = pd.Index(state.levels[factor.text], dtype=object)
    groups, distinct = pd.factorize(values)
    distinct = pd.Index(list(distinct), dtype=object)
    positions = levels.get_indexer(distinct)
    if (positions < 0).any():
        raise IvqteError(
            f"{factor} has levels that the fit never saw: "
            f"{listing(map(repr, distinct[positions < 0]))}. The known ones are "
            f"{listing(map(repr, levels))}. Recode those rows, or leave them out."
        )
    return pd.Series(pd.Categorical.from_codes(positions[groups], levels))


def refuse_non_finite(values: Any, name: str) -> None:
    if not np.isfinite(values).all():
        bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
        raise IvqteError(
            f"{name} is infinite or undefined in {counted(bad.sum())}, as log(0) and 1/0 are. "
            "Change the term, or leave those rows out with subset=. Inside a lag, make such values "
            "missing instead, as in log(x.where(x > 0))."
        )
