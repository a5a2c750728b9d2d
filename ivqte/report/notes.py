"""What the note under a table says of its fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ivqte.base.findings import Finding
from ivqte.derived import baselines
from ivqte.errors import counted, listing
from ivqte.formula.absorbing import title
from ivqte.formula.syntax import Term, spell
from ivqte.record.record import COMPARISON, Record
from ivqte.report.arrangement import Model
from ivqte.report.layout import Layout
from ivqte.report.style import Style


def of_one(layout: Layout, model: Model, remarks: Sequence[Finding], style: Style) -> Layout:
    record = model.record
    assert record is not None
    sentences = [
        f"{style.prose(record.subject)}, on {counted(record.sample.size, 'observation')}.",
        *([] if record.method == COMPARISON else [_roles(record, style)]),
        *_baseline(model),
        _errors(record, style, True),
    ]
    return style.noted(layout, sentences, [*record.findings, *remarks])


def _listed(terms: Sequence[Term], style: Style) -> str:
    return listing([style.label(name.replace("`", "")) for name in spell(terms)], 20) or "none"


def _roles(record: Record, style: Style) -> str:
    roles = record.sample.roles
    treatments = _listed([(roles.treatment,), *roles.further], style)
    return (
        f"Treatment{'s' * bool(roles.further)}: {treatments}. "
        f"Instrument{'s' * (len(roles.instruments) > 1)}: {_listed(roles.instruments, style)}. "
        f"Covariates: {_listed(roles.covariates, style)}. {_effects(record, style)}"
    ).strip()


def _effects(record: Record, style: Style) -> str:
    names = (" × ".join(map(style.label, title(term))) for term in record.sample.roles.absorbed)
    return f"Fixed effects: {text}." if (text := listing(names, 20)) else ""


def _baseline(model: Model) -> list[str]:
    record = model.record
    assert record is not None
    asked = record.link and baselines.LABELS.keys() & set(model.terms) - set(record.terms)
    return ["Outcomes with and without treatment are at the treated's mean covariates."] * bool(
        asked
    )


def _errors(record: Record, style: Style, in_full: bool) -> str:
    sample, rule = record.sample, record.inference.rule
    kind = rule.name.capitalize() if rule.refits else "Robust"
    text = f"{kind} standard errors in parentheses"
    names = [style.label(name) for name in sample.cluster_names if not name.endswith("=")]
    by = f" by {' and '.join(names)}" * (len(names) == len(sample.cluster_names) > 0)
    if len(sample.clusters) == 2:
        first, second = sample.clusters
        text += ", clustered in two ways" + f" ({first:,} and {second:,} clusters)" * in_full + by
    elif sample.clusters and in_full:
        text += f", with {counted(sample.clusters[0], 'cluster')}{by}"
    elif sample.clusters or sample.cluster_names:
        text += f", clustered{by}"
    if sample.estimated_score and in_full:
        text += "; they include the estimation of the score"
    if record.ties:
        text += (
            f". Where outcomes are tied, {100 * record.inference.level:g}% intervals in brackets"
        )
    return text + (". Sampling weights are used." if sample.weighted and in_full else ".")


def _sentences(model: Model, style: Style) -> tuple[list[str], list[Finding]]:
    """What a model adds to the note, and its warnings."""
    if (record := model.record) is None:
        return ["Standard errors in parentheses."], []
    subject = style.prose(record.subject)
    if record.method != COMPARISON and (instruments := record.sample.roles.instruments):
        subject += f" (instrument: {_listed(instruments, style)})"
    sentences = [
        f"{subject}.",
        _effects(record, style),
        *_baseline(model),
        *(style.prose(each.statement) for each in model.remarks),
        _errors(record, style, False),
        "Sampling weights are used." * record.sample.weighted,
    ]
    return list(filter(None, sentences)), [finding for finding in record.findings if finding.warns]


def of_several(layout: Layout, panels: Mapping[str, Sequence[Model]], style: Style) -> Layout:
    """Each sentence once, with the columns it is about when it is not about all."""
    about: dict[Any, list[tuple[str, str]]] = {}
    doubts: dict[Any, list[tuple[str, str]]] = {}
    everywhere, subjects = [], set()
    for panel, models in panels.items():
        for model in models:
            everywhere.append(place := (style.name(panel), style.name(model.name)))
            sentences, findings = _sentences(model, style)
            subjects.add(sentences[0])
            for text in sentences:
                about.setdefault(text, []).append(place)
            for finding in findings:
                doubts.setdefault(finding, []).append(place)

    def named(places: list[tuple[str, str]]) -> str:
        for side in (1, 0):  # whole columns, or whole panels
            names = dict.fromkeys(place[side] for place in places)
            if all(names) and places == [place for place in everywhere if place[side] in names]:
                return listing(names)
        return listing(" ".join(place) for place in places)

    parts = [
        text if places == everywhere else f"{named(places)}: {text[0].lower()}{text[1:]}"
        for text, places in sorted(
            about.items(), key=lambda item: ("tandard errors" in item[0], item[0] not in subjects)
        )
    ]
    parts += style.last_sentences
    warnings = (
        f"Warning, {named(places)}: {style.prose(each.statement)}"
        for each, places in doubts.items()
    )
    notes = ("Note: " + " ".join(parts), *warnings)
    return style.replaced(
        replace(layout, notes=notes, remedies=tuple(each.remedy for each in doubts))
    )
