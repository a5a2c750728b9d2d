"""Several fits side by side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ivqte.base.findings import Finding
from ivqte.errors import IvqteError, counted, listing
from ivqte.report import numbers
from ivqte.report.layout import Column, Layout, Row
from ivqte.report.table import Table
from ivqte.results import summary
from ivqte.results.result import Result
from ivqte.results.summary import Cells, Style

Extra = Callable[[Any], Any] | Sequence[Any] | Mapping[str, Sequence[Any]]
_OBSERVATIONS = "Observations"


@dataclass(frozen=True)
class _Entry:
    """One fit, or one frame of margins, and the columns it fills."""

    name: str
    source: Result | pd.DataFrame
    columns: list[Cells]


def table(
    *fits: Any,
    rows: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    extra: Mapping[str, Extra] | None = None,
    title: str | None = None,
    notes: str | None = None,
    digits: int | Sequence[int] | None = None,
    stars: bool | Sequence[float] = False,
) -> Table:
    """Put fits side by side: a column for a mean, and one for each quantile.

    Parameters
    ----------
    fits
        Results, or frames from `margins()`. A list numbers them and a dict names them. A dict
        of such lists or dicts makes a panel of each.
    rows
        The terms and extra rows to show, in order. The default is all, and "Observations".
    labels
        What to print for a term or a variable.
    extra
        Further rows by label: a value for each column, a dict of those by panel, or a function
        that takes a fit and gives a value for each of its columns.
    title, notes
        The heading, and text to add to the note.
    digits, stars
        Decimals, for all columns or for each, in place of those that suit each row; stars for
        significance, or a list of the p-values at which to give them.

    Examples
    --------
    >>> data = datasets.load("k401k")
    >>> formula = "nettfa ~ p401k | e401k + inc + age"
    >>> fits = {"2SLS": ivate(formula, data, "2sls"), "QTE": ivqte(formula, data, "kappa", 0.5)}
    >>> "Participates" in str(table(fits, rows=["p401k"], labels={"p401k": "Participates"}))
    True
    """
    style, extra = Style(rows, labels, title, digits, stars), extra or {}
    panels = _panels(fits[0] if len(fits) == 1 else fits)
    headings = [[c.heading for e in entries for c in e.columns] for entries in panels.values()]
    if any(other != headings[0] for other in headings):
        raise IvqteError(
            "The panels have different columns. Give each the same names and quantiles, or make "
            "separate tables."
        )
    entries = [entry for panel in panels.values() for entry in panel]
    records = [e.source._record for e in entries if isinstance(e.source, Result)]
    for record in records:
        style = style.with_titles(record.sample.titles)
    terms = dict.fromkeys(term for entry in entries for term in entry.columns[0].entries)
    last = sorted(terms, key=lambda term: term == "Intercept" or term.startswith("("))
    chosen = style.chosen([*last, *extra, *([_OBSERVATIONS] if records else [])])
    body = []
    for name, panel in panels.items():
        body += [Row(name, kind="panel")] if name else []
        body += [row for label in chosen for row in _rows(label, name, panel, extra, style)]
    outcomes = list(dict.fromkeys(style.label(r.sample.roles.outcome.text) for r in records))
    subtitle = (
        f"Dependent variable{'s' * (len(outcomes) > 1)}: {listing(outcomes)}" if outcomes else ""
    )
    layout = Layout(title or "", subtitle, tuple(headings[0]), tuple(body))
    return Table(_with_notes(layout, panels, style, notes))


def _panels(fits: Any) -> dict[str, list[_Entry]]:
    nested = isinstance(fits, Mapping) and any(
        isinstance(f, Mapping | list | tuple) for f in fits.values()
    )
    return {str(name): _entries(panel) for name, panel in (fits if nested else {"": fits}).items()}


def _entries(fits: Any) -> list[_Entry]:
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, list | tuple) else [fits]
        fits = {f"({place})": fit for place, fit in enumerate(listed, 1)}
    if not fits:
        raise IvqteError("table() got no fits. Pass results of ivqte() or ivate().")
    return [_Entry(str(name), fit, _columns(fit, str(name))) for name, fit in fits.items()]


def _columns(fit: Any, name: str) -> list[Cells]:
    rows = fit.tidy() if isinstance(fit, Result) else fit
    if not (
        isinstance(rows, pd.DataFrame)
        and {"term", "quantile", "estimate", "std_error"} <= set(rows)
    ):
        raise IvqteError(
            f"table() takes results, or frames from margins(), not a {type(fit).__name__}. Pass "
            "several fits as separate arguments, in one list or in one dict."
        )
    groups = [group for _, group in rows.groupby("quantile", dropna=False)]
    taus = np.array([group["quantile"].iloc[0] for group in groups])
    if isinstance(fit, Result):
        entries = summary.entries_of(fit._record)
    else:
        entries = [{row.term: _entry(row) for row in group.itertuples()} for group in groups]
    texts = iter(numbers.quantile_labels(taus[~np.isnan(taus)]) if np.isfinite(taus).any() else [])
    return [
        Cells(Column(name) if np.isnan(tau) else Column(next(texts), name), own)
        for tau, own in zip(taus, entries, strict=True)
    ]


def _entry(row: Any) -> summary.Entry:
    normal = 2 * ndtr(-abs(row.estimate) / row.std_error) if row.std_error > 0 else 1.0
    return summary.Entry(row.estimate, row.std_error, getattr(row, "p_value", normal), None)


def _rows(
    label: str, panel: str, entries: list[_Entry], extra: Mapping[str, Extra], style: Style
) -> list[Row]:
    columns = [column for entry in entries for column in entry.columns]
    if label in extra:
        given = extra[label]
        if callable(given):
            values = [
                v for entry in entries for v in _spread(given(entry.source), len(entry.columns))
            ]
        else:
            values = list(
                given.get(panel, [None] * len(columns)) if isinstance(given, Mapping) else given
            )
        if len(values) != len(columns):
            raise IvqteError(
                f"The extra row {label!r} has {counted(len(values), 'value')} for "
                f"{counted(len(columns), 'column')}. Give one for each; None leaves a blank."
            )
        return [Row(style.label(label), _formatted(values, style))]
    if any(label in column.entries for column in columns):
        return summary.estimate_rows(label, columns, style)
    if label == _OBSERVATIONS:
        sizes = [
            e.source.nobs if isinstance(e.source, Result) else None
            for e in entries
            for _ in e.columns
        ]
        return [Row(style.label(label), _formatted(sizes, Style()))]
    return []


def _spread(value: Any, count: int) -> list[Any]:
    return np.ravel(np.array(value, dtype=object)).tolist() if np.ndim(value) else [value] * count


def _formatted(values: list[Any], style: Style) -> tuple[str, ...]:
    figures = np.array([v for v in values if not (v is None or isinstance(v, str))], dtype=float)
    decimals = style.places(numbers.decimals(figures), len(values))
    whole = np.all(figures % 1 == 0)
    return tuple(
        "" if v is None else v if isinstance(v, str) else numbers.show(v, 0 if whole else places)
        for v, places in zip(values, decimals, strict=True)
    )


def _sentences(entry: _Entry, style: Style) -> tuple[list[str], list[Finding]]:
    """What an entry adds to the note, and its warnings."""
    if not isinstance(entry.source, Result):
        return ["Standard errors in parentheses."], []
    record = entry.source._record
    subject = record.subject
    if instruments := record.sample.instruments:
        subject += f" (instrument: {listing(map(style.label, instruments))})"
    doubts = [finding for finding in record.findings if finding.warns]
    effects = summary.effects_sentence(record, style).strip()
    sentences = [f"{subject}.", effects, summary.errors_sentence(record, in_full=False)]
    return list(filter(None, sentences)), doubts


def _with_notes(
    layout: Layout, panels: dict[str, list[_Entry]], style: Style, own: str | None
) -> Layout:
    """Each sentence once, with the columns it is about when it is not about all."""
    about: dict[Any, list[tuple[str, str]]] = {}
    doubts: dict[Any, list[tuple[str, str]]] = {}
    everywhere = [(panel, entry.name) for panel, entries in panels.items() for entry in entries]
    for panel, entries in panels.items():
        for entry in entries:
            sentences, own_doubts = _sentences(entry, style)
            for texts, found in ((sentences, about), (own_doubts, doubts)):
                for text in texts:
                    found.setdefault(text, []).append((panel, entry.name))

    def named(places: list[tuple[str, str]]) -> str:
        for side in (1, 0):  # whole columns, or whole panels
            names = dict.fromkeys(place[side] for place in places)
            if all(names) and places == [place for place in everywhere if place[side] in names]:
                return listing(names)
        return listing(" ".join(place) for place in places)

    parts = [
        text if places == everywhere else f"{named(places)}: {text[0].lower()}{text[1:]}"
        for text, places in sorted(about.items(), key=lambda item: "tandard errors" in item[0])
    ]
    parts += style.star_note
    warnings = (f"Warning, {named(places)}: {each.statement}" for each, places in doubts.items())
    notes = ("Note: " + " ".join([*parts, *filter(None, [own])]), *warnings)
    return replace(layout, notes=notes, remedies=tuple(each.remedy for each in doubts))
