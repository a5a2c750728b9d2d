"""A paper's first table: means, standard deviations and differences by group."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivqte.api import fitting
from ivqte.base import guesses
from ivqte.base.findings import Log, logged
from ivqte.design import sample
from ivqte.design.needs import Needs
from ivqte.design.sampling import Sampling
from ivqte.design.variables import as_numbers, named
from ivqte.diagnostics.groups import Variable
from ivqte.errors import IvqteError, listing
from ivqte.files import frames
from ivqte.files.intake import as_frame
from ivqte.files.labels import variable_labels
from ivqte.formula import factors, lags
from ivqte.formula.encoder import required_names
from ivqte.formula.syntax import Factor
from ivqte.formula.terms import variable_of
from ivqte.inference import counts
from ivqte.numerics.arrays import Bools
from ivqte.report import numbers
from ivqte.report.layout import Column, Layout, Row
from ivqte.report.style import Style
from ivqte.report.table import Description

_ALL, _DIFFERENCE = "All", "Diff."
_MOST_GROUPS = 10
_COLUMNS = ["panel", "variable", "by", "group", "count", "mean", "std_dev", "statistic"]


def describe(
    data: Any,
    variables: Any = None,
    by: str | Sequence[str] | None = None,
    *,
    weights: Any = None,
    cluster: Any = None,
    subset: Any = None,
    frequency: Any = None,
    labels: Mapping[str, str] | None = None,
    title: str | None = None,
    digits: int | None = None,
    notes: str | Sequence[str] | bool | None = None,
    context: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Description:
    """Means and standard deviations, by group, with differences and their t statistics.

    Parameters
    ----------
    data
        A table, or a dict of frames for one panel each. As a shorthand, `describe(formula, data)`
        describes a formula's variables by its instrument and treatment, on the complete rows.
    variables
        Names or expressions, as a list or as "x1 + x2". The default is every numeric column. Each
        is described in the rows where it is present, and a category by the share of each level.
    by
        One or more grouping variables. One with two values also gets a difference.
    weights, cluster, subset, frequency, context
        As for `ivqte`.
    labels, title, digits, notes
        As for `table`. A label for "d = 1" names that group's column.

    Examples
    --------
    >>> "25.82" in str(describe(datasets.load("nsw"), ["age", "educ"], by="treat"))
    True
    """
    guesses.refuse_keywords(describe, unknown)
    scope, sampling = fitting.caller_scope(context), Sampling(weights, cluster, subset, frequency)
    style = Style(None, labels, title, digits, notes=notes)
    formula = None
    if (
        isinstance(data, str)
        and "~" in data.lstrip("~")
        and not isinstance(variables, str | list | tuple | None)
    ):
        formula, data, variables = data, variables, None
    is_panels = isinstance(data, Mapping) and any(
        isinstance(v, pd.DataFrame) for v in data.values()
    )
    records = []
    with logged() as log:
        for panel, table in (data if is_panels else {"": data}).items():
            mentions = [
                str(text)
                for each in (formula, variables, by)
                for text in np.ravel(np.array(each, object))
            ]
            mentions += sampling.column_names()
            frame = as_frame(
                table, log, mentions=mentions if formula or variables is not None else None
            )
            wanted, groups = _choose(frame, formula, variables, by, sampling, log)
            wanted = [variable_of(each, dict(frame.items())) or each for each in wanted]
            wanted = list(dict.fromkeys(wanted))
            names = {name for each in (*wanted, *groups) for name in each.names}
            style = style.with_titles(variable_labels(frame, names))
            found = _measure(frame, wanted, groups, sampling, formula is not None, scope, log)
            records += [(str(panel), *record) for record in found]
    tidy = pd.DataFrame(records, columns=_COLUMNS)
    note = "Means, with standard deviations in brackets."
    if (tidy.group == _DIFFERENCE).any():
        kind = "unequal variances" if cluster is None else "clusters"
        kind += f" by {cluster}" if isinstance(cluster, str) else ""
        note += f" Under each difference in means is its t statistic, allowing for {kind}."
    note += " Sampling weights are used." if weights is not None else ""
    return Description(
        *style.both(lambda own: own.noted(_layout(tidy, own), [own.prose(note)], log.findings)),
        _numbers=tidy,
    )


def _choose(
    frame: pd.DataFrame, formula: str | None, variables: Any, by: Any, sampling: Sampling, log: Log
) -> tuple[list[Factor], list[Factor]]:
    groups = named(by, frame)
    if formula is not None:
        roles, _ = fitting.read(formula, frame, sampling, Needs(), log)
        instruments = [factor for term in roles.instruments for factor in term]
        covariates = [factor for term in roles.covariates for factor in term]
        wanted = list(dict.fromkeys([roles.treatment, roles.outcome, *covariates]))
        return wanted, groups if by is not None else [*instruments, roles.treatment]
    if variables is None:
        taken = (
            sampling.column_names()
            | frames.row_names(frame)
            | {name for group in groups for name in group.names}
        )
        variables = [c for c in frame.select_dtypes(["number", "bool"]) if c not in taken]
    if not (wanted := named(variables, frame)):
        raise IvqteError("describe() found no variable to describe. Name some in variables=.")
    return wanted, groups


def _measure(
    frame: pd.DataFrame,
    wanted: list[Factor],
    groups: list[Factor],
    sampling: Sampling,
    complete: bool,
    scope: Mapping[str, Any],
    log: Log,
) -> list[tuple[Any, ...]]:
    columns, state = lags.resolve([*wanted, *groups], frame, scope)
    required = required_names([*groups, *(wanted if complete else [])], columns, state)
    chosen = sample.select(frame, columns, required, sampling, scope, log)
    sample.require_clusters(chosen.units)
    counts.check_clusters(chosen.units, log)
    splits = {group.text: _split(group, chosen.columns, state) for group in groups}
    everyone, records, gaps = np.ones(len(chosen.rows), dtype=bool), [], []
    for factor in wanted:
        for name, values in as_numbers(factor, chosen.columns, state).items():
            variable = Variable(values, chosen.weights, chosen.units)
            gaps += (
                [f"{name}: {missing:,}"] if (missing := variable.count(np.isnan(values))) else []
            )
            records.append((name, "", _ALL, *variable.moments(everyone), np.nan))
            for by, split in splits.items():
                records += [
                    (name, by, g, *variable.moments(rows), np.nan) for g, rows in split.items()
                ]
                if len(split) == 2:
                    gap, statistic = variable.difference(*split.values())
                    records.append(
                        (
                            name,
                            by,
                            _DIFFERENCE,
                            variable.count(~np.isnan(values)),
                            gap,
                            np.nan,
                            statistic,
                        )
                    )
    if gaps:
        log.note(
            "dropped_rows", f"Missing values are left out of their own row ({listing(gaps, 20)})."
        )
    return records


def _split(factor: Factor, columns: factors.Columns, state: factors.State) -> dict[str, Bools]:
    values = factors.as_series(factor, factors.evaluate(factor, columns, state), "group")
    levels = values.astype("category").cat.remove_unused_categories().cat.categories.tolist()
    if len(levels) > _MOST_GROUPS:
        raise IvqteError(
            f"by={factor.text!r} has {len(levels):,} values, and a table holds {_MOST_GROUPS} "
            f"groups. Cut it, as in I({factor} > {levels[len(levels) // 2]!r})."
        )
    levels = levels[::-1] if len(levels) == 2 else levels  # treated first, as the papers have it
    return {listing([level]): (values == level).to_numpy() for level in levels}


def _layout(tidy: pd.DataFrame, style: Style) -> Layout:
    keys = list(dict.fromkeys(zip(tidy.by, tidy.group, strict=True)))
    headings = [
        Column((style.labels or {}).get(f"{by} = {group}", style.name(group)), style.label(by))
        for by, group in keys
    ]
    rows = []
    for panel, part in tidy.groupby("panel", sort=False):
        rows += [Row(panel, kind="panel")] if panel else []
        sizes = part.groupby(["by", "group"])["count"].max()
        counts = (
            numbers.show_count(sizes[key]) if key in sizes and key[1] != _DIFFERENCE else ""
            for key in keys
        )
        rows.append(Row(style.label("Observations"), tuple(counts)))
        for name, cells in part.groupby("variable", sort=False):
            rows += _variable_rows(
                style.label(name), cells.set_index(["by", "group"]).reindex(keys), style
            )
    return Layout(style.title or "Means and Standard Deviations", "", tuple(headings), tuple(rows))


def _variable_rows(label: str, cells: pd.DataFrame, style: Style) -> list[Row]:
    places = numbers.decimals(cells.std_dev.to_numpy()[:1], cells["mean"].to_numpy())
    places = style.places([2 if places == 1 else places])[0]
    means = ("" if np.isnan(mean) else numbers.show(mean, places) for mean in cells["mean"])
    under = (
        numbers.show(row.std_dev, places).between("[", "]")
        if np.isfinite(row.std_dev)
        else numbers.show(row.statistic, 2).between("(", ")")
        if np.isfinite(row.statistic)
        else ""
        for row in cells.itertuples()
    )
    return [Row(label, tuple(means)), Row("", tuple(under), "under")]
