"""The keywords of a table, and what they make of its labels, digits and notes."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from ivqte.base import arguments, guesses
from ivqte.base.findings import Finding
from ivqte.errors import IvqteError, choice, suggest
from ivqte.formula.roles import CONSTANT
from ivqte.report import wording
from ivqte.report.layout import Layout
from ivqte.report.panels import Key

Down: TypeAlias = Literal["terms", "quantiles", "fits"]
_ANSWERS = {"True": "yes", "False": "no"}
_STARS = (0.1, 0.05, 0.01)
KEYWORDS = ("rows", "labels", "title", "digits", "stars", "extra", "notes", "down")


@dataclass(frozen=True)
class Style:
    rows: Sequence[str] | None = None
    labels: Mapping[str, str] | None = None
    title: str | None = None
    digits: int | Sequence[int] | None = None
    stars: bool | Sequence[float] = False
    extra: Mapping[str, Any] | None = None
    notes: str | Sequence[str] | bool | None = None
    down: str | None = None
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

    @property
    def cuts(self) -> list[Any]:
        """The p-value below which each further star is given."""
        if self.stars is None or (np.ndim(self.stars) == 0 and self.stars in (True, False)):
            return list(_STARS) if self.stars else []
        given = np.ravel(self.stars).tolist()
        return sorted(given, reverse=True) if all(map(arguments.is_number, given)) else given

    @property
    def last_sentences(self) -> list[str]:
        parts = [f"{'*' * count} p < {cut:g}" for count, cut in enumerate(self.cuts, 1)]
        added = [self.notes] if isinstance(self.notes, str) and self.notes else []
        return [", ".join(parts) + ".", *added] if parts else added

    def with_titles(self, titles: Mapping[str, str]) -> "Style":
        """With a file's labels for the variables that the user gave none."""
        return replace(self, titles={**titles, **self.titles})

    def both(self, layout: Callable[["Style"], Layout]) -> tuple[Layout, Layout]:
        """For a paper, and for the screen."""
        return layout(replace(self, plain=True)), layout(self)

    @property
    def _names(self) -> dict[str, str]:
        return {**self.titles, CONSTANT: "Constant", **(self.labels or {})}

    def name(self, name: str) -> str:
        """A fit's, a panel's, a group's or an extra row's, which is no formula."""
        if name in self._names or not isinstance(name, Key):
            variable, sign, value = name.partition(" = ")
            return str(self._names.get(name, f"{self._names.get(variable, variable)}{sign}{value}"))
        return ", ".join(self._part(variable, value) for variable, value in name.parts)

    def _part(self, variable: str, value: str | None) -> str:
        """Of a `Key`: an outcome, or a group. In a paper, a condition's groups are "yes" and "no"."""
        if value is None:
            return self.label(variable)
        value = _ANSWERS.get(value, value) if self.plain and variable.endswith(")") else value
        return f"{self.label(variable)} = {wording.shortened(value)}"

    def label(self, name: str) -> str:
        """A term's or a variable's."""
        names = self._names
        return str(names[name]) if name in names else wording.shortened(self._from_parts(name))

    def _from_parts(self, name: str) -> str:
        """The label of a term that has none itself, from those of its variables."""
        names = self._names
        if (group := name.partition(" = "))[0] in names:
            return f"{names[group[0]]} = {group[2]}"
        if self.plain and (part := re.fullmatch(r"([\w.]+\(.*\))( = |: )([^()]*)", name)):
            return wording.term(part[1], names) + part[2] + _ANSWERS.get(part[3], part[3])
        if self.plain:
            return wording.term(name, names)
        dummy = re.fullmatch(r"(?:C\()?(.+?)\)?\[(?:T\.)?([^\[\]]*)\]", name)
        return f"{names[dummy[1]]}: {dummy[2]}" if dummy and dummy[1] in self.titles else name

    def prose(self, text: str) -> str:
        return wording.shortened(wording.prose(text, self._names) if self.plain else text)

    def noted(
        self, layout: Layout, sentences: Sequence[str], findings: Sequence[Finding]
    ) -> Layout:
        worded = [replace(f, statement=self.prose(f.statement)) for f in findings]
        return self.replaced(layout.noting([*sentences, *self.last_sentences], worded))

    def replaced(self, layout: Layout) -> Layout:
        """With the user's notes in place of ours, if that was asked."""
        if isinstance(self.notes, str) or self.notes is None or self.notes is True:
            return layout
        return replace(layout, notes=tuple(self.notes or ()), remedies=())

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
                hint = suggest(name, available)
                raise IvqteError(f"rows= names {name!r}, which no fit has. {hint}")
        return rows
