"""From one fit or several to a journal's table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ivqte.base.findings import Finding, Log
from ivqte.derived import baselines
from ivqte.errors import IvqteError, listing
from ivqte.formula.roles import CONSTANT
from ivqte.record import frames
from ivqte.record.record import COMPARISON, Record
from ivqte.report import arrangement, notes
from ivqte.report.arrangement import OBSERVATIONS, Model
from ivqte.report.cells import entries_of
from ivqte.report.layout import MOST_COLUMNS, Column, Layout, Row
from ivqte.report.panels import Panels
from ivqte.report.style import Style
from ivqte.report.table import Table

_Extras: TypeAlias = Mapping[str, arrangement.Extras]  # by panel
_COLUMNS = {"term", "quantile", "estimate", "std_error"}
_MANY_QUANTILES = 20  # beyond this a summary keeps to the treatment's rows
_ARRANGED = {
    "terms": arrangement.terms_down,
    "quantiles": arrangement.quantiles_down,
    "fits": arrangement.fits_down,
}


def _model(name: str, source: Any, style: Style) -> Model:
    if not isinstance(record := getattr(source, "_record", None), Record):
        return Model(name, source, None, entries_of(_checked_frame(source)))
    tied = np.isin(record.by_term, record.ties.positions if record.ties else [])
    entries, log = entries_of(record.tidy(), set(np.flatnonzero(tied))), Log()
    asked = _baselines_asked(style) - set(record.terms)
    if asked and not (why := baselines.lacking(record)):
        with np.errstate(all="ignore"):
            rows = baselines.tidy(record, record.level(None), log if "percent" in asked else Log())
        rows.loc[rows.term != "percent", "p_value"] = np.nan  # a level gets no stars
        for tau, by_term in entries_of(rows[rows.term.isin(asked)]).items():
            entries[tau] |= by_term
    elif asked and record.method != COMPARISON:
        log.note("undefined", f"The fit has no outcome without and with treatment, because {why}.")
    return Model(name, source, record, entries, tuple(log.findings))


def _checked_frame(frame: Any) -> pd.DataFrame:
    """A frame of estimates. If it has no p-values, it gets the normal distribution's."""
    if not (isinstance(frame, pd.DataFrame) and set(frame) >= _COLUMNS):
        raise IvqteError(
            f"table() takes results, or frames from margins(), not a {type(frame).__name__}. "
            "Pass several fits as separate arguments, in one list or in one dict."
        )
    if "p_value" in frame:
        return frame
    ratios = frame.estimate / frame.std_error.where(frame.std_error > 0)
    return frame.assign(p_value=frames.p_values(ratios.to_numpy(float)))


def _baselines_asked(style: Style) -> set[str]:
    return (baselines.LABELS.keys() & set(np.ravel(style.rows or []))) - set(style.extra or ())


def _require_baselines(models: Sequence[Model], style: Style) -> None:
    missing = _baselines_asked(style) - {term for model in models for term in model.terms}
    if missing and (record := next((model.record for model in models if model.record), None)):
        raise IvqteError(
            f"The fit has no row {str(min(missing))!r}, because {baselines.lacking(record)}. Use a "
            'whole fit by method="weighting", or leave the row out.'
        )


def _layout(
    panels: Mapping[str, Sequence[Model]], chosen: Sequence[str], extras: _Extras, style: Style
) -> Layout:
    arranged = _ARRANGED[style.down or "terms"]
    bodies = {
        name: arranged(models, chosen, extras[name], style) for name, models in panels.items()
    }
    if len(headings := {tuple(columns) for columns, _ in bodies.values()}) > 1:
        raise IvqteError(
            "The panels have different columns. Give each the same names and quantiles, or make "
            "separate tables."
        )
    rows = []
    for name, (_, body) in bodies.items():
        if name:
            rows.append(Row(style.name(name), kind="panel"))
        # A heading that stands over the whole panel tells nothing apart.
        is_idle = [j for j, row in enumerate(body) if row.kind == "heading"] == [0]
        rows += body[1:] if is_idle else body
    outcomes = (model.outcome for models in panels.values() for model in models)
    labels = dict.fromkeys(map(style.label, filter(None, outcomes)))
    subtitle = f"Dependent variable{'s' * (len(labels) > 1)}: {listing(labels)}" if labels else ""
    return Layout(style.title or "", subtitle, headings.pop(), tuple(rows))


def of_one(fit: Any, style: Style) -> Table:
    record, terms_down = fit._record, style.down in (None, "terms")
    style = replace(style.with_titles(record.sample.titles), title=style.title or record.title)
    group = "" if record.quantiles is None else "Quantile"
    model = _model(group if group and terms_down else "Estimate", fit, style)
    _require_baselines([model], style)
    terms, remarks = record.terms, list(model.remarks)
    if style.rows is None and len(model.entries) > _MANY_QUANTILES and record.link:
        terms = terms[: 1 + len(record.sample.interactions)]
        remedy = "Name them in rows=, or see tidy()."
        remarks.append(Finding("method", "The other coefficients are not shown.", remedy))
    chosen = style.chosen([*terms, *(style.extra or ())], [*model.terms, OBSERVATIONS])
    extras = {"": arrangement.extras_of("", [model], style)}

    def layout(style: Style) -> Layout:
        body = _layout({"": [model]}, chosen, extras, style)
        if terms_down:  # these headings are ours, and no variable's
            body = replace(body, columns=tuple(Column(c.label, group) for c in body.columns))
        return notes.of_one(body, model, remarks, style)

    return Table(*style.both(layout))


def of_several(fits: Panels, style: Style) -> Table:
    panels = {panel: [_model(*named, style) for named in fits[panel].items()] for panel in fits}
    models = [model for members in panels.values() for model in members]
    _require_baselines(models, style)
    records = [model.record for model in models if model.record]
    for record in records:
        style = style.with_titles(record.sample.titles)
    is_wide = len(models) > 1 and max(len(model.entries) for model in models) > MOST_COLUMNS
    if style.down is None and is_wide:
        style = replace(style, down="quantiles")
    every = list(dict.fromkeys(term for model in models for term in model.terms))
    # The constant comes last, with parameters that are no coefficients, which stand in brackets.
    terms = sorted(every, key=lambda term: term == CONSTANT or term.startswith("("))
    if style.down == "fits":
        terms = [model.terms[0] for model in models]
    default = [*terms, *(style.extra or ()), *([OBSERVATIONS] if records else [])]
    chosen = style.chosen(list(dict.fromkeys(default)), every)
    extras = {name: arrangement.extras_of(name, members, style) for name, members in panels.items()}

    def layout(style: Style) -> Layout:
        return notes.of_several(_layout(panels, chosen, extras, style), panels, style)

    return Table(*style.both(layout))
