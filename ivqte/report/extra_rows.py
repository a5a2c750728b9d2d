"""Rows that are no estimates of a term: the user's `extra=`, and the usual ones."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError, counted
from ivqte.report import numbers
from ivqte.report.cells import Entry, suited_decimals, texts
from ivqte.report.fitted import Model
from ivqte.report.style import Style

_YEARS = range(1850, 2101)  # a row of such numbers alone gets no comma, which a count can spare


@dataclass(frozen=True)
class Extra:
    label: str  # as it is printed
    values: list[list[Any]]  # for each model: one for the whole of it, or one for each quantile


def of_user(name: str, panel: str, models: Sequence[Model], style: Style) -> Extra:
    given = (style.extra or {})[name]
    given = given.get(panel) if isinstance(given, Mapping) else given
    return Extra(style.name(name), _by_model(name, given, models))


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


def formatted(values: Sequence[Any], outcomes: Sequence[str], style: Style) -> list[list[str]]:
    """Each cell, with what stands beneath it. The numbers of one outcome share their decimals, and
    counts have none."""
    if any(isinstance(value, Entry) for value in values):
        return texts(values, suited_decimals(values, [""] * len(values), style), style)
    cells = ["" if value is None else value for value in values]
    cells = [("Yes" if v else "No") if isinstance(v, bool | np.bool_) else v for v in cells]
    digits = None if style.digits is None else style.places([0] * len(values))
    numeric = {j: float(cell) for j, cell in enumerate(cells) if not isinstance(cell, str)}
    are_years = all(value % 1 == 0 and int(value) in _YEARS for value in numeric.values())
    for outcome in dict.fromkeys(outcomes):
        own = {j: value for j, value in numeric.items() if outcomes[j] == outcome}
        figures = np.array(list(own.values()))
        are_counts = all(value % 1 == 0 and value >= 0 for value in own.values())
        for j, value in own.items():
            places = numbers.decimals(figures) if digits is None else digits[j]
            cells[j] = numbers.show_count(value) if are_counts else numbers.show(value, places)
            if are_years:
                cells[j] = numbers.Number(f"{value:.0f}", value, centred=True)
    return [[cell] for cell in cells]
