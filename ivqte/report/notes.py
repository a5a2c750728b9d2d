"""What the note under a table says of its fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ivqte.base.findings import Finding
from ivqte.derived import baselines
from ivqte.errors import counted, listing
from ivqte.formula.absorbing import title
from ivqte.formula.syntax import Term, spell
from ivqte.record.record import COMPARISON, Record
from ivqte.report.arrangement import Model
from ivqte.report.layout import Layout
from ivqte.report.style import Style

_SUBJECT, _DETAILS, _ERRORS = range(3)  # the parts of a note, in order
_Place = tuple[str, str]  # the names of a panel and of a fit in it


def of_one(layout: Layout, model: Model, remarks: Sequence[Finding], style: Style) -> Layout:
    record = model.record
    assert record is not None
    sentences = [
        f"{style.prose(record.subject)}, on {counted(record.sample.size, 'observation')}.",
        "" if record.method == COMPARISON else _roles(record, style),
        _baseline(record, model),
        _errors(record, style, in_full=True),
    ]
    return style.noted(layout, list(filter(None, sentences)), [*record.findings, *remarks])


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


def _baseline(record: Record, model: Model) -> str:
    added = set(model.terms) - set(record.terms)
    if record.link and added & baselines.LABELS.keys():
        return "Outcomes with and without treatment are at the treated's mean covariates."
    return ""


def _errors(record: Record, style: Style, *, in_full: bool) -> str:
    """Among several fits it is not `in_full`, so that more of them can share the sentence."""
    sample, rule = record.sample, record.inference.rule
    kind = rule.name.capitalize() if rule.refits else "Robust"
    text = f"{kind} standard errors in parentheses"
    names = [style.label(name) for name in sample.cluster_names if not name.endswith("=")]
    by = f" by {' and '.join(names)}" if names and len(names) == len(sample.cluster_names) else ""
    if len(sample.clusters) == 2:
        counts = " ({:,} and {:,} clusters)".format(*sample.clusters) if in_full else ""
        text += f", clustered in two ways{counts}{by}"
    elif sample.clusters and in_full:
        text += f", with {counted(sample.clusters[0], 'cluster')}{by}"
    elif sample.clusters or sample.cluster_names:
        text += f", clustered{by}"
    if sample.estimated_score and in_full:
        text += "; they include the estimation of the score"
    if record.ties:
        level = 100 * record.inference.level
        text += f". Where outcomes are tied, {level:g}% intervals in brackets"
    return text + (". Sampling weights are used." if sample.weighted and in_full else ".")


def _sentences(model: Model, style: Style) -> list[tuple[int, str]]:
    """What a model adds to the note of several, each with the part of the note that it belongs to."""
    if (record := model.record) is None:
        return [(_ERRORS, "Standard errors in parentheses.")]
    subject = style.prose(record.subject)
    if record.method != COMPARISON and (instruments := record.sample.roles.instruments):
        subject += f" (instrument: {_listed(instruments, style)})"
    details = [_effects(record, style), _baseline(record, model)]
    details += [style.prose(remark.statement) for remark in model.remarks]
    details += ["Sampling weights are used."] if record.sample.weighted else []
    errors = _errors(record, style, in_full=False)
    return [(_SUBJECT, f"{subject}."), *((_DETAILS, d) for d in details if d), (_ERRORS, errors)]


def of_several(layout: Layout, panels: Mapping[str, Sequence[Model]], style: Style) -> Layout:
    """Each sentence once, with the columns it is about when it is not about all."""
    sentences: dict[tuple[int, str], list[_Place]] = {}
    warnings: dict[Finding, list[_Place]] = {}
    everywhere = []
    for panel, models in panels.items():
        for model in models:
            everywhere.append(place := (style.name(panel), style.name(model.name)))
            for sentence in _sentences(model, style):
                sentences.setdefault(sentence, []).append(place)
            for finding in model.record.findings if model.record else ():
                if finding.warns:
                    warnings.setdefault(finding, []).append(place)

    def named(places: list[_Place]) -> str:
        for side in (1, 0):  # whole columns, or whole panels
            names = dict.fromkeys(place[side] for place in places)
            if all(names) and places == [place for place in everywhere if place[side] in names]:
                return listing(names)
        return listing(" ".join(place) for place in places)

    parts = [
        text if places == everywhere else f"{named(places)}: {text[0].lower()}{text[1:]}"
        for (_, text), places in sorted(sentences.items(), key=lambda item: item[0][0])
    ]
    notes = ["Note: " + " ".join([*parts, *style.last_sentences])]
    notes += [f"Warning, {named(at)}: {style.prose(w.statement)}" for w, at in warnings.items()]
    remedies = tuple(warning.remedy for warning in warnings)
    return style.replaced(replace(layout, notes=tuple(notes), remedies=remedies))
