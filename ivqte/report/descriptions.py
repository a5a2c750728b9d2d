"""The tables that describe a fit's sample: its diagnostics, and its compliance types."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ivqte.base.findings import Finding
from ivqte.derived.complier_profile import Profile
from ivqte.derived.diagnosis import Diagnosis
from ivqte.report import numbers
from ivqte.report.cells import Entry, stacked, suited_decimals, texts
from ivqte.report.layout import Column, Layout, Row
from ivqte.report.style import Style
from ivqte.report.table import Description, Table

_BALANCE = "Differences in means between the arms, in standard deviations."


def of_diagnostics(diagnosis: Diagnosis) -> Iterator[Table]:
    first_stage = None
    # Without shares, the first stage only repeats the first row of the instruments' strength.
    if diagnosis.first_stage is not None and diagnosis.shares is not None:
        first_stage = diagnosis.first_stage.to_frame().T
    for title, frame, note in (
        ("First Stage", first_stage, ""),
        ("Strength of the Instruments", diagnosis.strength, ""),
        ("Shares of the Population", diagnosis.shares, ""),
        ("Means of the Covariates", diagnosis.complier_means, ""),
        ("Overlap of the Score", diagnosis.overlap, diagnosis._note),
        ("Balance", diagnosis.balance, _BALANCE),
        ("Effective Sample Size", diagnosis.effective_sample_size, ""),
    ):
        if frame is not None and len(frame):
            yield _of_frame(title, frame, note)


def _of_frame(title: str, frame: pd.DataFrame, note: str) -> Table:
    def cell(value: float, dtype: np.dtype[np.generic]) -> str:
        """Three significant figures, or for a number below one, three decimals."""
        places = numbers.decimals(np.array([value])) if abs(value) >= 1 else 3
        return numbers.show(value, 0 if dtype.kind == "i" else places)

    rows = tuple(
        Row(str(label), tuple(map(cell, values, frame.dtypes)))
        for label, values in zip(frame.index, frame.to_numpy(float), strict=True)
    )
    columns = tuple(Column(str(name).replace("_", " ")) for name in frame.columns)
    return Table(Layout(title, "", columns, rows, (f"Note: {note}",) if note else ()))


def of_compliers(profile: Profile, style: Style, findings: Sequence[Finding]) -> Description:
    design, groups = profile.design, list(profile.shares)

    def layout(style: Style) -> Layout:
        rows = []
        for name, by_type in [("Share", profile.shares), *profile.means.items()]:
            is_share = by_type is profile.shares
            entries = [
                Entry(*by_type[group], may_lack_error=is_share) if group in by_type else None
                for group in groups
            ]
            places = suited_decimals(entries, [""] * len(groups), style, figures=2)
            rows += stacked(style.label(name), texts(entries, places, style))
        note = (
            f"Means among {design.observations:,} observations, with standard errors in parentheses. "
            f"Compliers take {style.label(design.roles.treatment.text)} if and only if "
            f"{style.label(design.assignment_name)} is 1. Always-takers take it either way, and "
            "never-takers neither way."
        )
        columns = tuple(Column(style.label(group)) for group in groups)
        body = Layout(style.title or "Compliers and Others", "", columns, tuple(rows))
        return style.noted(body, [note], findings)

    return Description(*style.with_titles(profile.titles).both(layout), _numbers=profile.tidy())


def of_distributions(quantiles: pd.DataFrame, means: pd.Series) -> str:
    return f"Potential outcomes: quantiles and mean\n{pd.concat([quantiles, means.to_frame().T])}"
