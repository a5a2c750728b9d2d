"""The layout of `describe`: a row of means for each variable, and a column for each group."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ivqte.report import numbers
from ivqte.report.cells import stacked
from ivqte.report.layout import Column, Layout, Row
from ivqte.report.style import Style

DIFFERENCE = "Diff."  # the group whose mean is the difference between two others
EVERY, JOINT, MISSING = (
    "all",
    "Joint test",
    "Missing: ",
)  # a test of all groups, of all variables; a share


def layout(means: pd.DataFrame, tests: pd.DataFrame, style: Style) -> Layout:
    columns = dict(_columns(means, tests, style))
    rows = []
    for panel, part in means.groupby("panel", sort=False):
        rows += [Row(panel, kind="panel")] if panel else []
        sizes, tested = part.groupby(["by", "group"])["count"].max(), tests[tests.panel == panel]
        counts = {(*key, "mean"): [numbers.show_count(size)] for key, size in sizes.items()}
        rows += stacked(style.label("Observations"), [counts.get(key, [""]) for key in columns])
        groupings = list(filter(None, part.by.unique()))
        for name in dict.fromkeys([*part.variable, *tested.variable]):
            if [name.partition(": ")[0]] == groupings and part.variable.nunique() > 1:
                continue  # the row of observations says as much
            cells = dict(
                _cells(part[part.variable == name], tested[tested.variable == name], style)
            )
            label = style.label(name)
            if name.startswith(MISSING) and name not in style.given:
                label = MISSING + style.label(name.removeprefix(MISSING))
            lines = stacked(label, [cells.get(key, [""]) for key in columns])
            rows += [line for line in lines if line.label or any(line.cells)]
    title = style.title or "Means and Standard Deviations"
    return Layout(title, "", tuple(columns.values()), tuple(rows))


def _columns(
    means: pd.DataFrame, tests: pd.DataFrame, style: Style
) -> Iterator[tuple[Any, Column]]:
    """Each under its key: the grouping variable, the group, and what it shows."""
    for by, own in means.groupby("by", sort=False):
        title, compared = (
            style.label(by),
            tests[(tests.by == by) & (tests.group != EVERY)].group.unique(),
        )

        def named(group: str, by: str = by) -> str:
            return style.given.get(f"{by} = {group}", style.name(group))

        yield from (
            ((by, group, "mean"), Column(named(group), title)) for group in own.group.unique()
        )
        for what, heading in (("difference", DIFFERENCE), ("standardised", "Std. diff.")):
            for group in compared:
                headings = (heading, named(group)) if len(compared) > 1 else (title, heading)
                yield (by, group, what), Column.under(*headings)
        if len(compared):
            yield (by, EVERY, "p_value"), Column("p", "" if len(compared) > 1 else title)


def _cells(
    means: pd.DataFrame, tests: pd.DataFrame, style: Style
) -> Iterator[tuple[Any, list[str]]]:
    places = numbers.decimals(means.std_dev.to_numpy()[:1], means["mean"].to_numpy())
    places = style.places([2 if places == 1 else places])[0]

    def shown(value: float, places: int, before: str = "", after: str = "") -> str:
        return numbers.show(value, places).between(before, after) if np.isfinite(value) else ""

    for row in means.itertuples():
        yield (
            (row.by, row.group, "mean"),
            [shown(row.mean, places), shown(row.std_dev, places, "[", "]")],
        )
    for row in tests.itertuples():
        if row.group == EVERY:
            yield (row.by, EVERY, "p_value"), [numbers.show_p_value(row.p_value)]
        else:
            yield (
                (row.by, row.group, "difference"),
                [shown(row.difference, places), shown(row.statistic, 2, "(", ")")],
            )
            yield (row.by, row.group, "standardised"), [shown(row.standardised, 2)]
