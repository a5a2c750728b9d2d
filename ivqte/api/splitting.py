"""One call as several fits: one for each outcome of its formula, and each group of `by=`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ivqte.api import fitting, spelling
from ivqte.api.call import Call
from ivqte.base.findings import Finding, Log, logged, quoted, warn
from ivqte.base.progress import reporting, track
from ivqte.design import population, sample, subset, variables
from ivqte.design.needs import as_written
from ivqte.errors import IvqteError, counted, listing
from ivqte.files.intake import as_frame
from ivqte.files.labels import variable_labels
from ivqte.formula import factors, lags, outcomes, syntax
from ivqte.formula.syntax import Factor
from ivqte.numerics.arrays import Bools
from ivqte.record.record import Record, group_value
from ivqte.results.result import Result
from ivqte.results.several import Fits

_MOST_GROUPS = 200  # with more, the variable is surely an id or a quantity


def fit(call: Call) -> Result | Fits:
    estimator = call.chosen[1]
    if call.by is None and not has_several_outcomes(call.formula):
        return Result(_one(call))
    with logged() as log:
        named = [str(name) for name in np.ravel(np.array(call.by, object))]
        needs = estimator.needs()
        frame = fitting.frame_for(call.formula, call.data, call.sampling, needs, log, named)
        formulas, by = formulas_of(call.formula, frame), _factors(call.by, frame)
        groups = _groups(by, frame, call.sampling.subset, call.scope, log) if by else {(): None}
        call, targets = replace(call, data=frame), {}
        if by and not (needs.population is None or callable(needs.population)):
            other = as_frame(
                needs.population, log, population.WHAT, [call.formula], with_others=True
            )
            call = replace(call, keywords={**call.keywords, "counterfactual": other})
            targets = _target_groups(by, other, groups, call.scope, log)
    taken = {name for factor in (*formulas, *by) for name in factor.names}
    titles = variable_labels(frame, {name for factor in by for name in factor.names})
    by_outcome, fits, records = len(formulas) > 1, {}, {}
    concerned: dict[Finding, list[str]] = {}
    jobs = list(product(formulas.items(), groups.items()))
    with reporting(call.progress):
        for (outcome, formula), (values, rows) in track(jobs, "Fits", len(jobs)):
            lead = (outcome.text,) if by_outcome else ()
            where = (f"{g.text} = {listing([v])}" for g, v in zip(by, values, strict=True))
            which = ", ".join([*lead, *where])
            sampling = call.sampling if rows is None else replace(call.sampling, subset=rows)
            part = replace(call, formula=formula, sampling=sampling)
            try:
                record = _one(part, taken, targets.get(values), warns=False)
            except IvqteError as error:
                raise IvqteError(f"For {which}: {error}") from None
            records[which] = record
            for finding in record.findings:
                concerned.setdefault(finding, []).append(which)
            named_group = tuple((g.text, group_value(v)) for g, v in zip(by, values, strict=True))
            titled = replace(record.sample, titles=record.sample.titles | titles, group=named_group)
            findings = (*log.findings, *record.findings)
            if record.source and rows is not None:
                condition = _condition(call, by, values, rows)
                text, group = condition and spelling.literal(condition), f", in the group {which}"
                record = replace(record, source=record.source.with_subset(text, group))
            fits[lead + values] = Result(replace(record, sample=titled, findings=findings))
    if any(each.has_several_arms for each in records.values()):
        _require_one_base(records)
    for finding, names in concerned.items():  # what several fits share is said once
        if finding.warns:
            whom = "every fit" if len(names) == len(jobs) > 1 else "; ".join(names)
            warn(f"For {whom}: {finding}")
    return Fits(tuple(factor.text for factor in by), by_outcome, tuple(fits), tuple(fits.values()))


def _require_one_base(records: Mapping[str, Record]) -> None:
    bases = {base: which for which, fit in records.items() for _, base in fit.compared_arms}
    if len(bases) > 1:
        raise IvqteError(
            "Some fits lack the base arm, so their effects would be measured from different arms: "
            f"{listing(f'{base} for {which}' for base, which in bases.items())}. Choose a base that all "
            "have, as in C(arm, contr.treatment(level)), or leave those rows out with subset=."
        )


def _one(
    call: Call, taken: Collection[str] = (), target_rows: Bools | None = None, *, warns: bool = True
) -> Record:
    with logged(warns=warns) as log, reporting(call.progress):
        record = fitting.fit(call, log, taken, target_rows)
    return replace(record, findings=tuple(log.findings))


def _condition(call: Call, by: list[Factor], values: tuple[Any, ...], rows: Bools) -> str | None:
    """A group as the text of `subset=`, if some text picks exactly its rows."""
    if not isinstance(given := call.sampling.subset, str | None):
        return None
    names = (syntax.quote(f.text) if f.is_name else f.text.removeprefix("I") for f in by)
    parts = [f"{name} == {value!r}" for name, value in zip(names, values, strict=True)]
    condition = " and ".join(parts if given is None else [f"({given})", *parts])
    try:
        picked = subset.kept(call.data, condition, call.scope, Log())
    except IvqteError:
        return None
    return condition if np.array_equal(picked, rows) else None


def has_several_outcomes(formula: Any) -> bool:
    if not (isinstance(formula, str) and "~" in formula and "+" in formula):
        return False
    left, *rest = syntax.split(syntax.normalise(formula), "~")
    summands = syntax.summands(left)
    return bool(rest and summands[1:]) and all(map(syntax.lone_factor, summands))


def formulas_of(formula: str, frame: pd.DataFrame) -> dict[Factor, str]:
    """Each outcome's own formula."""
    left, *rest = syntax.split(as_written(formula, frame), "~")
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
    """Each group's rows among those that meet the `condition`, by its values of `by`."""
    keep = subset.kept(frame, condition, scope, log)
    columns, state = lags.resolve(by, frame, scope)
    gaps = variables.missing(by, columns, state, len(frame))
    if lost := int(np.sum(gaps & keep)):
        log.warn("dropped_rows", f"{counted(lost)} with no value of {listing(by)} are in no group.")
    if not len(rows := np.flatnonzero(keep & ~gaps)):
        raise IvqteError(f"No row has a value of {listing(by)}. Check by= and subset=.")
    present = sample.on_rows(columns, rows)
    values = [_whole_if_so(factors.single_column(factor, present, state, "group")) for factor in by]
    grouped = pd.Series(rows).groupby(values, observed=True, dropna=False)
    if grouped.ngroups > _MOST_GROUPS:
        raise IvqteError(
            f"by= makes {grouped.ngroups:,} groups. Cut the variable, as in I({by[0]} > ...), or to "
            "control for it use absorb=."
        )
    groups = {}
    for key, members in grouped:
        plain = tuple(value.item() if isinstance(value, np.generic) else value for value in key)
        groups[plain] = np.bincount(members, minlength=len(frame)) > 0
    return groups


def _whole_if_so(values: pd.Series) -> pd.Series:
    """A missing value makes whole numbers floats, and a group is still to be called 1 and not 1.0."""
    is_whole = values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all()
    return values.astype(np.int64) if is_whole else values
