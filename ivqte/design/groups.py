"""Fixed effects in a design: which are held as levels, singletons, and what nests in the clusters."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import IvqteError, counted
from ivqte.files import dates
from ivqte.formula import factors, terms
from ivqte.formula.expressions import QUOTED
from ivqte.formula.factors import Columns, State
from ivqte.formula.fixed_effects import FixedEffects
from ivqte.formula.roles import Roles
from ivqte.formula.syntax import Term
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Ints, nests

FEWEST = 10  # levels of one factor; with fewer it is a covariate like any other
MANY = 128  # levels in all, from which dummies are slow at any number of rows
SEVERAL, LONG = 25, 5_000_000  # or these levels, and this many numbers in their dummies
_MANY_DROPPED = 0.25
Holds: TypeAlias = Literal["none", "many", "several"]


def coded(
    written: Sequence[Term], roles: Roles, absorbed: Sequence[Term], columns: Columns, state: State
) -> Matrix:
    """The terms, with those that are `absorbed` held as levels, and so too any plain factors that
    would make many dummies."""
    every = [*written, *absorbed]
    shared = {f for term in (*written, *roles.interactions) if len(term) > 1 for f in term}
    found = []
    for place, (factor, *others) in enumerate(every):
        plain = factor.is_name or re.fullmatch(r"C\([^,]*\)", re.sub(QUOTED, "", factor.text))
        if place >= len(written) or (plain and not others and factor not in shared):
            if factor.is_name and dates.as_term(columns[factor.text]).dtype.kind in "fiub":
                continue
            found.append((factor.text, factors.categories(factor, columns, state, True), place))
    large = [each for each in found if len(each[1].cat.categories) >= FEWEST]
    levels = sum(len(values.cat.categories) for _, values, _ in large)
    wide = _is_wide(levels, len(next(iter(columns.values()))), "several")
    places = {place for _, _, place in large if wide} | set(range(len(written), len(every)))
    if not places:
        return terms.matrix(written, columns, state, True)
    rest = [place for place in range(len(every)) if place not in places]
    dense = terms.matrix([every[place] for place in rest], columns, state, True)
    held = FixedEffects.of([each for each in found if each[2] in places])
    return replace(dense, term_of=tuple(rest[j] for j in dense.term_of), effects=held)


def _is_wide(levels: int, rows: int, holds: Holds) -> bool:
    long = holds == "several" and levels >= SEVERAL and levels * rows >= LONG
    return holds != "none" and (levels >= MANY or long)


def worth_holding(matrix: Matrix, holds: Holds) -> list[str]:
    """The choice rests on size alone, so absorb= and C() give the same numbers."""
    if (held := matrix.effects) is None:
        return []
    large = {n: count for n, count in zip(held.names, held.counts, strict=True) if count >= FEWEST}
    return list(large) if _is_wide(sum(large.values()), len(matrix.values), holds) else []


def without_singletons(design: Design, log: Log) -> Ints:
    """The rows that are not alone in an absorbed level. The others are fitted exactly, and would
    only flatter the number of observations (Correia 2015)."""
    held, rows = absorbed(design), np.arange(design.size)
    while held is not None and (held.sizes == 1).any():
        kept = held.spread(1.0 * (held.sizes == 1)) == 0
        held, rows = held.take(kept), rows[kept]
    if lost := design.size - len(rows):
        names = design.roles.absorbed_names
        if not len(rows):
            raise IvqteError(
                f"Every row is alone in its level of {names}, so nothing is left to compare. Absorb "
                "a coarser factor; a quantity belongs among the covariates."
            )
        text = f"{counted(lost, 'singleton')} dropped: a row alone in its level of {names} says nothing."
        (log.warn if lost > _MANY_DROPPED * design.size else log.note)("dropped_rows", text)
    return rows


def absorbed(design: Design) -> FixedEffects | None:
    held = design.covariates.effects
    return held and held.only([term[0].text for term in design.roles.absorbed])


def nested(design: Design) -> int:
    """How many of the absorbed effects cost no degree of freedom, as each lies within a cluster."""
    if (held := absorbed(design)) is None or not (ways := design.units.ways):
        return 0
    pairs = zip(held.names, held.ids, strict=True)
    crossing = held.only([name for name, ids in pairs if not any(nests(ids, way) for way in ways)])
    return held.rank - (crossing.rank if crossing else 1)
