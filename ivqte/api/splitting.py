"""One call as several fits: one for each outcome of its formula, and each group of `by=`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.api import fitting
from ivqte.base.findings import Log, logged, quoted
from ivqte.base.progress import reporting, track
from ivqte.design import population, subset, variables
from ivqte.errors import IvqteError, counted, listing
from ivqte.files import conversion, frames
from ivqte.files.intake import as_frame
from ivqte.files.labels import variable_labels
from ivqte.formula import factors, foreign, lags, outcomes, syntax
from ivqte.formula.encoder import required_names
from ivqte.formula.syntax import Factor
from ivqte.numerics.arrays import Bools
from ivqte.results.result import Result
from ivqte.results.several import Fits

_MOST_GROUPS = 200


def fit(entry_point: str, call: Mapping[str, Any], scope: Mapping[str, Any]) -> Result | Fits:
    formula, by = call["formula"], call["by"]
    if by is None and not _has_several_outcomes(formula):
        return fitting.fit(entry_point, call, scope)
    with logged() as log:
        needs, named = (
            fitting.chosen(entry_point, call)[1].needs(),
            map(str, np.ravel(np.array(by, object))),
        )
        frame = fitting.frame_for(
            formula, call["data"], fitting.sampling_of(call), needs, log, list(named)
        )
        formulas, groups = _formulas(formula, frame), _factors(by, frame)
        parts = _groups(groups, frame, call["subset"], scope, log) if groups else {(): None}
        other, targets = call["counterfactual"], dict[tuple[Any, ...], Bools | None]()
        if groups and not (other is None or callable(other)):
            other = as_frame(other, log, population.WHAT, [formula], with_others=True)
            targets = _target_groups(groups, other, parts, scope, log)
    names = {name for each in (*formulas, *groups) for name in each.names}
    titles = variable_labels(frame, {name for each in groups for name in each.names})
    several, found = len(formulas) > 1, {}
    jobs = [(outcome, text, *part) for outcome, text in formulas.items() for part in parts.items()]
    with reporting(call["progress"] is True):
        for outcome, text, values, rows in track(jobs, "Fits", len(jobs)):
            where = [outcome.text] * several + [
                f"{g.text} = {listing([v])}" for g, v in zip(groups, values, strict=True)
            ]
            own = {
                **call,
                "formula": text,
                "data": frame,
                "counterfactual": other,
                "subset": call["subset"] if rows is None else rows,
            }
            try:
                which = f"For {', '.join(where)}: "
                record = fitting.fit(
                    entry_point, own, scope, names, which, targets.get(values)
                )._record
            except IvqteError as error:
                raise IvqteError(f"For {', '.join(where)}: {error}") from None
            sample = replace(record.sample, titles=record.sample.titles | titles)
            record = replace(record, sample=sample, findings=(*log.findings, *record.findings))
            found[(outcome.text,) * several + values] = Result(record)
    return Fits(tuple(each.text for each in groups), several, tuple(found), tuple(found.values()))


def _has_several_outcomes(formula: Any) -> bool:
    if not (isinstance(formula, str) and "~" in formula and "+" in formula):
        return False
    left, *rest = syntax.split(syntax.normalise(formula), "~")
    summands = syntax.summands(left)
    return bool(rest and summands[1:]) and all(map(syntax.lone_factor, summands))


def _formulas(formula: str, frame: pd.DataFrame) -> dict[Factor, str]:
    left, *rest = syntax.split(
        foreign.with_dotted_names(syntax.normalise(formula), frames.names(frame)), "~"
    )
    if not (rest and left.strip()):
        raise IvqteError(
            f'The formula {formula!r} must begin with its outcomes, as in "y1 + y2 ~ d | z + x".'
        )
    return {
        outcome: f"{text.strip()} ~{'~'.join(rest)}"
        for outcome, text in outcomes.parse(left).items()
    }


def _target_groups(
    by: list[Factor],
    other: pd.DataFrame,
    groups: Collection[tuple[Any, ...]],
    scope: Mapping[str, Any],
    log: Log,
) -> dict[tuple[Any, ...], Bools | None]:
    """Each group's rows in a counterfactual frame."""
    try:
        found = _groups(by, other, None, scope, log)
    except IvqteError as error:
        raise IvqteError(f"by= splits the {population.WHAT} too. {error}") from None
    if lacking := [listing(key) for key in groups if key not in found]:
        raise IvqteError(
            f"The {population.WHAT} has no row with {listing(by)} = {lacking[0]}. Leave that group "
            "out with subset=."
        )
    if unused := [listing(key) for key in found if key not in groups]:
        log.warn(
            "dropped_rows",
            f"The rows of the {population.WHAT} with {listing(by)} = {quoted(listing(unused))} are in no "
            "fit, because the data have no such group.",
        )
    return dict(found)


def _factors(by: Any, frame: pd.DataFrame) -> list[Factor]:
    listed = [] if by is None else [by] if isinstance(by, str) else by
    if not (
        isinstance(listed, list | tuple)
        and all(isinstance(each, str) and each.strip() for each in listed)
    ) or (by is not None and not listed):
        raise IvqteError(
            'by= takes names of columns, as in by="sex", or an expression such as "I(age > 30)".'
        )
    return variables.named(listed, frame)


def _groups(
    by: list[Factor], frame: pd.DataFrame, condition: Any, scope: Mapping[str, Any], log: Log
) -> Mapping[tuple[Any, ...], Bools | None]:
    keep = (
        np.ones(len(frame), bool)
        if condition is None
        else subset.kept(frame, condition, scope, log)
    )
    columns, state = lags.resolve(by, frame, scope)
    gaps = np.any(
        [
            np.zeros(len(frame), bool),
            *(conversion.is_missing(columns[n]) for n in required_names(by, columns, state)),
        ],
        0,
    )
    if lost := np.sum(gaps & keep):
        log.warn("dropped_rows", f"{counted(lost)} with no value of {listing(by)} are in no group.")
    if not len(rows := np.flatnonzero(keep & ~gaps)):
        raise IvqteError(f"No row has a value of {listing(by)}. Check by= and subset=.")
    present = {
        name: conversion.plain(own.iloc[rows].reset_index(drop=True))
        for name, own in columns.items()
    }
    values = [
        factors.as_series(each, factors.evaluate(each, present, state), "group") for each in by
    ]
    values = [
        own.astype(np.int64)
        if own.dtype.kind == "f" and ((own % 1 == 0) & (own.abs() < 2**53)).all()
        else own
        for own in values
    ]
    grouped = pd.Series(rows).groupby(values, observed=True, dropna=False)
    if grouped.ngroups > _MOST_GROUPS:
        raise IvqteError(
            f"by= makes {grouped.ngroups:,} groups. Cut the variable, as in I({by[0]} > ...), or to "
            "control for it use absorb=."
        )
    return {
        tuple(v.item() if isinstance(v, np.generic) else v for v in key): np.bincount(
            own, minlength=len(frame)
        )
        > 0
        for key, own in grouped
    }
