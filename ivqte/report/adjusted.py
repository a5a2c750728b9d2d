"""Adjusted p-values in a table. Its family is every effect of a treatment that it shows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ivqte.base.findings import Finding, Log
from ivqte.derived import families
from ivqte.errors import IvqteError, counted
from ivqte.inference.process import DRAWS, Simulation
from ivqte.report import numbers
from ivqte.report.cells import MEAN
from ivqte.report.extra_rows import Extra
from ivqte.report.fitted import Model
from ivqte.report.style import Style

LABELS = {"p_holm": "Holm p-value", "p_stepdown": "Step-down p-value", "q_value": "q-value"}
SOURCES = {
    "p_holm": "Holm's p-values",
    "p_stepdown": "Romano and Wolf's step-down p-values",
    "q_value": "Benjamini and Hochberg's q-values",
}


def with_family(
    by_panel: Mapping[str, Sequence[Model]], terms: Sequence[str], asked: Sequence[str]
) -> dict[str, list[Model]]:
    """The models, with their adjusted p-values in their entries, and a remark on the family's size."""
    models = [model for own in by_panel.values() for model in own]
    if not all(model.record for model in models):
        raise IvqteError(f"{asked[0]!r} needs the fits themselves, and not frames. Pass those.")
    members = {
        id(m): (m.record, [t for t in m.treatments if t in terms]) for m in models if m.record
    }
    if not (members := {key: member for key, member in members.items() if member[1]}):
        raise IvqteError(f"{asked[0]!r} is for the effects of a treatment. Name one in rows=.")
    with np.errstate(all="ignore"):
        parts = families.with_adjusted(
            list(members.values()), Simulation(DRAWS, 0), log := Log(), shared=None
        )
    size, by_model = (
        sum(part.p_value.count() for part in parts),
        dict(zip(members, parts, strict=True)),
    )
    remarks = [
        Finding("method", f"{SOURCES[name]} allow for {counted(size, 'test')}.") for name in asked
    ]
    remarks += [finding for finding in log.findings if finding.warns]

    def adjusted(model: Model) -> Model:
        entries = {tau: dict(own) for tau, own in model.entries.items()}
        for row in by_model[id(model)].itertuples() if id(model) in by_model else ():
            own = entries[MEAN if np.isnan(row.quantile) else row.quantile]
            own[row.term] = replace(
                own[row.term], adjusted={name: getattr(row, name) for name in asked}
            )
        return replace(model, entries=entries, remarks=(*model.remarks, *remarks))

    return {panel: list(map(adjusted, own)) for panel, own in by_panel.items()}


def lines(name: str, models: Sequence[Model], terms: Sequence[str], style: Style) -> list[Extra]:
    """A row for each term in the family."""

    def cells(model: Model, term: str) -> list[str | None]:
        entries = (own.get(term) for own in model.entries.values())
        return [
            numbers.show_p_value(e.adjusted[name]) if e and e.adjusted else None for e in entries
        ]

    by_term = {term: [cells(model, term) for model in models] for term in terms}
    by_term = {term: values for term, values in by_term.items() if any(map(any, values))}
    label = style.given.get(name, LABELS[name])
    return [
        Extra(f"{label}: {style.label(term)}" if len(by_term) > 1 else label, values)
        for term, values in by_term.items()
    ]
