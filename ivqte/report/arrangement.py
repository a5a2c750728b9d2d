"""The body of a table, with its terms, its quantiles or its fits running down the rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ivqte.base.findings import Finding
from ivqte.derived import baselines
from ivqte.errors import IvqteError, counted
from ivqte.record.record import Record
from ivqte.report import numbers
from ivqte.report.cells import Entry, places_for, stacked, suited
from ivqte.report.layout import Column, Row
from ivqte.report.style import Style

OBSERVATIONS = "Observations"
Body: TypeAlias = tuple[list[Column], list[Row]]
# An extra row's values for each model: one for the whole of it, or one for each quantile.
Extras: TypeAlias = Mapping[str, list[list[Any]]]


@dataclass(frozen=True)
class Model:
    """One fit, or one frame of margins."""

    name: str
    source: Any
    record: Record | None
    entries: dict[float, dict[str, Entry]]  # by quantile and by term; the mean is at zero
    remarks: tuple[Finding, ...] = ()  # on rows that the table added

    @property
    def outcome(self) -> str:
        return self.record.sample.roles.outcome.text if self.record else ""

    @property
    def terms(self) -> list[str]:
        return list(next(iter(self.entries.values())))


def extras_of(panel: str, models: Sequence[Model], style: Style) -> Extras:
    found = {OBSERVATIONS: [[model.record and model.record.sample.size] for model in models]}
    widths = [len(model.entries) for model in models]
    for label, given in (style.extra or {}).items():
        given = given.get(panel) if isinstance(given, Mapping) else given
        if callable(given):
            found[label] = [_listed(given(model.source)) for model in models]
            wrong = [
                len(own)
                for own, width in zip(found[label], widths, strict=True)
                if len(own) not in (1, width)
            ]
        elif len(values := _listed(given)) == sum(widths):
            found[label], wrong = (
                [list(own) for own in np.split(np.array(values, object), np.cumsum(widths)[:-1])],
                [],
            )
        else:
            values = values * len(models) if np.ndim(np.array(given, object)) == 0 else values
            found[label], wrong = (
                [[value] for value in values],
                [len(values)] * (len(values) != len(models)),
            )
        if wrong:
            raise IvqteError(
                f"The extra row {label!r} has {counted(wrong[0], 'value')} for "
                f"{counted(sum(widths), 'column')} of {counted(len(models), 'fit')}. Give one for "
                "each column or for each fit; None leaves a blank."
            )
    return found


def _listed(value: Any) -> list[Any]:
    if isinstance(value, Iterable) and not isinstance(value, str | np.ndarray | pd.DataFrame):
        value = list(value)
    return list(np.ravel(np.array(value, dtype=object)))


def _formatted(
    values: Sequence[Any], outcomes: Sequence[str], digits: Sequence[int] | None
) -> list[str]:
    texts = [
        "" if v is None else ("No", "Yes")[int(v)] if isinstance(v, bool | np.bool_) else v
        for v in values
    ]
    for outcome in dict.fromkeys(outcomes):
        own = [j for j, v in enumerate(texts) if outcomes[j] == outcome and not isinstance(v, str)]
        figures = np.array([texts[j] for j in own], dtype=float)
        for j in own:
            places = numbers.decimals(figures) if digits is None else digits[j]
            counts = np.all(figures % 1 == 0) and figures.min() >= 0
            texts[j] = (
                numbers.show_count(float(texts[j]))
                if counts
                else numbers.show(float(texts[j]), places)
            )
    return texts


def _digits(style: Style, count: int) -> list[int] | None:
    return None if style.digits is None else style.places([0] * count)


def _named(label: str, models: Sequence[Model], style: Style) -> str:
    asked = label in baselines.LABELS and not any(
        m.record and label in m.record.terms for m in models
    )
    return (style.labels or {}).get(label, baselines.LABELS[label]) if asked else style.label(label)


def _quantile_names(models: Sequence[Model]) -> dict[float, str]:
    taus = np.array(sorted({tau for model in models for tau in model.entries} - {0.0}))
    means = {0.0: "Mean"} if any(0.0 in model.entries for model in models) else {}
    return means | dict(
        zip(taus.tolist(), numbers.quantile_labels(taus) if len(taus) else [], strict=True)
    )


def terms_down(
    models: Sequence[Model], chosen: Sequence[str], extras: Extras, style: Style
) -> Body:
    """As the papers do: a column for a mean, and one for each quantile."""
    columns = [
        Column(text, style.name(m.name)) if tau else Column(style.name(m.name))
        for m in models
        for tau, text in _quantile_names([m]).items()
    ]
    outcomes, rows = [m.outcome for m in models for _ in m.entries], list[Row]()
    for label in chosen:
        entries = [own.get(label) for m in models for own in m.entries.values()]
        if any(entries) and label not in (style.extra or {}):
            rows += stacked(
                _named(label, models, style), entries, places_for(entries, outcomes, style), style
            )
        elif label in extras:
            pairs = [(own, len(m.entries)) for own, m in zip(extras[label], models, strict=True)]
            values = [v for own, width in pairs for v in own + [None] * (width - len(own))]
            spans = [
                s
                for own, width in pairs
                for s in ([1] * width if own[1:] else [width] + [0] * (width - 1))
            ]
            cells = _formatted(values, outcomes, _digits(style, len(values)))
            rows.append(Row(style.name(label), tuple(cells), spans=tuple(spans)))
    return columns, rows


def quantiles_down(
    models: Sequence[Model], chosen: Sequence[str], extras: Extras, style: Style
) -> Body:
    names, outcomes, rows = _quantile_names(models), [m.outcome for m in models], list[Row]()
    for label in chosen:
        grid = [[m.entries.get(tau, {}).get(label) for m in models] for tau in names]
        if any(map(any, grid)) and label not in (style.extra or {}):
            rows.append(Row(_named(label, models, style), kind="heading"))
            places = np.reshape(
                suited([e for line in grid for e in line], outcomes * len(grid)), (len(grid), -1)
            )
            for (tau, name), entries, own in zip(names.items(), grid, places.tolist(), strict=True):
                text = f"Quantile {name}" if tau else name
                rows += stacked(text, entries, style.places(own), style) if any(entries) else []
        elif label in extras and all(len(own) == 1 for own in extras[label]):
            values = [own[0] for own in extras[label]]
            rows.append(
                Row(
                    style.name(label),
                    tuple(_formatted(values, outcomes, _digits(style, len(values)))),
                )
            )
        elif label in extras:
            rows.append(Row(style.name(label), kind="heading"))
            given = [
                dict(zip(m.entries, own, strict=False))
                for m, own in zip(models, extras[label], strict=True)
            ]
            for tau, name in names.items():
                cells = _formatted(
                    [own.get(tau) for own in given], outcomes, _digits(style, len(given))
                )
                rows += (
                    [Row(f"Quantile {name}" if tau else name, tuple(cells))] if any(cells) else []
                )
    return [Column(style.name(m.name)) for m in models], rows


def fits_down(models: Sequence[Model], chosen: Sequence[str], extras: Extras, style: Style) -> Body:
    """Each term gets a column for each quantile, and each extra row becomes a column."""
    names, outcomes = _quantile_names(models), [m.outcome for m in models]
    terms = [label for label in chosen if label not in extras]
    keys = [(term, tau) for term in terms for tau in names]
    columns = [
        Column(names[tau], _named(term, models, style) if terms[1:] else "Quantile" * bool(tau))
        if any(names)
        else Column(_named(term, models, style))
        for term, tau in keys
    ]
    grid = [[m.entries.get(tau, {}).get(term) for term, tau in keys] for m in models]
    scales = [f"{outcome} {term}" for outcome in outcomes for term, _ in keys]
    places = np.reshape(suited([e for line in grid for e in line], scales), (len(grid), len(keys)))
    last = []
    for label in (label for label in chosen if label in extras):
        if any(own[1:] for own in extras[label]):
            raise IvqteError(
                f'With down="fits", the extra row {label!r} takes one value for each fit.'
            )
        columns.append(Column(style.name(label)))
        last.append(_formatted([own[0] for own in extras[label]], outcomes, None))
    rows = []
    for j, (model, entries) in enumerate(zip(models, grid, strict=True)):
        own = stacked(
            style.name(model.name),
            entries,
            style.places(places[j].tolist()) if keys else [],
            style,
        )
        ends = [tuple(each[j] for each in last), *[("",) * len(last)] * 2]
        rows += [
            Row(row.label, row.cells + end, row.kind) for row, end in zip(own, ends, strict=False)
        ]
    return columns, rows
