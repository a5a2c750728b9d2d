"""From terms to a matrix, for the fitted rows and, with the same state, for new ones."""

import ast
import copy
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor as FormulaicFactor
from formulaic.parser.types import Term as FormulaicTerm

from ivqte.base.limits import require_memory
from ivqte.base.parts import Part
from ivqte.base.quiet import silenced
from ivqte.errors import IvqteError
from ivqte.formula import factors
from ivqte.formula.expressions import python_code
from ivqte.formula.factors import Columns, State
from ivqte.formula.fixed_effects import FixedEffects
from ivqte.formula.syntax import Factor, Term, expanded
from ivqte.numerics.arrays import Floats, Ints

_WORKING_COPIES = 4  # the matrix, its basis, and an estimator's temporaries
# An expression is evaluated on a few rows, alone and among more, and compared to so many decimals.
_FEW_ROWS, _MORE_ROWS, _DECIMALS = 7, 140, 9
BASIS = re.compile(r"(?<![\w.`])(poly|bs|cr|cc|cs)\((?!\w+=)")


@dataclass(frozen=True)
class Matrix(Part):
    """Named columns, without a constant, and beside them any fixed effects, which have no dummies."""

    values: Floats
    names: tuple[str, ...]
    term_of: tuple[int, ...]  # columns of one term, such as a factor's dummies, share a number
    effects: FixedEffects | None = None

    @staticmethod
    def joined(parts: Sequence["Matrix"]) -> "Matrix":
        """Their columns side by side, each as a term of its own."""
        names = tuple(name for part in parts for name in part.names)
        return Matrix(np.hstack([part.values for part in parts]), names, tuple(range(len(names))))

    @property
    def by_name(self) -> dict[str, Floats]:
        return dict(zip(self.names, self.values.T, strict=True))

    def named(self, names: Sequence[str]) -> "Matrix":
        return self.columns([self.names.index(name) for name in names])

    def rows(self, which: Ints) -> "Matrix":
        effects = self.effects and self.effects.take(which)
        return replace(self, values=self.values.T.take(which, axis=1).T, effects=effects)

    def columns(self, which: Sequence[int]) -> "Matrix":
        if list(which) == list(range(len(self.names))):
            return self
        names, term_of = tuple(self.names[j] for j in which), tuple(self.term_of[j] for j in which)
        return Matrix(self.values[:, list(which)], names, term_of, self.effects)

    def dense(self, but: Collection[str] = ()) -> "Matrix":
        """With dummies, each factor's in its own place, for all the fixed effects `but` these."""
        dummied = self.effects and self.effects.only(set(self.effects.names) - set(but))
        if dummied is None or self.effects is None:
            return self
        count, width = len(self.values), len(self.names) + dummied.width - len(dummied.ids)
        _require_room(count, width, dummied.names[0])
        names, term_of = list(self.names), list(self.term_of)
        for j, levels in enumerate(dummied.counts):
            names += dummied.dummy_names(j)[1:]
            term_of += [dummied.term_of[j]] * (levels - 1)
        order = np.argsort(term_of, kind="stable")
        values, in_order = np.zeros((count, width), order="F"), np.array(term_of)[order]
        values[:, np.argsort(order)[: len(self.names)]] = self.values
        for ids, term in zip(dummied.ids, dummied.term_of, strict=True):
            rows = np.flatnonzero(ids)
            values[rows, np.searchsorted(in_order, term) + ids[rows] - 1] = 1.0
        ordered = tuple(names[j] for j in order), tuple(in_order.tolist())
        return Matrix(values, *ordered, self.effects.only(but))


def _require_room(rows: int, columns: int, widest: str) -> None:
    require_memory(
        _WORKING_COPIES * columns * (rows + columns),
        f"A dense design of {rows:,} rows and {columns:,} columns",
        f"The widest term is {widest}: drop it or merge its levels, or use fewer rows. With default "
        "first steps, 2SLS, kappa, weighting and matching take absorb= with no dummies.",
    )


def refuse_namesakes(names: Iterable[str]) -> None:
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise IvqteError(
            f"Two terms would both be called {twice[0]!r}: a column has the name of an expression, "
            "a product or a dummy. Rename the column."
        )


def factor_of(column: str) -> str:
    """The factor's name in that of one of its columns, such as C(g)[T.b]."""
    return column.split("[")[0]


def matrix(
    terms: Sequence[Term],
    columns: Columns,
    state: State,
    *,
    fitting: bool,
    given: Mapping[Factor, Floats] | None = None,
) -> Matrix:
    """Evaluate `terms`. Factors in `given` take those values instead of being computed."""
    count = len(next(iter(columns.values())))
    values: dict[Factor, Any] = dict(given or {})
    widths = dict.fromkeys(values, 1)
    for factor in dict.fromkeys(f for term in terms for f in term if f not in values):
        value = factors.evaluate(factor, columns, state)
        values[factor], widths[factor] = factors.checked(factor, value, state, fitting=fitting)
    refuse_namesakes(factor.text for factor in values)
    sizes = [math.prod(widths[factor] for factor in term) for term in terms]
    if terms:
        widest = ":".join(map(str, terms[int(np.argmax(sizes))]))
        _require_room(count, sum(sizes), widest)
    if all(isinstance(v, np.ndarray) and v.ndim == 1 for v in values.values()):
        return _products(terms, values, count)
    return _by_formulaic(terms, values, count)


def _products(terms: Sequence[Term], values: Mapping[Factor, Floats], count: int) -> Matrix:
    """Terms of plain numbers need no coding, so they skip formulaic and its copies."""
    out = np.empty((count, len(terms)), order="F")
    for j, term in enumerate(terms):
        out[:, j] = values[term[0]]
        for factor in term[1:]:
            out[:, j] *= values[factor]
    names = tuple(":".join(factor.text for factor in term) for term in terms)
    return Matrix(out, names, tuple(range(len(terms))))


def _by_formulaic(terms: Sequence[Term], values: Mapping[Factor, Any], count: int) -> Matrix:
    # Formulaic knows a factor by its text alone, and a column may be named 1.
    constant = "1.0" if any(factor.text == "1" for factor in values) else "1"
    written = [FormulaicTerm([FormulaicFactor(constant, eval_method="literal")])]
    for term in terms:
        written.append(FormulaicTerm([FormulaicFactor(f.text, eval_method="lookup") for f in term]))
    try:
        with silenced() as caught:
            coded = Formula(written, _ordering="none").get_model_matrix(
                pd.DataFrame(index=range(count)),
                context={factor.text: value for factor, value in values.items()},
                output="numpy",
                na_action="ignore",
            )
        if DataMismatchWarning in caught:
            raise ValueError("the data have categories outside of the levels that were given")
    except MemoryError:
        raise
    except Exception as error:
        names = " + ".join(factor.text for factor in values)
        raise IvqteError(
            f"The terms {names} could not be coded ({error}). Check their levels and contrasts."
        ) from error
    structure = coded.model_spec.structure[1:]
    return Matrix(
        np.asfortranarray(np.asarray(coded)[:, 1:], dtype=float),
        tuple(name for row in structure for name in row.columns),
        tuple(j for j, row in enumerate(structure) for _ in row.columns),
    )


def variable_of(factor: Factor, columns: Columns) -> Factor | None:
    """What a polynomial or a spline is a function of: a column, or an expression."""
    if factor.is_name or not (call := BASIS.search(factor.text)):
        return None
    code = python_code(factor.text)
    bases = (n for n in ast.walk(ast.parse(code.source)) if isinstance(n, ast.Call) and n.args)
    text = next(code.text_of(n.args[0]) for n in bases if getattr(n.func, "id", "") == call[1])
    if (name := text.strip("`")) not in columns:
        return Factor(text, False)
    return Factor(f"I({text})", False) if columns[name].dtype.kind == "O" else Factor(name, True)


def sample_dependent(terms: Sequence[Term], columns: Columns, state: State) -> list[str]:
    """The expressions, such as I(x - x.mean()), whose value in a row depends on the other rows.

    New data would silently give them a new meaning. They are found by evaluating a few rows
    alone and beside different neighbours.
    """
    parts = (f for f in expanded(f for term in terms for f in term) if not f.is_name)
    return [factor.text for factor in parts if not _works_row_by_row(factor, columns, state)]


def _works_row_by_row(factor: Factor, columns: Columns, state: State) -> bool:
    # A lag is itself probed as an expression, and not as the column that holds it.
    state = replace(state, lags=tuple(text for text in state.lags if text != factor.text))
    count = len(next(iter(columns.values())))
    spread = np.unique(np.linspace(0, count - 1, _MORE_ROWS).astype(int))
    try:
        few, more = (_probe(factor, columns, state, rows) for rows in (spread[:_FEW_ROWS], spread))
    except IvqteError:
        return False
    return bool(few.round(_DECIMALS).equals(more.iloc[: len(few)].round(_DECIMALS)))


def _probe(factor: Factor, columns: Columns, state: State, rows: Ints) -> pd.DataFrame:
    scratch = replace(state, transforms=copy.deepcopy(state.transforms))
    inner = factors.unwrapped(factors.evaluate(factor, factors.on_rows(columns, rows), scratch))
    table = pd.DataFrame(inner if isinstance(inner, dict) else np.asarray(inner))
    return table.astype(float) if all(t.kind in "fiub" for t in table.dtypes) else table.astype(str)
