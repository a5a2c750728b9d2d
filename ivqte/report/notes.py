"""The note under a table. Each sentence stands once, with its columns if it is not about all."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from ivqte.base.findings import Finding
from ivqte.errors import in_words
from ivqte.record.record import COMPARISON
from ivqte.report import sentences
from ivqte.report.fitted import Model
from ivqte.report.headings import Heading, Headings
from ivqte.report.layout import Layout
from ivqte.report.sentences import OF_THE_FITS, Length, Sentence, Topic, Voice
from ivqte.report.style import Style

_MOST_WORDS = 80  # a note is shortened until it has no more, or cannot be
# A reason to doubt a number, as a paper would mention it, by the kind of its warning. The kinds that are
# not here have nothing in common, so each is quoted.
_CAUTIONS = {
    "file": "the data file may have been misread",
    "dropped_rows": "rows were left out",
    "dropped_terms": "a term was dropped",
    "coding": "a variable's coding needs checking",
    "score": "the model of the assignment is in doubt",
    "smoother": "the smoothing may bias the estimates",
    "projection": "the projected weights are in doubt",
    "errors": "the standard errors are in doubt",
    "first_stage": "the first stage is weak",
    "few_compliers": "there are few compliers",
    "overlap": "overlap is poor",
    "support": "common support is lacking",
    "imbalance": "the covariates remain imbalanced",
    "linearity": "linear controls may bias the effect",
    "few_units": "there are few rows or clusters",
    "small_groups": "some groups are too small",
    "mass_point": "a mass point limits inference",
    "extreme_quantile": "few rows lie beyond a quantile",
    "solution": "the solution is in doubt",
    "attrition": "attrition differs between the arms",
    "failed_draws": "some resamples failed",
}


@dataclass(frozen=True, eq=False)
class _Place:
    """A fit, and where it stands."""

    model: Model
    panel: str
    heading: Heading

    @property
    def names(self) -> tuple[str, ...]:
        return (self.panel, *self.heading.path)

    def column(self, places: Sequence["_Place"]) -> str:
        """Its number or its name, or if that repeats, all of its headings."""
        is_alone = sum((p.panel, p.names[-1]) == (self.panel, self.names[-1]) for p in places) == 1
        return self.names[-1] if is_alone else " ".join(filter(None, self.heading.path))


def under(
    layout: Layout,
    by_panel: Mapping[str, Sequence[Model]],
    headings: Headings,
    terms: Sequence[str],
    style: Style,
    *,
    is_summary: bool,
) -> Layout:
    """`terms` are those that the table shows."""
    places = [
        _Place(model, style.name(panel), heading)
        for panel, models in by_panel.items()
        for model, heading in zip(models, headings.by_panel[panel], strict=True)
    ]
    warnings, fixed = _warnings(places, style), style.last_sentences
    lengths = [Length.WHOLE] if style.detail else list(Length)[1 if is_summary else 2 :]
    # The user's own text does not count.
    used = _count([*style.stars_sentence, *_cautions(places, style)])
    records = [place.model.record for place in places if place.model.record]
    clusterings = {record.sample.cluster_names for record in records}
    covariates = [set(r.sample.roles.covariates) for r in records if r.sample.roles.covariates]
    shared = frozenset(set.intersection(*covariates) if covariates else ())
    for length in lengths:
        voice = Voice(
            style, length, terms, is_summary, shared, clusters_differ=len(clusterings) > 1
        )
        if used + _count(note := _sentences(places, voice)) < _MOST_WORDS:
            break
    remarks = [remark for place in places for remark in place.model.remarks]
    advice = [remark.remedy for remark in remarks if remark.remedy]
    if not (style.plain or style.detail):
        note += _said_once(places, [sentences.losses(place.model, voice) for place in places])
    return style.with_note(layout, [*note, *fixed], warnings, " ".join(dict.fromkeys(advice)))


def _count(texts: Iterable[str]) -> int:
    return sum(len(text.split()) for text in texts)


def _sentences(places: Sequence[_Place], voice: Voice) -> list[str]:
    said = [
        sentences.of(place.model, voice, (place.panel, *place.heading.inner), _sides(place, places))
        for place in places
    ]
    return _said_once(places, said)


def _said_once(places: Sequence[_Place], said: Sequence[Iterable[Sentence]]) -> list[str]:
    found: dict[Sentence, list[_Place]] = {}
    for place, own in zip(places, said, strict=True):
        for sentence in dict.fromkeys(own):
            found.setdefault(sentence, []).append(place)
    topics, texts = [sentence.topic for sentence in found], []
    fits = [p for p in places if p.model.record and p.model.record.method != COMPARISON]
    for sentence, at in sorted(found.items(), key=lambda item: item[0].topic):
        is_general = sentence.goes_without_saying and topics.count(sentence.topic) == 1
        # A difference has the controls and the sample of its two sides.
        if at == list(places) or is_general or (at == fits and sentence.topic in OF_THE_FITS):
            texts.append(sentence.text)
        else:
            texts.append(_about(_named(at, places), sentence))
    return texts


def _about(columns: str, sentence: Sentence) -> str:
    """The sentence, as one about those columns alone."""
    text = sentence.text
    if not (sentence.starts_with_name or text.split()[0][1:].isupper()):
        text = text[0].lower() + text[1:]
    if sentence.topic != Topic.SUBJECT:
        return f"{columns}: {text}" if sentence.topic == Topic.FURTHER else f"For {columns}, {text}"
    is_or_are, gives, uses = (
        ("are", "give", "use") if re.search(" and |–", columns) else ("is", "gives", "uses")
    )
    if sentence.starts_with_name or text.startswith("the "):  # a difference
        return f"{columns} {is_or_are} {text}"
    is_estimand = " for " in text or ", by " in text  # and not only a method's name
    return f"{columns} {gives} the {text}" if is_estimand else f"{columns} {uses} {text}"


def _named(some: Sequence[_Place], places: Sequence[_Place]) -> str:
    """In the fewest words: by whole headings of one tier, by panels, or one by one."""
    options = []
    for tier in reversed(range(len(places[0].names))):
        names = dict.fromkeys(place.names[tier] for place in some)
        if all(names) and list(some) == [place for place in places if place.names[tier] in names]:
            options.append(_listed(list(names)))
    by_panel = {
        place.panel: [p.column(places) for p in some if p.panel == place.panel] for place in some
    }
    one_by_one = "; ".join(
        _listed(own) + f" of {panel}" * bool(panel) for panel, own in by_panel.items()
    )
    return min(options, key=lambda text: len(text.split()), default=one_by_one)


def _listed(names: Sequence[str]) -> str:
    """Three numbers or more in a row are a range."""
    first = re.fullmatch(r"\((\d+)\)", names[0])
    is_run = first and list(names) == [f"({int(first[1]) + j})" for j in range(len(names))]
    return f"{names[0]}–{names[-1]}" if is_run and names[2:] else in_words(names)


def _sides(place: _Place, places: Sequence[_Place]) -> tuple[str, str] | None:
    """The columns of which a comparison is the difference, if the table has both."""
    record = place.model.record
    if record is None or record.method != COMPARISON:
        return None

    def effects(model: Model) -> list[float]:
        """At the comparison's quantiles. A mean is compared with each."""
        first = next(iter(model.entries.values()))
        rows = (model.entries.get(tau, first) for tau in place.model.entries)
        return [row[model.terms[0]].estimate for row in rows]

    others = sorted((p for p in places if p is not place), key=lambda p: p.panel != place.panel)
    for a, b in permutations(others, 2):
        if np.array_equal(np.subtract(effects(a.model), effects(b.model)), record.values[:, 0]):
            is_near = a.panel == b.panel == place.panel
            first, second = (p.column(places) if is_near else _named([p], places) for p in (a, b))
            return first, second
    return None


def _doubts(places: Sequence[_Place]) -> dict[Finding, list[_Place]]:
    found: dict[Finding, list[_Place]] = {}
    for place in places:
        record = place.model.record
        for finding in (*(record.findings if record else ()), *place.model.remarks):
            if finding.warns:
                found.setdefault(finding, []).append(place)
    return found


def _warnings(places: Sequence[_Place], style: Style) -> list[tuple[str, str]]:
    """Each with its remedy. An export that is not in detail only mentions them."""
    if style.plain and not style.detail:
        return [(text, "") for text in _cautions(places, style)]
    return [
        (f"Warning{_where(at, places, ' on ')}: {style.prose(doubt.statement)}", doubt.remedy)
        for doubt, at in _doubts(places).items()
    ]


def _where(some: Sequence[_Place], places: Sequence[_Place], word: str) -> str:
    return "" if len(some) == len(places) else word + _named(some, places)


def _cautions(places: Sequence[_Place], style: Style) -> list[str]:
    concerned: dict[str, set[_Place]] = {}
    for doubt, at in _doubts(places).items():
        text = style.prose(doubt.statement).removesuffix(".")
        caution = _CAUTIONS.get(doubt.kind, re.sub(r"^[A-Z][a-z]", lambda m: m[0].lower(), text))
        concerned.setdefault(caution, set()).update(at)
    texts = [
        caution + _where([place for place in places if place in at], places, " for ")
        for caution, at in concerned.items()
    ]
    return [f"Caution: {'; '.join(texts)}."] if texts else []
