"""A paper's first table: means, standard deviations and differences by group."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ivqte.api import fitting
from ivqte.api.call import caller_scope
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
from ivqte.formula.factors import Columns, State
from ivqte.formula.syntax import Factor
from ivqte.formula.terms import variable_of
from ivqte.inference import counts
from ivqte.numerics.arrays import Bools
from ivqte.report.style import Style
from ivqte.report.summary_statistics import DIFFERENCE, layout
from ivqte.report.table import Description

_MOST_GROUPS = 10  # columns, which is the width of a page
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
    scope, sampling = caller_scope(context), Sampling(weights, cluster, subset, frequency)
    style, formula = Style(None, labels, title, digits, notes=notes), None
    # A path in the home folder begins with a tilde, and a formula does not.
    is_formula = isinstance(data, str) and "~" in data.lstrip("~")
    if is_formula and not isinstance(variables, str | list | tuple | None):
        formula, data, variables = data, variables, None
    named_in = [np.ravel(np.array(each, object)) for each in (formula, variables, by)]
    mentions = [*map(str, np.concatenate(named_in)), *sampling.column_names()]
    tables = data.values() if isinstance(data, Mapping) else ()
    panels = data if any(isinstance(table, pd.DataFrame) for table in tables) else {"": data}
    records = []
    with logged() as log:
        for panel, table in panels.items():
            is_all = formula is None and variables is None
            frame = as_frame(table, log, mentions=None if is_all else mentions)
            wanted, groups = _choose(frame, formula, variables, by, sampling, log)
            wanted = list(dict.fromkeys(variable_of(f, dict(frame.items())) or f for f in wanted))
            names = {name for factor in (*wanted, *groups) for name in factor.names}
            style = style.with_titles(variable_labels(frame, names))
            required = [*groups, *(wanted if formula else ())]
            measured = _measure(frame, wanted, groups, required, sampling, scope, log)
            records += [(str(panel), *record) for record in measured]
    tidy = pd.DataFrame(records, columns=_COLUMNS)
    note = "Means, with standard deviations in brackets."
    if (tidy.group == DIFFERENCE).any():
        kind = "unequal variances" if cluster is None else "clusters"
        kind += f" by {cluster}" if isinstance(cluster, str) else ""
        note += f" Under each difference in means is its t statistic, allowing for {kind}."
    note += " Sampling weights are used." if weights is not None else ""
    layouts = style.both(lambda how: how.noted(layout(tidy, how), [how.prose(note)], log.findings))
    return Description(*layouts, _numbers=tidy)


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
        taken = sampling.column_names() | frames.row_names(frame)
        taken |= {name for group in groups for name in group.names}
        variables = [c for c in frame.select_dtypes(["number", "bool"]) if c not in taken]
    if not (wanted := named(variables, frame)):
        raise IvqteError("describe() found no variable to describe. Name some in variables=.")
    return wanted, groups


def _measure(
    frame: pd.DataFrame,
    wanted: list[Factor],
    groups: list[Factor],
    required: list[Factor],
    sampling: Sampling,
    scope: Mapping[str, Any],
    log: Log,
) -> Iterator[tuple[Any, ...]]:
    """The rows of the table's numbers, on the rows that have the `required` variables."""
    columns, state = lags.resolve([*wanted, *groups], frame, scope)
    needed = required_names(required, columns, state)
    chosen = sample.select(frame, columns, needed, sampling, scope, log)
    sample.require_clusters(chosen.units)
    counts.check_clusters(chosen.units, log)
    splits = {group.text: _split(group, chosen.columns, state) for group in groups}
    gaps = []
    for factor in wanted:
        for name, values in as_numbers(factor, chosen.columns, state).items():
            variable, present = Variable(values, chosen.weights, chosen.units), ~np.isnan(values)
            if missing := chosen.units.count(~present):
                gaps.append(f"{name}: {missing:,}")
            yield name, "", "All", *variable.moments(present), np.nan
            for by, split in splits.items():
                for group, rows in split.items():
                    yield name, by, group, *variable.moments(rows), np.nan
                if len(split) == 2:
                    gap, statistic = variable.difference(*split.values())
                    yield name, by, DIFFERENCE, chosen.units.count(present), gap, np.nan, statistic
    if gaps:
        text = f"Missing values are left out of their own row ({listing(gaps, 20)})."
        log.note("dropped_rows", text)


def _split(factor: Factor, columns: Columns, state: State) -> dict[str, Bools]:
    values = factors.single_column(factor, columns, state, "group")
    levels = values.astype("category").cat.remove_unused_categories().cat.categories.tolist()
    if len(levels) > _MOST_GROUPS:
        raise IvqteError(
            f"by={factor.text!r} has {len(levels):,} values, and a table holds {_MOST_GROUPS} "
            f"groups. Cut it, as in I({factor} > {levels[len(levels) // 2]!r})."
        )
    levels = levels[::-1] if len(levels) == 2 else levels  # treated first, as the papers have it
    return {listing([level]): (values == level).to_numpy() for level in levels}
