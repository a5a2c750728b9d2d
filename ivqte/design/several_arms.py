"""A treatment with three or more arms, for the estimators that compare each with the first.

It is held as a regression holds a factor: the treatment is the second arm's dummy, and the other
dummies follow it. `Design.arm_ids` turns those back into each row's arm.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ivqte.base.findings import Log
from ivqte.design import groups, treatment
from ivqte.design.data import Design
from ivqte.errors import IvqteError, counted, in_words, listing
from ivqte.formula import absorbing, binary, factors, syntax
from ivqte.formula.encoder import wide_matrix
from ivqte.formula.factors import Columns, State
from ivqte.formula.roles import Roles
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Ints, is_binary

_FEWEST_ROWS = 6  # of an arm; a handful gives no standard error worth printing, and is often a typo


def coded(
    roles: Roles, columns: Columns, state: State, log: Log
) -> tuple[Matrix, dict[Any, float]] | None:
    """The arms' dummies and each label's number, if the treatment is a category with several arms."""
    factor = roles.treatment
    if factor.parts[1:] or not treatment.is_categorical(
        value := factors.evaluate(factor, columns, state)
    ):
        return None
    values = factors.as_series(factor, value, "treatment")
    if not binary.are_arms(
        levels := values.dropna().unique().tolist(), declared=not factor.is_name
    ):
        return None
    if roles.instruments:
        raise _with_an_instrument(roles, sorted(levels, key=str))
    dummies = wide_matrix(roles, columns, state, fitting=True)
    if not is_binary(dummies.values) or dummies.values.sum(axis=1).max() > 1:
        raise IvqteError(
            f"Each arm of {factor} is compared with one base arm, so it takes no other contrasts. To "
            "choose that arm, write C(..., contr.treatment(level))."
        )
    ids = (dummies.values @ np.arange(1, len(levels))).astype(np.intp)
    labels = values.iloc[np.unique(ids, return_index=True)[1]].tolist()
    labels = [
        int(each) if isinstance(each, float) and each.is_integer() else each for each in labels
    ]
    log.note(
        "coding", f"The treatment has {len(labels)} arms, and each is compared with {labels[0]!r}."
    )
    return dummies, {label: float(arm) for arm, label in enumerate(labels)}


def _with_an_instrument(roles: Roles, levels: list[Any]) -> IvqteError:
    name = min(roles.treatment.names, default=roles.treatment.text)
    kept = f"{syntax.quote(name)} in {levels[:2]!r}"
    return IvqteError(
        f"The treatment {roles.treatment} has {len(levels)} arms ({listing(map(repr, levels))}). With an "
        "instrument, each pair of arms has other compliers, so no one population is identified. "
        f"Compare one arm with the rest, as in I({syntax.quote(name)} == {levels[-1]!r}), or fit "
        f'C({syntax.quote(name)}) by method="2sls" or "ivqr" with an instrument for each arm. If the '
        f'arms themselves were assigned, write "{roles.spelled(None)}", or keep two with subset="{kept}".'
    )


def require_rows(design: Design) -> None:
    """Every arm must have more than a handful of rows, and some in every absorbed stratum."""
    name = design.roles.treatment
    for label, arm in zip(design.arm_labels, range(len(design.arms)), strict=True):
        if (count := design.units.count(design.arm_ids == arm)) < _FEWEST_ROWS:
            raise IvqteError(
                f"The arm {label!r} of {name} has only {counted(count)}, which is too few for a standard "
                "error. Correct the label, merge it with another arm, or leave it out with subset=."
            )
    if (effects := groups.absorbed(design)) is None:
        return
    for factor, ids, levels in zip(effects.names, effects.ids, effects.levels, strict=True):
        lacks = np.array(
            [np.bincount(ids[rows], minlength=len(levels)) == 0 for rows in design.arms]
        )
        if len(incomplete := np.flatnonzero(lacks.any(axis=0) & ~lacks.all(axis=0))):
            (term,) = (each for each in design.roles.absorbed if each[0].text == factor)
            absent = np.array(design.arm_labels, object)[lacks[:, incomplete[0]]]
            raise _incomplete(absorbing.title(term), [levels[j] for j in incomplete], list(absent))


def _incomplete(variables: list[str], levels: list[str], absent: list[Any]) -> IvqteError:
    texts = [level if level.lstrip("-").isdigit() else repr(level) for level in levels]
    others = f" So do {counted(len(levels) - 1, 'other stratum')}.".replace("stratums", "strata")
    how = (
        "subset="
        if variables[1:] or levels[20:]
        else f'subset="{syntax.quote(variables[0])} not in [{", ".join(texts)}]"'
    )
    return IvqteError(
        f"The stratum {' × '.join(variables)} = {levels[0]} lacks the arm {in_words(map(repr, absent))}, so "
        f"its rows cannot be compared across all the arms.{others * bool(levels[1:])} Leave those rows "
        f"out with {how}, merge strata, or compare two arms at a time."
    )


def pair(design: Design, base: int, arm: int) -> tuple[Design, Ints]:
    """The two-arm design of those arms' rows, and the rows."""
    rows = np.flatnonzero(np.isin(design.arm_ids, (base, arm)))
    labels, part = design.arm_labels, design.take(rows)
    name = f"{design.assignment_name} ({labels[arm]} against {labels[base]})"
    two_arms = replace(
        part,
        treatment=1.0 * (design.arm_ids[rows] == arm),
        interactions=part.interactions.columns([]),
        encoder=replace(design.encoder, lead=name, treatment_labels={}),
    )
    return two_arms, rows
