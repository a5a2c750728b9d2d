"""Columns that only the rounding of single precision sets apart from the others.

Stata stores numbers to seven digits. An age so stored is not quite a person's effect plus a year's,
and a regression would give the rounding a huge coefficient. To find such a column, every input that
was so stored is rounded anew. What is new in a real column barely moves, and mere rounding moves by
its own size.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ivqte.design.collinear import nearly_collinear, precedence
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.formula.factors import Columns
from ivqte.numerics.arrays import Floats, Ints, is_binary
from ivqte.numerics.linalg import orthonormal_basis

_SUSPECT = 1e-3  # of a column's spread: rounding to seven digits leaves less than this
_MOSTLY_ROUNDING = 1 / 3  # fresh rounding moves pure rounding by about 1, in units of its size
_SCATTER = np.uint32(2654435761)  # Knuth's multiplier, which gives each value its own fixed nudge


def without_rounding(
    design: Design, columns: Columns, assemble: Callable[[Columns], Design]
) -> Design:
    """The design in which each such column is exactly the combination that it nearly was, so that
    it counts as collinear. `assemble` makes the design with some of the `columns` replaced."""
    read = {name for factor in design.encoder.regressors for name in factor.names}
    inputs = (name for name in columns if name in read or name not in design.encoder.column_names)
    if not (single := [name for name in inputs if _is_single(columns[name])]):
        return design
    order = precedence(design)
    values, inner = (each.regressors()[:, order] for each in (design, design.inner))
    weights, moved, changed = design.weights, None, False
    while len((suspects := _suspects(values, inner, weights))[0]):
        if moved is None:
            nudged = {name: _nudged(columns[name]) for name in single}
            moved = _moves(design, nudged, assemble)[:, order]
        places, combinations = suspects
        left = (inner - weights @ inner) @ combinations
        left -= weights @ left
        from_rounding = weights @ (moved @ combinations) ** 2
        is_rounding = from_rounding > _MOSTLY_ROUNDING**2 * weights @ left**2
        if not is_rounding.any():
            break
        first = np.flatnonzero(is_rounding)[places[is_rounding].argmin()]
        values[:, places[first]] -= left[:, first]
        inner[:, places[first]], changed = 0.0, True
    return _with_regressors(design, values[:, np.argsort(order)]) if changed else design


def _suspects(values: Floats, inner: Floats, weights: Floats) -> tuple[Ints, Floats]:
    """The columns of which the earlier ones leave little, and the combinations that give it."""
    basis = orthonormal_basis(inner, weights)
    combinations = basis.rotation / basis.rotation[basis.kept, np.arange(len(basis.kept))]
    left = 1 / np.abs(basis.rotation[basis.kept, np.arange(len(basis.kept))])
    small = left < _SUSPECT * values.std(axis=0)[basis.kept]
    lost, their_combinations = nearly_collinear(values, inner, weights)
    places = np.append(basis.kept[small], lost)
    return places, np.hstack([combinations[:, small], their_combinations])


def _is_single(values: pd.Series) -> bool:
    """Whether every value fits in single precision, and some need its last digit."""
    if values.dtype.kind != "f":
        return False
    whole = values.to_numpy()
    return all(
        np.array_equal(part.astype(np.float32), part, equal_nan=True)
        for part in (whole[:100], whole)
    ) and bool((whole.astype(np.float32).view(np.uint32) & 1).any())


def _nudged(values: pd.Series) -> pd.Series:
    """Each value moved by up to half of its last digit, as its rounding was."""
    stored = values.to_numpy(np.float32)
    uniform = (stored.view(np.uint32) * _SCATTER) / 2.0**32
    return values + np.spacing(stored) * (uniform - 0.5)


def _moves(design: Design, nudged: Columns, assemble: Callable[[Columns], Design]) -> Floats:
    values = design.regressors()
    try:
        other = assemble(nudged)
        covariates = other.covariates.dense(design.effects.names if design.effects else ())
        moved = replace(other, covariates=covariates).regressors()
    except IvqteError:  # the formula asks for exact values
        return np.zeros(values.shape)
    if moved.shape != values.shape:
        return np.zeros(values.shape)
    # A dummy that flips at a threshold says nothing of rounding.
    return np.asarray((moved - values) * [not is_binary(column) for column in values.T])


def _with_regressors(design: Design, values: Floats) -> Design:
    inter = design.interactions
    end = 1 + len(inter.observed.names)
    return replace(
        design,
        treatment=values[:, 0],
        interactions=replace(inter, observed=replace(inter.observed, values=values[:, 1:end])),
        covariates=replace(design.covariates, values=values[:, end:]),
    )
