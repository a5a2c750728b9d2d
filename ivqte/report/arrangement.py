"""The body of a table, with its terms, its quantiles or its fits running down the rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ivqte.base.findings import Finding
from ivqte.derived import baselines
from ivqte.errors import IvqteError, counted
from ivqte.record.record import Record
from ivqte.report import numbers
from ivqte.report.cells import MEAN, Entry, stacked, suited_decimals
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
    entries: dict[float, dict[str, Entry]]  # by quantile and by term
    remarks: tuple[Finding, ...] = ()  # on rows that the table added

    @property
    def outcome(self) -> str:
        return self.record.sample.roles.outcome.text if self.record else ""

    @property
    def terms(self) -> list[str]:
        return list(next(iter(self.entries.values())))


def extras_of(panel: str, models: Sequence[Model], style: Style) -> Extras:
    sizes = [[model.record.sample.size if model.record else None] for model in models]
    return {OBSERVATIONS: sizes} | {
        label: _by_model(label, given.get(panel) if isinstance(given, Mapping) else given, models)
        for label, given in (style.extra or {}).items()
    }


def _by_model(label: str, given: Any, models: Sequence[Model]) -> list[list[Any]]:
    """The values of one extra row, from a function of the fit, one value, or a list."""
    widths = [len(model.entries) for model in models]

    def refusal(count: int) -> IvqteError:
        return IvqteError(
            f"The extra row {label!r} has {counted(count, 'value')} for "
            f"{counted(sum(widths), 'column')} of {counted(len(models), 'fit')}. Give one for "
            "each column or for each fit; None leaves a blank."
        )

    if callable(given):
        computed = [_listed(given(model.source)) for model in models]
        for values, width in zip(computed, widths, strict=True):
            if len(values) not in (1, width):
                raise refusal(len(values))
        return computed
    if len(values := _listed(given)) == sum(widths):
        return [values[start:end] for start, end in pairwise(accumulate(widths, initial=0))]
    if np.ndim(np.array(given, object)) == 0:
        values *= len(models)
    if len(values) != len(models):
        raise refusal(len(values))
    return [[value] for value in values]


def _listed(value: Any) -> list[Any]:
    if isinstance(value, Iterable) and not isinstance(value, str | np.ndarray | pd.DataFrame):
        value = list(value)
    return list(np.ravel(np.array(value, dtype=object)))


def _formatted(values: Sequence[Any], outcomes: Sequence[str], style: Style) -> tuple[str, ...]:
    """An extra row's cells. The numbers of one outcome share their decimals, and counts have none."""
    texts = ["" if value is None else value for value in values]
    texts = [("Yes" if v else "No") if isinstance(v, bool | np.bool_) else v for v in texts]
    digits = None if style.digits is None else style.places([0] * len(values))
    for outcome in dict.fromkeys(outcomes):
        numeric = [
            j for j, v in enumerate(texts) if outcomes[j] == outcome and not isinstance(v, str)
        ]
        figures = np.array([texts[j] for j in numeric], dtype=float)
        are_counts = np.all((figures % 1 == 0) & (figures >= 0))
        for j, figure in zip(numeric, figures.tolist(), strict=True):
            places = numbers.decimals(figures) if digits is None else digits[j]
            texts[j] = numbers.show_count(figure) if are_counts else numbers.show(figure, places)
    return tuple(texts)


def _named(label: str, models: Sequence[Model], style: Style) -> str:
    is_term = any(model.record and label in model.record.terms for model in models)
    if label in baselines.LABELS and not is_term:
        return (style.labels or {}).get(label, baselines.LABELS[label])
    return style.label(label)


def _quantile_names(models: Sequence[Model]) -> dict[float, str]:
    taus = sorted({tau for model in models for tau in model.entries})
    quantiles = [tau for tau in taus if tau != MEAN]
    labels = numbers.quantile_labels(np.array(quantiles)) if quantiles else []
    return dict(zip(taus, ["Mean", *labels] if MEAN in taus else labels, strict=True))


def _decimals(grid: Sequence[Sequence[Entry | None]], scales: Sequence[str]) -> list[list[int]]:
    """Those that suit each cell of a grid. `scales` says, row by row, which cells share theirs."""
    places = suited_decimals([entry for line in grid for entry in line], scales)
    return [list(line) for line in np.reshape(places, (len(grid), len(grid[0]))).tolist()]


def terms_down(
    models: Sequence[Model], chosen: Sequence[str], extras: Extras, style: Style
) -> Body:
    """As the papers do: a column for a mean, and one for each quantile."""
    columns = [
        Column(style.name(model.name)) if tau == MEAN else Column(text, style.name(model.name))
        for model in models
        for tau, text in _quantile_names([model]).items()
    ]
    outcomes, rows = [model.outcome for model in models for _ in model.entries], []
    for label in chosen:
        entries = [by_term.get(label) for model in models for by_term in model.entries.values()]
        if any(entries) and label not in (style.extra or {}):
            places = suited_decimals(entries, outcomes)
            rows += stacked(_named(label, models, style), entries, places, style)
        elif label in extras:
            values, spans = [], []
            for given, model in zip(extras[label], models, strict=True):
                covered = len(model.entries) - len(given)  # one value spans all of a fit's columns
                values += given + [None] * covered
                spans += [1 + covered] * len(given) + [0] * covered
            cells = _formatted(values, outcomes, style)
            rows.append(Row(style.name(label), cells, spans=tuple(spans)))
    return columns, rows


def quantiles_down(
    models: Sequence[Model], chosen: Sequence[str], extras: Extras, style: Style
) -> Body:
    """A column for each fit, and under each term's heading a row for each quantile."""
    names = {t: n if t == MEAN else f"Quantile {n}" for t, n in _quantile_names(models).items()}
    outcomes, rows = [model.outcome for model in models], []
    for label in chosen:
        grid = [[model.entries.get(tau, {}).get(label) for model in models] for tau in names]
        if any(map(any, grid)) and label not in (style.extra or {}):
            rows.append(Row(_named(label, models, style), kind="heading"))
            decimals = _decimals(grid, outcomes * len(grid))
            for name, entries, places in zip(names.values(), grid, decimals, strict=True):
                rows += stacked(name, entries, places, style) if any(entries) else []
        elif label in extras and all(len(values) == 1 for values in extras[label]):
            cells = _formatted([values[0] for values in extras[label]], outcomes, style)
            rows.append(Row(style.name(label), cells))
        elif label in extras:
            rows.append(Row(style.name(label), kind="heading"))
            pairs = zip(models, extras[label], strict=True)
            by_quantile = [dict(zip(m.entries, values, strict=False)) for m, values in pairs]
            for tau, name in names.items():
                cells = _formatted([values.get(tau) for values in by_quantile], outcomes, style)
                rows += [Row(name, cells)] if any(cells) else []
    return [Column(style.name(model.name)) for model in models], rows


def fits_down(models: Sequence[Model], chosen: Sequence[str], extras: Extras, style: Style) -> Body:
    """Each term gets a column for each quantile, and each extra row becomes a column."""
    names, outcomes = _quantile_names(models), [model.outcome for model in models]
    terms = [label for label in chosen if label not in extras]
    keys = [(term, tau) for term in terms for tau in names]

    def heading(term: str, tau: float) -> Column:
        if list(names) == [MEAN]:
            return Column(_named(term, models, style))
        if len(terms) > 1:
            return Column(names[tau], _named(term, models, style))
        return Column(names[tau], "" if tau == MEAN else "Quantile")

    columns, extra_columns, rows = [heading(*key) for key in keys], [], []
    for label in (label for label in chosen if label in extras):
        if any(len(values) > 1 for values in extras[label]):
            raise IvqteError(
                f'With down="fits", the extra row {label!r} takes one value for each fit.'
            )
        columns.append(Column(style.name(label)))
        values = [values[0] for values in extras[label]]
        extra_columns.append(_formatted(values, outcomes, replace(style, digits=None)))
    grid = [[model.entries.get(tau, {}).get(term) for term, tau in keys] for model in models]
    decimals = _decimals(grid, [f"{outcome} {term}" for outcome in outcomes for term, _ in keys])
    for j, model in enumerate(models):
        for row in stacked(style.name(model.name), grid[j], decimals[j], style):
            ends = tuple(column[j] if row.kind == "main" else "" for column in extra_columns)
            rows.append(replace(row, cells=row.cells + ends))
    return columns, rows
