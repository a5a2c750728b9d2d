"""The table of a permutation test."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ivqte.base.findings import Finding
from ivqte.report import numbers
from ivqte.report.cells import Entry, stacked, texts
from ivqte.report.layout import Column, Layout
from ivqte.report.style import Style
from ivqte.report.table import Table


def table(
    rows: pd.DataFrame,
    curves: pd.DataFrame,
    outcome: str,
    note: str,
    findings: Sequence[Finding],
    style: Style,
) -> Table:
    quantiles, estimates = rows["quantile"].dropna().unique(), rows.estimate.to_numpy()
    columns = [
        Column(text, "Quantile")
        for text in (numbers.quantile_labels(quantiles) if len(quantiles) else ())
    ]
    has_curve = len(quantiles) > 1
    columns = [*(columns or [Column("Mean")]), *[Column("Whole curve")] * has_curve]
    places = 0 if np.allclose(estimates, estimates.round()) else numbers.decimals(estimates)

    def layout(style: Style) -> Layout:
        body = []
        for term, own in rows.groupby("term", sort=False):
            entries = [Entry(row.estimate, np.nan, row.p_value) for row in own.itertuples()]
            curve = ["", numbers.show_p_value(curves.p_value[term]).between("[", "]")]
            cells = texts(entries, [places] * len(entries), style)
            body += stacked(style.label(term), [*cells, *[curve] * has_curve])
        subtitle = f"Dependent variable: {style.label(outcome)}"
        whole = Layout(style.title or "Permutation Test", subtitle, tuple(columns), tuple(body))
        return style.noted(whole, [style.prose(note)], findings)

    return Table(*style.both(layout))
