"""One call as several fits: one for each outcome of its formula, and each group of `by=`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.api import fitting
from ivqte.base.findings import Log, logged
from ivqte.base.progress import reporting, track
from ivqte.design import subset, variables
from ivqte.errors import IvqteError, counted, listing
from ivqte.files import frames
from ivqte.files.intake import as_frame
from ivqte.files.labels import variable_labels
from ivqte.formula import factors, foreign, syntax
from ivqte.formula.encoder import required_names
from ivqte.formula.syntax import Factor
from ivqte.numerics.arrays import Bools
from ivqte.results.result import Result
from ivqte.results.several import Fits

_MOST_GROUPS = 200


def fit(door: str, call: Mapping[str, Any], scope: Mapping[str, Any]) -> Result | Fits:
    formula, by = call["formula"], call["by"]
    left, _, right = formula.partition("~") if isinstance(formula, str) else ("", "", "")
    if by is None and not (
        right
        and "+" in left
        and len(syntax.split(syntax.split(syntax.normalise(formula), "~")[0], "+")) > 1
    ):
        return fitting.fit(door, call, scope)
    if by is not None and call["counterfactual"] is not None:
        raise IvqteError(
            "by= would not split the counterfactual. Fit each group by itself, on its own rows."
        )
    with logged() as log:
        frame = as_frame(call["data"], log)
        formulas, groups = _formulas(formula, frame), _factors(by, frame)
        parts = _groups(groups, frame, call["subset"], scope, log) if groups else {(): None}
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
                "subset": call["subset"] if rows is None else rows,
            }
            try:
                record = fitting.fit(door, own, scope, names, f"For {', '.join(where)}: ")._record
            except IvqteError as error:
                raise IvqteError(f"For {', '.join(where)}: {error}") from None
            sample = replace(record.sample, titles=record.sample.titles | titles)
            record = replace(record, sample=sample, findings=(*log.findings, *record.findings))
            found[(outcome.text,) * several + values] = Result(record)
    return Fits(tuple(each.text for each in groups), several, tuple(found), tuple(found.values()))


def _formulas(formula: str, frame: pd.DataFrame) -> dict[Factor, str]:
    left, *rest = syntax.split(
        foreign.with_dotted_names(syntax.normalise(formula), frames.names(frame)), "~"
    )
    terms = [
        syntax.parse_side(part).terms if part.strip() else () for part in syntax.split(left, "+")
    ]
    if not rest or any(len(each) != 1 or len(each[0]) > 1 for each in terms):
        raise IvqteError(
            f'The formula {formula!r} must begin with its outcomes, as in "y1 + y2 ~ d | z + x". Put '
            "arithmetic inside I(...)."
        )
    return {each[0][0]: f"{each[0][0]} ~{'~'.join(rest)}" for each in terms}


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
    columns, state = factors.resolve(by, frame, scope)
    gaps = np.any(
        [
            np.zeros(len(frame), bool),
            *(frames.is_missing(columns[n]) for n in required_names(by, columns)),
        ],
        0,
    )
    if lost := np.sum(gaps & keep):
        log.doubt(
            "dropped_rows", f"{counted(lost)} with no value of {listing(by)} are in no group."
        )
    if not len(rows := np.flatnonzero(keep & ~gaps)):
        raise IvqteError(f"No row has a value of {listing(by)}. Check by= and subset=.")
    present = {
        name: frames.plain(own.iloc[rows].reset_index(drop=True)) for name, own in columns.items()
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
