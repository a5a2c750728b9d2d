"""What a table's note says of one fit, at each of several lengths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto

from ivqte.base.findings import unmarked
from ivqte.derived import baselines
from ivqte.derived.sides import method_name
from ivqte.errors import counted, in_words
from ivqte.formula.roles import CONSTANT
from ivqte.formula.syntax import Term, spell
from ivqte.record.record import COMPARISON, Record
from ivqte.report import score_in_words
from ivqte.report.fitted import FRAME_LEVEL, Model
from ivqte.report.style import Style
from ivqte.report.usual_rows import fixed_effects

_OF_THE_METHOD = ("smoother", "projection", "method", "first_stage", "errors")  # kinds of notes
_LOSSES = ("file", "dropped_rows", "dropped_terms", "coding", "support", "overlap", "undefined")


class Length(IntEnum):
    WHOLE = auto()  # with every finding
    LONG = auto()  # with those on the method
    USUAL = auto()
    SHORT = auto()  # the score's added terms are not listed
    SHORTEST = auto()  # the controls are only counted


class Topic(IntEnum):
    """In the order of a note."""

    SUBJECT = auto()
    CODING = auto()
    INSTRUMENTS = auto()
    CONTROLS = auto()
    FIXED_EFFECTS = auto()
    SCORE = auto()
    SAMPLE = auto()
    BASELINE = auto()
    ERRORS = auto()
    OF_THE_ERRORS = auto()
    TIES = auto()
    FURTHER = auto()


OF_THE_FITS = range(Topic.CODING, Topic.ERRORS)


@dataclass(frozen=True)
class Sentence:
    topic: Topic
    text: str
    # If no other fit says otherwise, it needs no list of the columns that it is about.
    goes_without_saying: bool = False
    starts_with_name: bool = False


@dataclass(frozen=True)
class Voice:
    style: Style
    length: Length
    terms: Sequence[str]  # that the table shows
    is_summary: bool
    shared_controls: frozenset[Term]  # those of every fit that has any
    clusters_differ: bool  # among the fits, so that each says it in a sentence of its own


def of(
    model: Model, voice: Voice, names: Sequence[str], sides: tuple[str, str] | None
) -> Iterator[Sentence]:
    """`names` has the fit's heading, if it has one, and `sides` those of a difference's two fits."""
    style = voice.style
    if (record := model.record) is None:
        yield Sentence(Topic.ERRORS, _of_a_frame(model, style))
        return
    if sides:
        yield Sentence(Topic.SUBJECT, "{} less {}.".format(*sides), starts_with_name=True)
    elif subject := _subject(record, voice, names):
        yield Sentence(Topic.SUBJECT, subject)
    if record.method != COMPARISON:
        yield from _roles(record, voice)
        yield from _first_step(record, voice)
    if record.sample.weighted:
        yield Sentence(Topic.SAMPLE, "Sampling weights are used.")
    if record.link and (set(model.terms) - set(record.terms)) & baselines.LABELS.keys():
        which = "Outcomes with and without" if "Y1" in model.terms else "Outcomes without"
        yield Sentence(Topic.BASELINE, f"{which} treatment are at the treated's mean covariates.")
    yield from _errors(model, record, voice)
    notes = [each for each in record.findings if not each.warns]
    if voice.length > Length.WHOLE:
        notes = [n for n in notes if voice.length == Length.LONG and n.kind in _OF_THE_METHOD]
    for note in (*notes, *(remark for remark in model.remarks if not remark.warns)):
        yield Sentence(Topic.FURTHER, style.prose(note.statement))


def losses(model: Model, voice: Voice) -> Iterator[Sentence]:
    """What the screen adds to a short note, so that nothing is dropped or recoded in silence. Among
    several fits, the row of observations stands for the rows."""
    kinds: tuple[str, ...] = _LOSSES if voice.is_summary else ("dropped_terms", "coding")
    if voice.is_summary and voice.length > Length.LONG:
        kinds += ("method",)
    for note in model.record.findings if model.record else ():
        if note.kind in kinds and not (note.warns or _says_who_is_treated(note.statement)):
            yield Sentence(Topic.FURTHER, voice.style.prose(note.statement), starts_with_name=True)


def _says_who_is_treated(statement: str) -> bool:
    return statement.startswith(("The treatment ", "The instrument "))


def _subject(record: Record, voice: Voice, names: Sequence[str]) -> str:
    """A heading that names the method says that much itself."""
    subject, method = unmarked(record.subject), method_name(record)
    if voice.length >= Length.SHORT:
        subject = subject.partition(". Both ")[0]
    if voice.length > Length.WHOLE and method.lower() in map(str.lower, names):
        subject = subject.removesuffix(f", by {method}")
        if method.isupper():  # OLS and 2SLS
            return ""
    size = counted(record.sample.size, "observation")
    first, stop, rest = voice.style.prose(subject).partition(". ")
    return f"{first}{f', on {size}' * voice.is_summary}{stop}{rest}."


def _listed(terms: Sequence[Term], style: Style) -> list[str]:
    return [style.label(name.replace("`", "")) for name in spell(terms)]


def _is_or_are(noun: str, names: Sequence[str]) -> str:
    return f"The {noun}{'s are' if names[1:] else ' is'} {in_words(names)}."


def _roles(record: Record, voice: Voice) -> Iterator[Sentence]:
    roles, style = record.sample.roles, voice.style
    if voice.length == Length.WHOLE or record.terms[0] not in voice.terms:
        treatments = _listed([(roles.treatment,), *roles.further], style)
        yield Sentence(Topic.CODING, _is_or_are("treatment", treatments))
    for note in record.findings if voice.length > Length.WHOLE else ():
        if note.kind == "coding" and not note.warns and _says_who_is_treated(note.statement):
            yield Sentence(Topic.CODING, style.prose(note.statement), goes_without_saying=True)
    if products := _listed(
        [term for term in roles.interactions if term not in roles.further], style
    ):
        text = f"The coefficient of {style.label(record.terms[0])} is its effect apart from {in_words(products)}."
        yield Sentence(Topic.CODING, text)
    if instruments := _listed(roles.instruments, style):
        text = _is_or_are("instrument", instruments)
        yield Sentence(Topic.INSTRUMENTS, text, goes_without_saying=True)
    is_shown = record.link and set(record.terms) - {CONSTANT} <= set(voice.terms)
    if (controls := _listed(roles.covariates, style)) and (
        voice.length == Length.WHOLE or not is_shown
    ):
        text = _is_or_are("control", controls)
        own = _listed(
            [term for term in roles.covariates if term not in voice.shared_controls], style
        )
        if voice.length == Length.SHORTEST and controls[2:]:  # it keeps what tells the fits apart
            more = f", including {in_words(own[:2])}" if own else ""
            text = min(
                text, f"There are {len(controls)} controls{more}.", key=lambda t: len(t.split())
            )
        yield Sentence(Topic.CONTROLS, text)
    if effects := fixed_effects(record, style):
        yield Sentence(Topic.FIXED_EFFECTS, f"There are fixed effects for {in_words(effects)}.")


def _first_step(record: Record, voice: Voice) -> Iterator[Sentence]:
    if voice.length == Length.WHOLE:  # the findings say it
        return
    if text := score_in_words.for_a_note(record, lists_terms=voice.length < Length.SHORT):
        yield Sentence(Topic.SCORE, voice.style.prose(text), goes_without_saying=True)
    is_trimmed = any(f.kind in ("support", "overlap") and not f.warns for f in record.findings)
    if is_trimmed and (voice.style.plain or not voice.is_summary):  # there the screen has the count
        yield Sentence(Topic.SAMPLE, "Rows without overlap are trimmed.")


def _of_a_frame(model: Model, style: Style) -> str:
    level = "Confidence" if "conf_low" in model.source else f"{100 * FRAME_LEVEL:g}% confidence"
    texts = {"interval": f"{level} intervals are in brackets.", "p": "p-values are in brackets."}
    return texts.get(style.beneath or "", "Standard errors are in parentheses.")


def _errors(model: Model, record: Record, voice: Voice) -> Iterator[Sentence]:
    rule, beneath, level = record.inference.rule, voice.style.beneath, record.inference.level
    kind, clustered = rule.name if rule.refits else "robust", _clustered(record, voice)
    if clustered and voice.clusters_differ:
        yield Sentence(Topic.OF_THE_ERRORS, f"The standard errors are {clustered}.")
        clustered = ""
    text = f"{kind.capitalize()} standard errors are in parentheses{clustered and ', '}{clustered}."
    if beneath not in (None, "se"):
        named = {"p": "p-values", "interval": f"{100 * level:g}% confidence intervals"}
        what = named.get(beneath or "", "For the effects, adjusted p-values")
        text = f"{what} are in brackets, from {kind} standard errors{clustered and ' '}{clustered}."
    yield Sentence(Topic.ERRORS, text)
    if (
        record.sample.estimated_score
        and voice.length <= Length.LONG
        and record.method != COMPARISON
        and not score_in_words.is_constant(record)
    ):
        yield Sentence(
            Topic.OF_THE_ERRORS, "The standard errors include the estimation of the score."
        )
    entries = (row[term] for row in model.entries.values() for term in voice.terms if term in row)
    if any(entry.is_tied for entry in entries):
        text = f"{'The intervals' if beneath == 'interval' else 'The p-values'} allow for tied outcomes."
        if beneath == "se":
            text = "Where outcomes are tied, a standard error is missing or too small."
        yield Sentence(Topic.TIES, text, goes_without_saying=True)


def _clustered(record: Record, voice: Voice) -> str:
    """Among several fits the counts are left out, so that more of them can share the sentence."""
    sample = record.sample
    if not (sample.clusters or sample.cluster_names):
        return ""
    names = [voice.style.label(name) for name in sample.cluster_names if not name.endswith("=")]
    text = "clustered" + " in two ways" * (len(sample.clusters) == 2)
    text += f" by {in_words(names)}" if names and len(names) == len(sample.cluster_names) else ""
    if sample.clusters and (voice.is_summary or voice.length == Length.WHOLE):
        text += f" ({in_words(f'{count:,}' for count in sample.clusters)} clusters)"
    return text
