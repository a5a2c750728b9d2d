"""Find pairs and other small strata among a design's dummies.

A stratum's dummy makes the residuals within it dependent, so errors that treat its units as independent
are too small. Clustering on the strata cures that (de Chaisemartin and Ramirez-Cuellar 2024).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivqte.design.data import Design
from ivqte.formula.terms import Matrix, factor_of
from ivqte.numerics import arrays
from ivqte.numerics.arrays import Bools, Floats, Ints, is_binary, nests
from ivqte.variance.units import numbered

_SMALL = 4.0  # units in a stratum's smaller arm; its dummy then takes an eighth of their variance
_ENOUGH = 4.0  # times as many strata as that, so that there are enough to cluster on


@dataclass(frozen=True)
class Strata:
    name: str
    ids: Ints


def small_strata(design: Design) -> Strata | None:
    """The finest set of dummies that leaves few rows or clusters of one arm in each level."""
    if len(design.units.ways) > 1 or design.units.repeats is not None:
        return None
    small = [
        Strata(design.titled(name), ids)
        for matrix in (design.covariates, *design.extras.values())
        for name, ids in _partitions(matrix, design)
        if _are_small(ids, design)
    ]
    return max(small, key=lambda each: each.ids.max(), default=None)


def _partitions(matrix: Matrix, design: Design) -> Iterator[tuple[str, Ints]]:
    """The levels of each factor, and those of any rare dummies that were made by hand."""
    if effects := matrix.effects:
        yield from zip(effects.names, map(numbered, effects.ids), strict=True)
    terms, least = np.array(matrix.term_of, dtype=int), _ENOUGH - 1
    # With fewer columns than this, the average level would hold too many of the smaller arm.
    if design.clusters is None and is_binary(design.assignment):
        least = max(least, min(map(len, design.arms)) / (4 * _SMALL))
    if len(terms) < least:
        return
    widths = np.bincount(terms)
    groups = {
        factor_of(matrix.names[np.argmax(terms == term)]): terms == term
        for term in np.flatnonzero(widths >= _ENOUGH - 1)
    }
    rare = widths[terms] == 1
    if (count := rare.sum()) >= least:
        rare[rare] = np.count_nonzero(matrix.values[:, rare], axis=0) <= 3 * design.size / count
        if names := [name for name, is_rare in zip(matrix.names, rare, strict=True) if is_rare]:
            groups[f"the dummies {names[0]} to {names[-1]}"] = rare
    for name, used in groups.items():
        if (ids := _levels(matrix.values, used)) is None:
            continue
        # Beside a factor that nests it, some of its dummies were dropped, and that one tells them.
        for term in np.unique(terms[~used]):
            if (finer := _levels(matrix.values, used | (terms == term))) is not None:
                used, ids = used | (terms == term), finer
        yield name, ids


def _levels(values: Floats, used: Bools) -> Ints | None:
    """Each row's level, if the `used` columns code one factor, under whatever contrasts."""
    places = np.cumsum(used)
    for rows in (values[:2000], values):
        # Near enough to their places that dummies keep their order.
        mix = rows @ (used * (places + np.cos(places * np.e) / 4))
        ids, levels = pd.factorize(mix.round(9), sort=True)
        if len(levels) > places[-1] + 1:
            return None
    return np.asarray(ids)


def _are_small(ids: Ints, design: Design) -> bool:
    units, count = design.clusters, ids.max() + 1
    if units is not None and not (count <= units.max() and nests(units, ids)):
        return False  # the strata must hold whole units, and some of them several
    assignment, arms = design.assignment, len(design.arm_labels)
    sides = design.arm_ids if design.has_several_arms else assignment > design.weights @ assignment
    cells = arms * ids + sides.astype(np.intp)
    if units is not None:
        cells = cells[arrays.distinct_rows(units, cells % arms)[1]]
    fewer = np.bincount(cells, minlength=arms * count).reshape(-1, arms).min(1)
    if not fewer.any():
        return False
    size = fewer @ fewer / fewer.sum()
    mass = np.bincount(ids, design.weights)[fewer > 0]
    return bool(size <= _SMALL and min(arrays.effective_rows(mass), len(mass)) >= _ENOUGH * size)
