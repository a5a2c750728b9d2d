"""The keywords of a table, and what they make of its labels, digits and notes."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from ivqte.base import arguments, guesses
from ivqte.base.findings import Finding
from ivqte.errors import IvqteError, choice, suggest
from ivqte.formula.roles import CONSTANT
from ivqte.record.record import group_value
from ivqte.report import wording
from ivqte.report.layout import Layout
from ivqte.report.panels import Key

Down: TypeAlias = Literal["terms", "quantiles", "fits"]
Beneath: TypeAlias = Literal["se", "interval", "p", "p_holm", "p_stepdown", "q_value"]
_ANSWERS = {"True": "yes", "False": "no"}
_STARS = (0.1, 0.05, 0.01)
KEYWORDS = (
    "rows",
    "labels",
    "title",
    "digits",
    "stars",
    "extra",
    "notes",
    "down",
    "beneath",
    "detail",
)


@dataclass(frozen=True)
class Style:
    rows: Sequence[str] | None = None
    labels: Mapping[str, Any] | None = None
    title: str | None = None
    digits: int | Sequence[int] | None = None
    stars: bool | Sequence[float] = False
    extra: Mapping[str, Any] | None = None
    notes: str | Sequence[str] | bool | None = None
    down: str | None = None
    beneath: str | None = None
    detail: bool = False
    titles: Mapping[str, str] = field(default_factory=dict)
    plain: bool = False  # for a paper and not for the screen, where terms keep their spelling

    @staticmethod
    def of(caller: str, keywords: Mapping[str, Any]) -> "Style":
        for name in keywords.keys() - KEYWORDS:
            raise guesses.no_keyword(caller, name, KEYWORDS, guesses.OF_TABLES.get(name.lower()))
        return Style(**keywords)

    def __post_init__(self) -> None:
        for places in [] if self.digits is None else np.ravel(self.digits).tolist():
            arguments.whole_number("digits", places, 0)
        if not (self.labels is None or isinstance(self.labels, Mapping)):
            raise IvqteError('labels= must map names to labels, as in labels={"inc": "Income"}.')
        if not (self.extra is None or isinstance(self.extra, Mapping)):
            raise IvqteError(
                'extra= must map labels to values, as in extra={"Controls": ["No", "Yes"]}.'
            )
        if not (all(arguments.is_number(cut) and 0 < cut < 1 for cut in self.cuts)):
            raise IvqteError(
                f"stars={self.stars!r} must be True, False or some p-values, as in [0.05, 0.01]."
            )
        notes = self.notes
        is_list = isinstance(notes, list | tuple) and all(isinstance(n, str) for n in notes)
        if not (is_list or isinstance(notes, str | bool | None)):
            raise IvqteError(
                "notes= takes text to add, a list of texts in place of ours, or False for none."
            )
        if self.down is not None:
            choice("down", self.down, get_args(Down))
        if self.beneath is not None:
            choice("beneath", self.beneath, get_args(Beneath))
        arguments.flag("detail", self.detail)

    @property
    def cuts(self) -> list[Any]:
        """The p-value below which each further star is given."""
        if self.stars is None or (np.ndim(self.stars) == 0 and self.stars in (True, False)):
            return list(_STARS) if self.stars else []
        given = np.ravel(self.stars).tolist()
        return sorted(given, reverse=True) if all(map(arguments.is_number, given)) else given

    @property
    def stars_sentence(self) -> list[str]:
        parts = [f"{'*' * count} p < {cut:g}" for count, cut in enumerate(self.cuts, 1)]
        return [", ".join(parts) + "."] if parts else []

    @property
    def last_sentences(self) -> list[str]:
        added = [self.notes] if isinstance(self.notes, str) and self.notes else []
        return [*self.stars_sentence, *added]

    @property
    def goes_by_place(self) -> bool:
        """Whether any values are listed for the columns or the panels, as the user gave those."""
        values = (self.digits, *(self.extra or {}).values())
        return any(isinstance(each, Iterable) and not isinstance(each, str) for each in values)

    def with_titles(self, titles: Mapping[str, str]) -> "Style":
        """With a file's labels for the variables that the user gave none."""
        return replace(self, titles={**titles, **self.titles})

    def both(self, layout: Callable[["Style"], Layout]) -> tuple[Layout, Layout]:
        """For a paper, and for the screen."""
        return layout(replace(self, plain=True)), layout(self)

    @cached_property
    def given(self) -> dict[str, str]:
        """The user's labels. {"sex": {1: "Men"}} is short for {"sex = 1": "Men"}."""
        given: dict[str, str] = {}
        for name, label in (self.labels or {}).items():
            if isinstance(label, Mapping):
                given |= {f"{name} = {group_value(level)}": text for level, text in label.items()}
            else:
                given[name] = label
        return given

    @cached_property
    def _names(self) -> dict[str, str]:
        return {**self.titles, CONSTANT: "Constant", **self.given}

    def name(self, name: str) -> str:
        """A fit's, a panel's, a group's or an extra row's, which is no formula."""
        if name in self._names or not isinstance(name, Key):
            variable, sign, value = name.partition(" = ")
            return str(self._names.get(name, f"{self._names.get(variable, variable)}{sign}{value}"))
        return ", ".join(self._part(variable, value) for variable, value in name.parts)

    def level(self, variable: str, level: str) -> str | None:
        """The user's label for a level, if there is one. A variable's own label comes before it."""
        if (whole := self.given.get(f"{variable} = {level}")) is not None:
            return str(whole)
        parts = [str(self.given[part]) for part in (variable, level) if part in self.given]
        return ": ".join(parts) if level in self.given else None

    def _part(self, variable: str, value: str | None) -> str:
        """Of a `Key`: an outcome, or a group. In a paper, a condition's groups are "yes" and "no"."""
        if value is None:
            return self.label(variable)
        answer = _ANSWERS.get(value, value) if self.plain and variable.endswith(")") else value
        return (
            self.level(variable, value) or f"{self.label(variable)} = {wording.shortened(answer)}"
        )

    def label(self, name: str) -> str:
        """A term's or a variable's."""
        names = self._names
        return str(names[name]) if name in names else wording.shortened(self._from_parts(name))

    def _from_parts(self, name: str) -> str:
        """The label of a term that has none itself, from those of its variables and levels."""
        names = self._names
        if (group := name.partition(" = "))[0] in names:
            return f"{names[group[0]]} = {group[2]}"
        if self.plain and (part := re.fullmatch(r"([\w.]+\(.*\))( = |: )([^()]*)", name)):
            return wording.term(part[1], names) + part[2] + _ANSWERS.get(part[3], part[3])
        dummies = {part: found for part in wording.factors(name) if (found := wording.dummy(part))}
        levels = {part: text for part, found in dummies.items() if (text := self.level(*found))}
        variables = {
            dummies[part][0] if part in dummies else part for part in wording.factors(name)
        }
        # The screen keeps a term's spelling, for rows= and contrast(), until a label reaches it.
        is_labelled = levels or variables & self.given.keys()
        if self.plain or is_labelled or (name in dummies and variables <= self.titles.keys()):
            return wording.term(name, names | levels)
        return name

    def prose(self, text: str) -> str:
        return wording.shortened(wording.prose(text, self._names) if self.plain else text)

    def noted(
        self, layout: Layout, sentences: Sequence[str], findings: Sequence[Finding]
    ) -> Layout:
        """With one note of the `sentences` and the plain findings, and one for each warning."""
        plain = [finding for finding in findings if not finding.warns]
        note = [*sentences, *self.last_sentences, *(self.prose(f.statement) for f in plain)]
        warnings = [(f"Warning: {self.prose(f.statement)}", f.remedy) for f in findings if f.warns]
        return self.with_note(layout, note, warnings, " ".join(f.remedy for f in plain if f.remedy))

    def with_note(
        self,
        layout: Layout,
        sentences: Sequence[str],
        warnings: Sequence[tuple[str, str]],
        advice: str = "",
    ) -> Layout:
        """Each of the `warnings` comes with its remedy. The user's notes may stand in place of ours,
        but the screen keeps its warnings."""
        notes = [(f"Note: {' '.join(sentences)}", advice), *warnings]
        if not (isinstance(self.notes, str) or self.notes is None or self.notes is True):
            notes = [*((text, "") for text in self.notes or ()), *(() if self.plain else warnings)]
        texts, remedies = zip(*notes, strict=True) if notes else ((), ())
        return replace(layout, notes=texts, remedies=remedies)

    def places(self, suited: Sequence[int]) -> list[int]:
        """The decimals of each column in a row: the user's, or else those that suit it."""
        given = list(suited) if self.digits is None else np.ravel(self.digits).astype(int).tolist()
        if len(given) not in (1, len(suited)):
            raise IvqteError(
                f"digits= must be one number, or one for each of the {len(suited)} columns."
            )
        return list(given * (len(suited) // len(given)))

    def chosen(self, default: Sequence[str], others: Sequence[str] = ()) -> list[str]:
        if self.rows is None:
            return list(default)
        rows = [self.rows] if isinstance(self.rows, str) else list(self.rows)
        available = list(dict.fromkeys([*default, *others]))
        for name in rows:
            if name not in available:
                ours = guesses.OF_ROWS.get(str(name).lower().replace(" ", "_"))
                hint = f"Here, use {ours}." if ours else suggest(name, available)
                raise IvqteError(f"rows= names {name!r}, which no fit has. {hint}")
        return rows
