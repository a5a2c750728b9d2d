"""The keywords of a table, and what they make of its labels, digits and notes."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ivqte.base import arguments, guesses
from ivqte.base.findings import Finding
from ivqte.errors import IvqteError, choice, suggest
from ivqte.formula.roles import CONSTANT
from ivqte.report import wording
from ivqte.report.layout import Layout

_ANSWERS = {"True": "yes", "False": "no"}
_STARS = (0.1, 0.05, 0.01)
KEYWORDS = ("rows", "labels", "title", "digits", "stars", "extra", "notes", "down")


class Key(str):
    """The name of one of several fits. Its `parts` are an outcome, or variables with their values."""

    parts: tuple[tuple[str, str | None], ...]

    @staticmethod
    def of(parts: Iterable[tuple[str, str | None]]) -> "Key":
        parts = tuple(parts)
        key = Key(
            ", ".join(name if value is None else f"{name} = {value}" for name, value in parts)
        )
        key.parts = parts
        return key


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
            ours = guesses.OF_TABLES.get(name.lower())
            hint = f"Here, use {ours}." if ours else suggest(name, KEYWORDS)
            raise guesses.NoKeywordError(f"{caller}() has no keyword {name!r}. {hint}")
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
        listed = isinstance(self.notes, list | tuple) and all(
            isinstance(n, str) for n in self.notes
        )
        if not (listed or isinstance(self.notes, str | bool | None)):
            raise IvqteError(
                "notes= takes text to add, a list of texts in place of ours, or False for none."
            )
        if self.down is not None:
            choice("down", self.down, ("terms", "quantiles", "fits"))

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
        own = [self.notes] if isinstance(self.notes, str) and self.notes else []
        return [", ".join(parts) + ".", *own] if parts else own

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
        return ", ".join(
            self.label(variable)
            if value is None
            else f"{self.label(variable)} = {self.value(value, variable)}"
            for variable, value in name.parts
        )

    def value(self, text: str, variable: str = "") -> str:
        is_condition = self.plain and variable.endswith(")")
        return wording.shortened(_ANSWERS.get(text, text) if is_condition else text)

    def label(self, name: str) -> str:
        """A term's or a variable's."""
        return (
            str(self._names[name]) if name in self._names else wording.shortened(self._label(name))
        )

    def _label(self, name: str) -> str:
        own = self._names
        if (group := name.partition(" = "))[0] in own:
            return f"{own[group[0]]} = {group[2]}"
        if self.plain and (part := re.fullmatch(r"([\w.]+\(.*\))( = |: )([^()]*)", name)):
            return wording.term(part[1], own) + part[2] + _ANSWERS.get(part[3], part[3])
        if self.plain:
            return wording.term(name, own)
        dummy = re.fullmatch(r"(?:C\()?(.+?)\)?\[(?:T\.)?([^\[\]]*)\]", name)
        return f"{own[dummy[1]]}: {dummy[2]}" if dummy and dummy[1] in self.titles else name

    def prose(self, text: str) -> str:
        return wording.shortened(wording.prose(text, self._names) if self.plain else text)

    def noted(
        self, layout: Layout, sentences: Sequence[str], findings: Sequence[Finding]
    ) -> Layout:
        worded = [replace(each, statement=self.prose(each.statement)) for each in findings]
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
        rows, available = (
            [self.rows] if isinstance(self.rows, str) else list(self.rows),
            list(dict.fromkeys([*default, *others])),
        )
        for name in rows:
            if name not in available:
                raise IvqteError(
                    f"rows= names {name!r}, which no fit has. {suggest(name, available)}"
                )
        return rows
