"""Fixed effects in a design: singletons, what nests in the clusters, and which need no dummies.

A factor with many levels is kept as each row's level, and estimators take it out by demeaning. A
small one gets dummies, which are quicker. Both give the same numbers.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.design.sample import MANY_DROPPED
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
Absorbs: TypeAlias = Literal["none", "many", "several", "all"]


def coded(
    written: Sequence[Term], roles: Roles, absorbed: Sequence[Term], columns: Columns, state: State
) -> Matrix:
    """The terms, with those that are `absorbed` kept as levels, and so too any plain factors that
    would make many dummies."""
    every = [*written, *absorbed]
    shared = {f for term in (*written, *roles.interactions) if len(term) > 1 for f in term}
    candidates = []
    for place, (factor, *others) in enumerate(every):
        plain = factor.is_name or re.fullmatch(r"C\([^,]*\)", re.sub(QUOTED, "", factor.text))
        if place >= len(written) or (plain and not others and factor not in shared):
            if factor.is_name and dates.as_term(columns[factor.text]).dtype.kind in "fiub":
                continue
            categories = factors.categories(factor, columns, state, fitting=True)
            candidates.append((factor.text, categories, place))
    large = [each for each in candidates if len(each[1].cat.categories) >= FEWEST]
    levels = sum(len(values.cat.categories) for _, values, _ in large)
    wide = _is_wide(levels, len(next(iter(columns.values()))), "several")
    places = {place for _, _, place in large if wide} | set(range(len(written), len(every)))
    if not places:
        return terms.matrix(written, columns, state, fitting=True)
    rest = [place for place in range(len(every)) if place not in places]
    dense = terms.matrix([every[place] for place in rest], columns, state, fitting=True)
    effects = FixedEffects.of([each for each in candidates if each[2] in places])
    return replace(dense, term_of=tuple(rest[j] for j in dense.term_of), effects=effects)


def _is_wide(levels: int, rows: int, absorbs: Absorbs) -> bool:
    long = absorbs == "several" and levels >= SEVERAL and levels * rows >= LONG
    return absorbs != "none" and (levels >= MANY or long)


def too_large_for_dummies(matrix: Matrix, absorbs: Absorbs) -> list[str]:
    """The choice rests on size alone, so absorb= and C() give the same numbers."""
    if (effects := matrix.effects) is None:
        return []
    if absorbs == "all":
        return list(effects.names)
    levels = zip(effects.names, effects.counts, strict=True)
    large = {name: count for name, count in levels if count >= FEWEST}
    return list(large) if _is_wide(sum(large.values()), len(matrix.values), absorbs) else []


def without_singletons(design: Design, log: Log) -> Ints:
    """The rows that are not alone in an absorbed level. The others are fitted exactly, and would
    only flatter the number of observations (Correia 2015)."""
    effects, rows = absorbed(design), np.arange(design.size)
    while effects is not None and (effects.sizes == 1).any():
        kept = effects.spread(1.0 * (effects.sizes == 1)) == 0
        effects, rows = effects.take(kept), rows[kept]
    if lost := design.size - len(rows):
        names = design.roles.absorbed_names
        if not len(rows):
            raise IvqteError(
                f"Every row is alone in its level of {names}, so nothing is left to compare. Absorb "
                "a coarser factor; a quantity belongs among the covariates."
            )
        text = f"{counted(lost, 'singleton')} dropped: a row alone in its level of {names} says nothing."
        (log.warn if lost > MANY_DROPPED * design.size else log.note)("dropped_rows", text)
    return rows


def absorbed(design: Design) -> FixedEffects | None:
    effects = design.covariates.effects
    return effects and effects.only([term[0].text for term in design.roles.absorbed])


def nested(design: Design) -> int:
    """How many of the absorbed effects cost no degree of freedom, as each lies within a cluster."""
    if (effects := absorbed(design)) is None or not (ways := design.units.ways):
        return 0
    pairs = zip(effects.names, effects.ids, strict=True)
    not_nested = [name for name, ids in pairs if not any(nests(ids, way) for way in ways)]
    crossing = effects.only(not_nested)
    return effects.rank - (crossing.rank if crossing else 1)
