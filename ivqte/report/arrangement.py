"""The body of a table, with its terms, its quantiles or its fits running down the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TypeAlias

import numpy as np

from ivqte.derived import baselines
from ivqte.errors import IvqteError
from ivqte.report import extra_rows, numbers
from ivqte.report.cells import MEAN, Entry, stacked, suited_decimals, texts
from ivqte.report.extra_rows import Extra
from ivqte.report.fitted import Model
from ivqte.report.headings import Heading
from ivqte.report.layout import Column, Row
from ivqte.report.style import Style

Body: TypeAlias = tuple[list[Column], list[Row]]
_QUANTILE = "Quantile"


@dataclass(frozen=True)
class Panel:
    models: Sequence[Model]
    headings: Sequence[Heading]
    lines: Sequence[str | Extra]  # each a term or an extra row, in order

    @property
    def outcomes(self) -> list[str]:
        return [model.outcome for model in self.models]

    @property
    def footer(self) -> int | None:
        """The place of the first line after the last effect, if any come after it."""
        own = {term for m in self.models for term in (m.record.terms if m.record else m.terms)}
        effects = [
            j
            for j, line in enumerate(self.lines)
            if isinstance(line, str) and line in {*own, "percent"}
        ]
        return effects[-1] + 1 if effects else None

    def named(self, term: str, style: Style) -> str:
        is_term = any(model.record and term in model.record.terms for model in self.models)
        if term in baselines.LABELS and not is_term:
            label, fits = baselines.LABELS[term], [m.record for m in self.models if m.record]
            if term == "percent" and (
                mixed := [fit for fit in fits if fit.link and fit.sample.interactions]
            ):
                label = f"Average effect of {style.label(mixed[0].terms[0])}, in percent"
            return style.given.get(term, label)
        return style.label(term)


def _quantile_names(models: Sequence[Model]) -> dict[float, str]:
    taus = sorted({tau for model in models for tau in model.entries})
    quantiles = [tau for tau in taus if tau != MEAN]
    labels = numbers.quantile_labels(np.array(quantiles)) if quantiles else []
    return dict(zip(taus, ["Mean", *labels] if MEAN in taus else labels, strict=True))


def _grid_texts(
    grid: Sequence[Sequence[Entry | None]], scales: Sequence[str], style: Style
) -> list[list[list[str]]]:
    """Line by line. `scales` says, in that order, which cells share their decimals."""
    places = suited_decimals([entry for line in grid for entry in line], scales, style)
    by_line = np.reshape(places, (len(grid), len(grid[0]))).tolist()
    return [texts(line, own, style) for line, own in zip(grid, by_line, strict=True)]


def _joined(parts: Sequence[list[Row]], footer: int | None) -> list[Row]:
    """The rows of each line, with a rule above the `footer`."""
    above = [row for part in parts[:footer] for row in part]
    below = [row for part in parts[len(parts[:footer]) :] for row in part]
    return [*above, *(replace(row, ruled=j == 0) for j, row in enumerate(below))]


def _columns(panel: Panel) -> list[Column]:
    """A mean's name stands on the line of the quantiles, as in the papers."""
    stacks, has_quantiles = [], list(_quantile_names(panel.models)) != [MEAN]
    for model, heading in zip(panel.models, panel.headings, strict=True):
        names = [" ".join(heading.inner)] if has_quantiles and heading.inner else heading.inner
        says_so = [_QUANTILE] * (len(heading.path) < 2 and not heading.is_users)
        for tau, text in _quantile_names([model]).items():
            inner = (*names, *(() if tau == MEAN else (*says_so, text)))
            stacks.append((heading.outer, inner))
    depth = max(len(inner) for _, inner in stacks)
    return [Column.under(*outer, *[""] * (depth - len(inner)), *inner) for outer, inner in stacks]


def terms_down(panel: Panel, style: Style) -> Body:
    """As the papers do: a column for a mean, and one for each quantile."""
    models = panel.models
    outcomes = [model.outcome for model in models for _ in model.entries]

    def rows(line: str | Extra) -> list[Row]:
        if isinstance(line, str):
            entries = [by_term.get(line) for model in models for by_term in model.entries.values()]
            cells = _grid_texts([entries], outcomes, style)[0]
            return stacked(panel.named(line, style), cells) if any(entries) else []
        values, spans = [], []
        for given, model in zip(line.values, models, strict=True):
            covered = len(model.entries) - len(given)  # one value spans all of a fit's columns
            values += given + [None] * covered
            spans += [1 + covered] * len(given) + [0] * covered
        return stacked(line.label, extra_rows.formatted(values, outcomes, style), tuple(spans))

    return _columns(panel), _joined(list(map(rows, panel.lines)), panel.footer)


def quantiles_down(panel: Panel, style: Style) -> Body:
    """A column for each fit, and under each term's heading a row for each quantile."""
    models, outcomes = panel.models, panel.outcomes
    names = {t: n if t == MEAN else f"{_QUANTILE} {n}" for t, n in _quantile_names(models).items()}

    def rows(line: str | Extra) -> list[Row]:
        if isinstance(line, str):
            label = panel.named(line, style)
            grid = [[model.entries.get(tau, {}).get(line) for model in models] for tau in names]
            cells = _grid_texts(grid, outcomes * len(grid), style)
        elif all(len(values) == 1 for values in line.values):
            values = [values[0] for values in line.values]
            return stacked(line.label, extra_rows.formatted(values, outcomes, style))
        else:
            label, pairs = line.label, zip(models, line.values, strict=True)
            given = [dict(zip(model.entries, values, strict=False)) for model, values in pairs]
            by_quantile = ([values.get(tau) for values in given] for tau in names)
            cells = [extra_rows.formatted(values, outcomes, style) for values in by_quantile]
        shown = [pair for pair in zip(names.values(), cells, strict=True) if any(map(any, pair[1]))]
        return [Row(label, kind="heading")] * bool(shown) + [
            r for pair in shown for r in stacked(*pair)
        ]

    columns = [Column.under(*heading.path or ["Estimate"]) for heading in panel.headings]
    return columns, _joined(list(map(rows, panel.lines)), panel.footer)


def fits_down(panel: Panel, style: Style) -> Body:
    """Each term gets a column for each quantile, and each extra row becomes a column."""
    models, names = panel.models, _quantile_names(panel.models)
    keys = [(term, tau) for term in panel.lines if isinstance(term, str) for tau in names]
    grid = [[model.entries.get(tau, {}).get(term) for term, tau in keys] for model in models]
    scales = [f"{outcome} {term}" for outcome in panel.outcomes for term, _ in keys]
    cells, columns = _grid_texts(grid, scales, style), []
    for term, tau in keys:
        below = [] if list(names) == [MEAN] else ["" if tau == MEAN else _QUANTILE, names[tau]]
        columns.append(Column.under(panel.named(term, style), *below))
    for line in (line for line in panel.lines if isinstance(line, Extra)):
        if any(len(values) > 1 for values in line.values):
            raise IvqteError(
                f'With down="fits", the extra row {line.label!r} takes one value for each fit.'
            )
        columns.append(Column(line.label))
        values = [values[0] for values in line.values]
        added = extra_rows.formatted(values, panel.outcomes, replace(style, digits=None))
        cells = [[*own, text] for own, text in zip(cells, added, strict=True)]
    rows = []
    pairs = zip(panel.headings, cells, strict=True)
    for outer, members in groupby(pairs, lambda pair: ", ".join(filter(None, pair[0].outer))):
        rows += [Row(outer, kind="heading")] * bool(outer)
        for heading, own in members:
            rows += stacked(" ".join(reversed(heading.inner)).strip() or "Estimate", own)
    return columns, rows
