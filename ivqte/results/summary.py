"""Lay out estimates as the papers do: quantiles across, terms down, errors underneath."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ivqte.base import arguments
from ivqte.base.findings import Finding
from ivqte.design.data import CONSTANT
from ivqte.errors import IvqteError, counted, listing, suggest
from ivqte.formula.absorbing import title
from ivqte.formula.syntax import spell
from ivqte.report import numbers
from ivqte.report.layout import Column, Layout, Row
from ivqte.report.table import Table
from ivqte.results.record import Record

_STARS = (0.1, 0.05, 0.01)
_MANY_QUANTILES = 20  # beyond this a summary keeps to the treatment's rows


@dataclass(frozen=True)
class Style:
    rows: Sequence[str] | None = None
    labels: Mapping[str, str] | None = None
    title: str | None = None
    digits: int | Sequence[int] | None = None
    stars: bool | Sequence[float] = False
    titles: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for places in [] if self.digits is None else np.ravel(self.digits).tolist():
            arguments.whole_number("digits", places, 0)
        if not (self.labels is None or isinstance(self.labels, Mapping)):
            raise IvqteError('labels= must map names to labels, as in labels={"inc": "Income"}.')
        if not (all(arguments.is_number(cut) and 0 < cut < 1 for cut in self.cuts)):
            raise IvqteError(
                f"stars={self.stars!r} must be True, False or some p-values, as in [0.05, 0.01]."
            )

    @property
    def cuts(self) -> list[Any]:
        """The p-value below which each further star is given."""
        if self.stars is None or (np.ndim(self.stars) == 0 and self.stars in (True, False)):
            return list(_STARS) if self.stars else []
        given = np.ravel(self.stars).tolist()
        return sorted(given, reverse=True) if all(map(arguments.is_number, given)) else given

    @property
    def star_note(self) -> list[str]:
        parts = [f"{'*' * count} p < {cut:g}" for count, cut in enumerate(self.cuts, 1)]
        return [", ".join(parts) + "."] if parts else []

    def with_titles(self, titles: Mapping[str, str]) -> "Style":
        """With a file's labels for the variables that the user gave none."""
        return replace(self, titles={**titles, **self.titles})

    def label(self, name: str) -> str:
        own = {**self.titles, CONSTANT: "Constant", **(self.labels or {})}
        dummy = re.fullmatch(r"(?:C\()?(.+?)\)?\[(?:T\.)?([^\[\]]*)\]", name)
        if name not in own and dummy and dummy[1] in self.titles:
            return f"{own[dummy[1]]}: {dummy[2]}"
        return str(own.get(name, name))

    def places(self, suited: int, columns: int) -> list[int]:
        """The decimals of each column in a row: the user's, or else those that suit the row."""
        given = np.ravel(suited if self.digits is None else self.digits).astype(int).tolist()
        if len(given) not in (1, columns):
            raise IvqteError(
                f"digits= must be one number, or one for each of the {columns} columns."
            )
        return list(given * (columns // len(given)))

    def chosen(self, available: Sequence[str]) -> list[str]:
        if self.rows is None:
            return list(available)
        rows = [self.rows] if isinstance(self.rows, str) else list(self.rows)
        for name in rows:
            if name not in available:
                raise IvqteError(
                    f"rows= names {name!r}, which no fit has. {suggest(name, available)}"
                )
        return rows


@dataclass(frozen=True)
class Entry:
    estimate: float
    error: float
    p_value: float
    interval: tuple[float, float] | None  # if it does not follow from the error


@dataclass(frozen=True)
class Cells:
    """One column of a table."""

    heading: Column
    entries: dict[str, Entry]


def entries_of(record: Record) -> list[dict[str, Entry]]:
    """For each quantile."""
    rows = record.tidy()
    tied = np.isin(record.by_term, record.ties.positions if record.ties else [])
    found: list[dict[str, Entry]] = [{} for _ in record.values]
    for place, (row, own) in enumerate(zip(rows.itertuples(), tied, strict=True)):
        interval = (row.conf_low, row.conf_high) if own else None
        found[place % len(found)][row.term] = Entry(
            row.estimate, row.std_error, row.p_value, interval
        )
    return found


def _cells(record: Record) -> list[Cells]:
    headings = [Column("Estimate")]
    if record.quantiles is not None:
        headings = [Column(text, "Quantile") for text in numbers.quantile_labels(record.quantiles)]
    return [Cells(*pair) for pair in zip(headings, entries_of(record), strict=True)]


def estimate_rows(term: str, columns: Sequence[Cells], style: Style) -> list[Row]:
    """A term's estimates, and beneath them its standard errors and any intervals on ties, with
    digits to suit the row."""
    own = [column.entries.get(term) for column in columns]
    present = np.array([(e.error, e.estimate, *(e.interval or (0, 0))) for e in own if e])
    suited = numbers.decimals(present[:, 0], present[:, 1], present[:, 2:])
    if np.isnan(present[:, 0]).all() and np.allclose(
        present[:, 1:], present[:, 1:].round(), 0, 1e-9
    ):
        suited = 0
    lines = np.full((3, len(columns)), "", dtype=object)
    for j, (entry, places) in enumerate(zip(own, style.places(suited, len(columns)), strict=True)):
        if entry is None:
            continue
        stars = "*" * sum(entry.p_value < cut for cut in style.cuts)
        lines[0, j] = numbers.show(entry.estimate, places) + stars
        below = [] if entry.interval is None else [numbers.show_interval(entry.interval, places)]
        if not (below and np.isnan(entry.error)):
            below.insert(0, f"({numbers.show_error(entry.error, places)})")
        lines[1 : 1 + len(below), j] = below
    under = [Row("", tuple(line), "under") for line in lines[1:] if any(line)]
    return [Row(style.label(term), tuple(lines[0])), *under]


def of_one(record: Record, style: Style) -> Table:
    columns, style = _cells(record), style.with_titles(record.sample.titles)
    terms, remarks = style.chosen(record.terms), []
    if style.rows is None and len(columns) > _MANY_QUANTILES and record.link:
        terms = terms[: 1 + len(record.sample.interactions)]
        remarks.append(
            Finding(
                "method",
                "The other coefficients are not shown.",
                "Name them in rows=, or see tidy().",
            )
        )
    rows = [row for term in terms for row in estimate_rows(term, columns, style)]
    note = [
        f"{record.subject}, on {counted(record.sample.size, 'observation')}.",
        roles_sentence(record, style),
        errors_sentence(record),
        *style.star_note,
    ]
    subtitle = f"Dependent variable: {style.label(record.sample.roles.outcome.text)}"
    headings = tuple(column.heading for column in columns)
    layout = Layout(style.title or record.title, subtitle, headings, tuple(rows))
    return Table(layout.noting(note, [*record.findings, *remarks]))


def roles_sentence(record: Record, style: Style) -> str:
    roles = record.sample.roles
    instruments, covariates = (
        listing([style.label(name.replace("`", "")) for name in spell(terms)], 20) or "none"
        for terms in (roles.instruments, roles.covariates)
    )
    plural = "s" if len(roles.instruments) > 1 else ""
    further = [name.replace("`", "") for name in spell(roles.further)]
    treatments = listing(map(style.label, [roles.treatment.text, *further]), 20)
    return (
        f"Treatment{'s' * bool(further)}: {treatments}. Instrument{plural}: {instruments}. "
        f"Covariates: {covariates}.{effects_sentence(record, style)}"
    )


def effects_sentence(record: Record, style: Style) -> str:
    names = (" × ".join(map(style.label, title(term))) for term in record.sample.roles.absorbed)
    return f" Fixed effects: {text}." if (text := listing(names, 20)) else ""


def errors_sentence(record: Record, in_full: bool = True) -> str:
    sample, vcov = record.sample, record.inference.vcov
    kind = vcov.capitalize() if vcov in ("bootstrap", "jackknife") else "Robust"
    text = f"{kind} standard errors in parentheses"
    if len(sample.clusters) == 2:
        first, second = sample.clusters
        text += ", clustered in two ways" + f" ({first:,} and {second:,} clusters)" * in_full
    elif sample.clusters:
        text += f", with {counted(sample.clusters[0], 'cluster')}" if in_full else ", clustered"
    if sample.estimated_score and in_full:
        text += "; they include the estimation of the score"
    if record.ties:
        text += (
            f". Where outcomes are tied, {100 * record.inference.level:g}% intervals in brackets"
        )
    return text + (". Sampling weights are used." if sample.weighted else ".")
