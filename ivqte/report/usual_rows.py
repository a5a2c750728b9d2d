"""The rows that `rows=` can name besides the terms, such as the count of clusters."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

from ivqte.derived import fit_statistics
from ivqte.errors import IvqteError, in_words
from ivqte.formula.absorbing import title
from ivqte.formula.roles import CONSTANT
from ivqte.record.record import COMPARISON, Record
from ivqte.report import numbers, score_in_words
from ivqte.report.cells import MEAN, entries_of
from ivqte.report.fitted import Model
from ivqte.report.style import Style

OBSERVATIONS = "Observations"
_Lines: TypeAlias = dict[str, list[Any]]  # by a row's label, its value for each model
_NEEDS_ROWS = "or without_data() removed the rows that it needs"
_WHY_NOT = {
    "F": f"none has an instrument, {_NEEDS_ROWS}",
    "First stage": f"none has an instrument, {_NEEDS_ROWS}",
    "R2": f"none is by OLS or 2SLS, {_NEEDS_ROWS}",
    "Clusters": "none has cluster=",
}
NAMES = (OBSERVATIONS, "F", "First stage", "Clusters", "R2", "Controls", "Fixed effects")


def lines(name: str, models: Sequence[Model], style: Style) -> _Lines:
    """Most names make one row. There is a first stage for each instrument, and where the fits differ
    in their fixed effects, a row for each factor."""

    def each(value: Callable[[Record], Any]) -> list[Any]:
        records = (model.record for model in models)
        counts = (
            r if r and (r.method != COMPARISON or name == OBSERVATIONS) else None for r in records
        )
        return [record and value(record) for record in counts]

    label = (style.labels or {}).get(name, {"F": "First-stage F", "R2": "R²"}.get(name, name))
    if name == "First stage":
        stages = each(_first_stage)
        parts = list(dict.fromkeys(instrument for stage in stages for instrument in stage or ()))
        return {
            f"{label}: {style.label(part)}" if parts[1:] else label: [
                (s or {}).get(part) for s in stages
            ]
            for part in parts or [""]
        }
    if name == "Fixed effects":
        sets = each(lambda record: frozenset(fixed_effects(record, style)))
        if len(set(filter(None, sets))) < 2:
            return {label: [None if own is None else bool(own) for own in sets]}
        named = each(lambda record: fixed_effects(record, style))
        return {
            f"{label}: {part}": [None if own is None else part in own for own in sets]
            for part in dict.fromkeys(part for own in named for part in own or ())
        }
    return {label: each(_VALUES[name])}


def require_some(name: str, values: Collection[Any]) -> None:
    if name in _WHY_NOT and not any(values):
        raise IvqteError(f"No fit has a row {name!r}: {_WHY_NOT[name]}. Leave it out of rows=.")


def fixed_effects(record: Record, style: Style) -> list[str]:
    return [" × ".join(map(style.label, title(term))) for term in record.sample.roles.absorbed]


def _first_stage(record: Record) -> dict[str, Any]:
    rows = fit_statistics.first_stage(record)
    return {} if rows is None else entries_of(rows, may_lack_error=True).get(MEAN, {})


def _shown(value: float | None, places: int) -> str | None:
    return (
        None if value is None else numbers.Number(numbers.show(value, places), value, centred=True)
    )


def _clusters(record: Record) -> str | None:
    counts = record.sample.clusters
    if len(counts) == 1:
        return numbers.show_count(counts[0])
    return in_words(f"{count:,}" for count in counts) if counts else None


def _has_controls(record: Record) -> bool:
    """Whether any covariate entered the fit, be it only through a first step's own terms."""
    if record.link:
        others = record.terms[1 + len(record.sample.interactions) :]
        return any(term != CONSTANT and not term.startswith("(") for term in others)
    if any(re.match("Adjusted by|Outcomes adjusted", each.statement) for each in record.findings):
        return True
    score = score_in_words.as_noted(record)
    has_own_terms = " on " in score and "the covariates" not in score
    return has_own_terms or bool(
        record.sample.roles.covariates and not score.startswith("constant")
    )


_VALUES: dict[str, Callable[[Record], Any]] = {
    OBSERVATIONS: lambda record: numbers.show_count(record.sample.size),
    "F": lambda record: _shown(fit_statistics.first_stage_f(record), 1),
    "R2": lambda record: _shown(fit_statistics.r_squared(record), 3),
    "Clusters": _clusters,
    "Controls": _has_controls,
}
