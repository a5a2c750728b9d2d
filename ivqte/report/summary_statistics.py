"""The layout of `describe`: a row of means for each variable, and a column for each group."""

import numpy as np
import pandas as pd

from ivqte.report import numbers
from ivqte.report.layout import Column, Layout, Row
from ivqte.report.style import Style

DIFFERENCE = "Diff."  # the group whose mean is the difference between two others


def layout(tidy: pd.DataFrame, style: Style) -> Layout:
    keys = list(dict.fromkeys(zip(tidy.by, tidy.group, strict=True)))
    headings = [
        Column(style.given.get(f"{by} = {group}", style.name(group)), style.label(by))
        for by, group in keys
    ]
    rows = []
    for panel, part in tidy.groupby("panel", sort=False):
        rows += [Row(panel, kind="panel")] if panel else []
        sizes = part.groupby(["by", "group"])["count"].max()
        counts = (
            numbers.show_count(sizes[key]) if key in sizes and key[1] != DIFFERENCE else ""
            for key in keys
        )
        rows.append(Row(style.label("Observations"), tuple(counts)))
        for name, cells in part.groupby("variable", sort=False):
            in_order = cells.set_index(["by", "group"]).reindex(keys)
            rows += _variable_rows(style.label(name), in_order, style)
    return Layout(style.title or "Means and Standard Deviations", "", tuple(headings), tuple(rows))


def _variable_rows(label: str, cells: pd.DataFrame, style: Style) -> list[Row]:
    places = numbers.decimals(cells.std_dev.to_numpy()[:1], cells["mean"].to_numpy())
    places = style.places([2 if places == 1 else places])[0]
    means = ("" if np.isnan(mean) else numbers.show(mean, places) for mean in cells["mean"])
    under = (_beneath(row.std_dev, row.statistic, places) for row in cells.itertuples())
    return [Row(label, tuple(means)), Row("", tuple(under), "under")]


def _beneath(std_dev: float, statistic: float, places: int) -> str:
    if np.isfinite(std_dev):
        return numbers.show(std_dev, places).between("[", "]")
    return numbers.show(statistic, 2).between("(", ")") if np.isfinite(statistic) else ""
