"""From one fit or several to a journal's table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Finding, Log
from ivqte.derived import baselines
from ivqte.errors import IvqteError, listing
from ivqte.formula.roles import CONSTANT
from ivqte.record.record import COMPARISON, Record
from ivqte.report import arrangement, notes
from ivqte.report.arrangement import OBSERVATIONS, Model
from ivqte.report.cells import entries_of
from ivqte.report.layout import MOST_COLUMNS, Column, Layout, Row
from ivqte.report.style import Style
from ivqte.report.table import Table

_MANY_QUANTILES = 20  # beyond this a summary keeps to the treatment's rows
_ARRANGED = {
    "terms": arrangement.terms_down,
    "quantiles": arrangement.quantiles_down,
    "fits": arrangement.fits_down,
}


def _model(name: str, source: Any, style: Style) -> Model:
    if not isinstance(record := getattr(source, "_record", None), Record):
        if not (
            isinstance(source, pd.DataFrame)
            and {"term", "quantile", "estimate", "std_error"} <= set(source)
        ):
            raise IvqteError(
                f"table() takes results, or frames from margins(), not a {type(source).__name__}. "
                "Pass several fits as separate arguments, in one list or in one dict."
            )
        return Model(name, source, None, entries_of(source))
    tied = np.isin(record.by_term, record.ties.positions if record.ties else [])
    entries = entries_of(record.tidy(), tied.tolist())
    asked = {*np.ravel(style.rows or [])} - {*record.terms, *(style.extra or ())}
    if not (asked := asked & baselines.LABELS.keys()):
        return Model(name, source, record, entries)
    own_log = Log()
    if why := baselines.lacking(record):
        if record.method != COMPARISON:
            own_log.note(
                "undefined", f"The fit has no outcome without and with treatment, because {why}."
            )
    else:
        with np.errstate(all="ignore"):
            rows = baselines.tidy(
                record, record.inference.level, own_log if "percent" in asked else Log()
            )
        rows.loc[rows.term != "percent", "p_value"] = np.nan  # a level gets no stars
        for tau, own in entries_of(rows[rows.term.isin(asked)]).items():
            entries[tau] |= own
    return Model(name, source, record, entries, tuple(own_log.findings))


def _require_baselines(models: Sequence[Model], style: Style) -> None:
    had = {*(style.extra or ()), *(term for model in models for term in model.terms)}
    missing = ({*np.ravel(style.rows or [])} & baselines.LABELS.keys()) - had
    for record in filter(None, (model.record for model in models)) if missing else ():
        raise IvqteError(
            f"The fit has no row {str(min(missing))!r}, because {baselines.lacking(record)}. Use a "
            'whole fit by method="weighting", or leave the row out.'
        )


def _layout(
    panels: Mapping[str, Sequence[Model]],
    chosen: Sequence[str],
    extras: Mapping[str, arrangement.Extras],
    style: Style,
) -> Layout:
    bodies = [
        _ARRANGED[style.down or "terms"](own, chosen, extras[name], style)
        for name, own in panels.items()
    ]
    if any(columns != bodies[0][0] for columns, _ in bodies):
        raise IvqteError(
            "The panels have different columns. Give each the same names and quantiles, or make "
            "separate tables."
        )
    rows = []
    for name, (_, body) in zip(panels, bodies, strict=True):
        alone = sum(row.kind == "heading" for row in body) == 1 and body[0].kind == "heading"
        rows += [Row(style.name(name), kind="panel")] * bool(name) + body[alone:]
    outcomes = list(
        dict.fromkeys(style.label(m.outcome) for own in panels.values() for m in own if m.outcome)
    )
    subtitle = f"Dependent variable{'s' * (len(outcomes) > 1)}: {listing(outcomes)}" * bool(
        outcomes
    )
    return Layout(style.title or "", subtitle, tuple(bodies[0][0]), tuple(rows))


def of_one(fit: Any, style: Style) -> Table:
    record, log = fit._record, Log()
    style = replace(style.with_titles(record.sample.titles), title=style.title or record.title)
    model = _model(
        "Estimate"
        if record.quantiles is None or style.down in ("quantiles", "fits")
        else "Quantile",
        fit,
        style,
    )
    _require_baselines([model], style)
    terms = list(record.terms)
    if style.rows is None and len(model.entries) > _MANY_QUANTILES and record.link:
        terms = terms[: 1 + len(record.sample.interactions)]
        log.add(
            Finding(
                "method",
                "The other coefficients are not shown.",
                "Name them in rows=, or see tidy().",
            )
        )
    chosen = style.chosen([*terms, *(style.extra or ())], [*model.terms, OBSERVATIONS])
    extras = {"": arrangement.extras_of("", [model], style)}

    def layout(own: Style) -> Layout:
        found = _layout({"": [model]}, chosen, extras, own)
        if style.down in (None, "terms"):  # these headings are ours, and no variable's
            group = "Quantile" * (record.quantiles is not None)
            found = replace(
                found, columns=tuple(Column(each.label, group) for each in found.columns)
            )
        return notes.of_one(found, model, [*model.remarks, *log.findings], own)

    return Table(*style.both(layout))


def of_several(fits: Mapping[str, Mapping[str, Any]], style: Style) -> Table:
    panels = {panel: [_model(*each, style) for each in own.items()] for panel, own in fits.items()}
    models = [model for own in panels.values() for model in own]
    _require_baselines(models, style)
    for record in filter(None, (model.record for model in models)):
        style = style.with_titles(record.sample.titles)
    if (
        style.down is None
        and len(models) > 1
        and max(len(m.entries) for m in models) > MOST_COLUMNS
    ):
        style = replace(style, down="quantiles")
    every = list(dict.fromkeys(term for model in models for term in model.terms))
    terms = sorted(every, key=lambda term: term == CONSTANT or term.startswith("("))
    terms = list(dict.fromkeys(m.terms[0] for m in models)) if style.down == "fits" else terms
    counts = [OBSERVATIONS] * any(model.record for model in models)
    chosen = style.chosen(list(dict.fromkeys([*terms, *(style.extra or ()), *counts])), every)
    extras = {name: arrangement.extras_of(name, own, style) for name, own in panels.items()}
    return Table(
        *style.both(lambda own: notes.of_several(_layout(panels, chosen, extras, own), panels, own))
    )
