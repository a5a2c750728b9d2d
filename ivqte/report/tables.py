"""From one fit or several to a journal's table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ivqte.base.findings import Finding
from ivqte.derived import baselines
from ivqte.errors import IvqteError, listing
from ivqte.formula.roles import CONSTANT
from ivqte.report import adjusted, arrangement, extra_rows, headings, notes, panels, usual_rows
from ivqte.report.arrangement import Panel
from ivqte.report.extra_rows import Extra
from ivqte.report.fitted import Model
from ivqte.report.headings import Heading, Headings
from ivqte.report.layout import MOST_COLUMNS, Column, Layout, Row
from ivqte.report.style import Style
from ivqte.report.table import Table

_Models: TypeAlias = Mapping[str, Sequence[Model]]  # by panel
_MANY_QUANTILES = 20  # beyond this a summary keeps to the treatment's rows
_ARRANGED = {
    "terms": arrangement.terms_down,
    "quantiles": arrangement.quantiles_down,
    "fits": arrangement.fits_down,
}


def of_one(fit: Any, style: Style) -> Table:
    record, model = fit._record, Model.of(panels.Member("", fit), _asked(style))
    style = replace(style.with_titles(record.sample.titles), title=style.title or record.title)
    terms: Sequence[str] = record.terms
    if style.rows is None and len(model.entries) > _MANY_QUANTILES and record.link:
        terms, remedy = model.treatments, "Name them in rows=, or see tidy()."
        remark = Finding("method", "The other coefficients are not shown.", remedy)
        model = replace(model, remarks=(*model.remarks, remark))
    heading = Heading((), ("Estimate",) if record.quantiles is None else ())
    named = Headings({"": [heading]}, {"": {}}, name_outcomes=False)
    return _table({"": [model]}, [*terms, *(style.extra or ())], style, named)


def of_several(given: Any, style: Style) -> Table:
    regroups = not style.goes_by_place
    members = panels.of_argument(
        given, regroups=regroups, crosses=regroups and style.down != "fits"
    )
    by_panel = {name: [Model.of(each, _asked(style)) for each in members[name]] for name in members}
    models = [model for own in by_panel.values() for model in own]
    records = [model.record for model in models if model.record]
    for record in records:
        style = style.with_titles(record.sample.titles)
    is_wide = len(models) > 1 and max(len(model.entries) for model in models) > MOST_COLUMNS
    if style.down is None and is_wide:
        style = replace(style, down="quantiles")
    shown = (m.treatments if style.down == "fits" else m.terms for m in models)
    # The constant comes last, with parameters that are no coefficients, which stand in brackets.
    terms = sorted(
        (term for own in shown for term in own),
        key=lambda term: term == CONSTANT or term.startswith("("),
    )
    default = [*terms, *(style.extra or ()), *[usual_rows.OBSERVATIONS] * bool(records)]
    return _table(by_panel, default, style, None)


def _asked(style: Style) -> set[str]:
    """The rows that were named, and that the user does not supply."""
    return set(np.ravel(style.rows or []).tolist()) - set(style.extra or ())


def _table(
    by_panel: _Models, default: Sequence[str], style: Style, named: Headings | None
) -> Table:
    """A summary gives its own headings."""
    models = [model for own in by_panel.values() for model in own]
    terms = list(dict.fromkeys(term for model in models for term in model.terms))
    _require_baselines(models, _asked(style) - set(terms))
    chosen = style.chosen(
        list(dict.fromkeys(default)), [*terms, *usual_rows.NAMES, *adjusted.LABELS]
    )
    supplied = {
        (panel, name): extra_rows.of_user(name, panel, own, style)
        for panel, own in by_panel.items()
        for name in style.extra or ()
    }
    shown = [term for term in chosen if term in terms and term not in (style.extra or ())]
    named_rows = _asked(style) - set(terms)
    if asked := [name for name in adjusted.LABELS if name in (*named_rows, style.beneath)]:
        by_panel = adjusted.with_family(by_panel, shown, asked)
    entries = (row.get(term) for m in models for row in m.entries.values() for term in shown)
    if style.beneath is None and any(entry and entry.is_tied for entry in entries):
        style = replace(style, beneath="interval")

    def layout(style: Style) -> Layout:
        own = named or headings.of(by_panel, style)
        lines = _lines(by_panel, chosen, shown, supplied, style)
        body = _layout(by_panel, own, lines, style)
        return notes.under(body, by_panel, own, shown, style, is_summary=bool(named))

    return Table(*style.both(layout))


def _require_baselines(models: Sequence[Model], missing: set[str]) -> None:
    record = next((model.record for model in models if model.record), None)
    if record and (row := min(missing & baselines.LABELS.keys(), default=None)):
        raise IvqteError(
            f"The fit has no row {row!r}, because {baselines.lacking(record, row)}. Leave the row "
            "out, or give its values in extra=."
        )


def _lines(
    by_panel: _Models,
    chosen: Sequence[str],
    terms: Sequence[str],
    supplied: Mapping[tuple[str, str], Extra],
    style: Style,
) -> dict[str, list[str | Extra]]:
    """By panel. The user's own row of a name comes first, then a term's, and then the usual one."""
    models = [model for own in by_panel.values() for model in own]
    lines: dict[str, list[str | Extra]] = {panel: [] for panel in by_panel}
    for name in chosen:
        if name in terms or name in (style.extra or ()):
            for panel, own in lines.items():
                own.append(supplied.get((panel, name), name))
            continue
        if name in adjusted.LABELS:
            for panel, own in lines.items():
                own += adjusted.lines(name, by_panel[panel], terms, style)
            continue
        for label, values in usual_rows.lines(name, models, style).items():
            usual_rows.require_some(name, values)
            left: Iterator[Any] = iter(values)
            for panel, own in lines.items():
                own.append(Extra(label, [[next(left)] for _ in by_panel[panel]]))
    return lines


def _layout(
    by_panel: _Models, named: Headings, lines: Mapping[str, Sequence[str | Extra]], style: Style
) -> Layout:
    arranged, rows = _ARRANGED[style.down or "terms"], list[Row]()
    headers: set[tuple[Column, ...]] = set()
    for name, models in by_panel.items():
        tiers = named.as_rows[name].items()
        first = [Extra(style.name(tier), [[text] for text in texts]) for tier, texts in tiers]
        columns, body = arranged(Panel(models, named.by_panel[name], [*first, *lines[name]]), style)
        headers.add(tuple(columns))
        if name:
            body = [Row(style.name(name), kind="panel"), *(replace(r, ruled=False) for r in body)]
        rows += body
    if len(headers) > 1:
        raise IvqteError(
            "The panels have different columns. Give each the same names and quantiles, or make "
            "separate tables."
        )
    outcomes = (model.outcome for models in by_panel.values() for model in models)
    labels = dict.fromkeys(map(style.label, filter(None, outcomes)))
    subtitle = f"Dependent variable{'s' * (len(labels) > 1)}: {listing(labels, len(labels))}"
    is_needed = len(labels) == 1 or (labels and not named.name_outcomes)
    return Layout(style.title or "", subtitle if is_needed else "", headers.pop(), tuple(rows))
