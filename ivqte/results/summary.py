"""Lay out estimates as the papers do: quantiles across, terms down, errors underneath."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from ivqte.base import arguments
from ivqte.base.findings import Finding
from ivqte.design.data import CONSTANT
from ivqte.errors import IvqteError, counted, listing, suggest
from ivqte.formula.syntax import spell
from ivqte.inference.process import as_normal
from ivqte.report import numbers
from ivqte.report.layout import Column, Layout, Row
from ivqte.report.table import Table
from ivqte.results.record import Record

_STARS = (0.1, 0.05, 0.01)
STAR_NOTE = "* p < 0.1, ** p < 0.05, *** p < 0.01."
_MANY_QUANTILES = 20  # beyond this a summary keeps to the treatment's rows


@dataclass(frozen=True)
class Style:
    rows: Sequence[str] | None = None
    labels: Mapping[str, str] | None = None
    title: str | None = None
    digits: int | Sequence[int] | None = None
    stars: bool = False

    def __post_init__(self) -> None:
        for places in [] if self.digits is None else np.ravel(self.digits).tolist():
            arguments.whole_number("digits", places, 0)
        if not (self.labels is None or isinstance(self.labels, Mapping)):
            raise IvqteError('labels= must map names to labels, as in labels={"inc": "Income"}.')

    def label(self, name: str) -> str:
        return str({CONSTANT: "Constant", **(self.labels or {})}.get(name, name))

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
class Cells:
    """One column of a table: an estimate and a standard error for each term."""

    heading: Column
    entries: dict[str, tuple[float, float]] = field(default_factory=dict)
    degrees: float = np.inf


def _cells(record: Record) -> list[Cells]:
    headings = [Column("Estimate")]
    if record.quantiles is not None:
        headings = [Column(text, "Quantile") for text in numbers.quantile_labels(record.quantiles)]
    return [
        Cells(
            heading, dict(zip(record.terms, zip(values, errors, strict=True), strict=True)), degrees
        )
        for heading, values, errors, degrees in zip(
            headings, record.values, record.errors, record.pointwise_degrees, strict=True
        )
    ]


def estimate_rows(term: str, columns: Sequence[Cells], style: Style) -> list[Row]:
    """A term's estimates and, beneath them, its standard errors, with digits to suit the row."""
    present = np.array([c.entries[term] for c in columns if term in c.entries])
    decimals = style.places(numbers.decimals(present[:, 1], present[:, 0]), len(columns))
    estimates, errors = [], []
    for column, places in zip(columns, decimals, strict=True):
        if term not in column.entries:
            estimates.append("")
            errors.append("")
            continue
        value, error = column.entries[term]
        chance = 1.0
        if style.stars and error > 0:
            chance = 2 * ndtr(-as_normal(np.abs(value) / error, column.degrees))
        estimates.append(numbers.show(value, places) + "*" * sum(chance < cut for cut in _STARS))
        errors.append(f"({numbers.show_error(error, places)})")
    return [Row(style.label(term), tuple(estimates)), Row("", tuple(errors), "under")]


def of_one(record: Record, style: Style) -> Table:
    columns = _cells(record)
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
        *([STAR_NOTE] if style.stars else []),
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
    return (
        f"Treatment: {style.label(roles.treatment.text)}. Instrument{plural}: {instruments}. "
        f"Covariates: {covariates}."
    )


def errors_sentence(record: Record, in_full: bool = True) -> str:
    sample, kind = record.sample, "Bootstrap" if record.inference.vcov == "bootstrap" else "Robust"
    text = f"{kind} standard errors in parentheses"
    if sample.clusters is not None:
        text += f", with {counted(sample.clusters, 'cluster')}" if in_full else ", clustered"
    if sample.estimated_score and in_full:
        text += "; they include the estimation of the score"
    return text + (". Sampling weights are used." if sample.weighted else ".")
