"""The rows behind a fit: each one's score and weight, and what each type of them is like."""

from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.design import variables
from ivqte.design.data import Design
from ivqte.design.origin import Origin
from ivqte.design.recognition import variables as variables_of
from ivqte.diagnostics.arms import described, with_score
from ivqte.errors import IvqteError, listing
from ivqte.files.intake import as_frame
from ivqte.files.labels import variable_labels
from ivqte.first_step.scores import compliers
from ivqte.formula import lags
from ivqte.numerics.arrays import Floats
from ivqte.record.record import Record
from ivqte.report.cells import Entry, stacked, suited
from ivqte.report.layout import Column, Layout
from ivqte.report.style import Style
from ivqte.report.table import Description

_SHARE = "Share"


def _origin(design: Design, caller: str) -> Origin:
    if design.origin is None:
        raise IvqteError(
            f"This result was stored without its index, which {caller} needs. Fit it again."
        )
    return design.origin


def augment(record: Record) -> pd.DataFrame:
    rows = record.rows_for("augment()")
    design, origin = rows.design, _origin(rows.design, "augment()").pared()
    if rows.outcomes is not None:
        weights = rows.outcomes.weights
        weights = weights / np.bincount(arms := design.treatment.astype(int), weights)[arms]
    else:
        weights = (
            (rows.response and rows.response.compliers) or design
        ).weights * design.observations
    places = np.arange(design.size) if origin.places is None else origin.places
    score = np.full(len(origin.labels), np.nan)
    score[places] = rows.score.values if rows.score else np.nan
    return pd.DataFrame(
        {"score": score, "weight": np.bincount(places, weights)}, origin.labels.copy()
    )


def _columns(
    design: Design, named: Any, data: Any, log: Log
) -> tuple[dict[str, Floats], dict[str, str]]:
    """The variables in the fit's rows, and their labels."""
    own = described(design).covariates
    known = dict(zip(own.names, own.values.T, strict=True))
    if data is None:
        wanted = (
            list(known)
            if named is None
            else [each.text for each in variables.named(named, pd.DataFrame(columns=list(known)))]
        )
        if lacking := [name for name in wanted if name not in known]:
            raise IvqteError(
                f"{listing(lacking)} is no covariate of the fit. To describe other columns, pass data= too."
            )
        return {name: known[name] for name in wanted}, {}
    frame, index = as_frame(data, log), _origin(design, "data=").index
    places = frame.index.get_indexer(index) if frame.index.is_unique else None
    if frame.index.equals(_origin(design, "data=").labels):
        places = np.arange(design.size) if design.origin.places is None else design.origin.places  # type: ignore[union-attr]
    if places is None or places.min() < 0:
        raise IvqteError(
            "data= lacks rows of the fit, or its index repeats. Pass the table that was fitted."
        )
    for name, values in variables_of(design).items():
        if (
            name in frame
            and frame[name].dtype.kind in "fiub"
            and not np.allclose(frame[name].iloc[places].astype(float), values)
        ):
            raise IvqteError(
                f"{name!r} differs between data= and the fit, so their rows are not the same. "
                "Pass the table that was fitted."
            )
    asked = variables.named(named, frame)
    columns, state = lags.resolve(asked, frame, {})
    found = {
        n: v[places]
        for each in asked
        for n, v in variables.as_numbers(each, columns, state).items()
    }
    return found or known, variable_labels(frame, columns)


def types(record: Record, named: Any, data: Any, style: Style, log: Log) -> Description:
    rows = record.rows_for("compliers()")
    if rows.design.instruments is None:
        raise IvqteError("Without an instrument everyone complies. Use describe().")
    design, score = with_score(rows.design, rows.score)
    columns, titles = _columns(design, named, data, log)
    sums, records = compliers.by_type(design, score), []
    for kind, total in sums.items():
        if not total.weights.any():
            records.append((_SHARE, kind, 0.0, np.nan))
            continue
        error = design.variance.errors(total.influence(np.ones((design.size, 1))))[0]
        records.append((_SHARE, kind, total.weights.sum(), np.nan if kind == "Everyone" else error))
        for name, values in columns.items():
            present = ~np.isnan(values)
            centred = np.where(present, values - np.nanmean(values), 0.0)
            mean = total.weights @ centred / (mass := total.weights @ present)
            influence = total.influence(((centred - mean) * present / mass)[:, None])
            records.append(
                (name, kind, mean + np.nanmean(values), design.variance.errors(influence)[0])
            )
    tidy = pd.DataFrame(records, columns=["variable", "group", "mean", "std_error"])
    if gaps := [
        f"{name}: {count:,}" for name, v in columns.items() if (count := np.isnan(v).sum())
    ]:
        log.note(
            "dropped_rows", f"Missing values are left out of their own row ({listing(gaps, 20)})."
        )

    def layout(own: Style) -> Layout:
        body, roles = [], design.roles
        for name, part in tidy.groupby("variable", sort=False):
            found = {
                r.group: Entry(r.mean, r.std_error, np.nan, None, name == _SHARE)
                for r in part.itertuples()
            }
            entries = [found.get(kind) for kind in sums]
            body += stacked(
                own.label(name), entries, own.places(suited(entries, [""] * len(sums), 2)), own
            )
        note = (
            f"Means among {design.observations:,} observations, with standard errors in parentheses. "
            f"Compliers take {own.label(roles.treatment.text)} if and only if "
            f"{own.label(design.assignment_name)} is 1. Always-takers take it either way, and "
            "never-takers neither way."
        )
        headings = tuple(Column(own.label(kind)) for kind in sums)
        return own.noted(
            Layout(own.title or "Compliers and Others", "", headings, tuple(body)),
            [note],
            log.findings,
        )

    return Description(
        *style.with_titles(record.sample.titles | titles).both(layout), _numbers=tidy
    )
