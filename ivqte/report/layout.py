"""A table's content, free of any output format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

from ivqte.base.findings import Finding

MOST_COLUMNS = 10


@dataclass(frozen=True)
class Column:
    label: str
    group: str = ""  # adjacent columns of one group share a heading above their labels


@dataclass(frozen=True)
class Row:
    label: str
    cells: tuple[str, ...] = ()
    kind: Literal["main", "under", "panel"] = "main"  # "under" belongs to the row above it


@dataclass(frozen=True)
class Layout:
    title: str
    subtitle: str
    columns: tuple[Column, ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...] = ()
    remedies: tuple[str, ...] = ()  # for the last notes; they are for the screen, not for a paper

    def noting(self, sentences: Sequence[str], findings: Sequence[Finding]) -> "Layout":
        """With one note of the `sentences` and the plain findings, and one for each warning."""
        plain = [*sentences, *(each.statement for each in findings if not each.warns)]
        advice = " ".join(each.remedy for each in findings if each.remedy and not each.warns)
        doubts = [each for each in findings if each.warns]
        notes = ("Note: " + " ".join(plain), *(f"Warning: {each.statement}" for each in doubts))
        return replace(self, notes=notes, remedies=(advice, *(each.remedy for each in doubts)))

    def on_screen(self) -> "Layout":
        remedies = ("",) * (len(self.notes) - len(self.remedies)) + self.remedies
        return replace(
            self, notes=tuple(" ".join(p).strip() for p in zip(self.notes, remedies, strict=True))
        )

    def groups(self) -> list[tuple[str, int, int]]:
        """Each heading above the labels, with its first column and how many it spans."""
        found = []
        for name, run in groupby(enumerate(self.columns), key=lambda item: item[1].group):
            places = [place for place, _ in run]
            found.append((name, places[0], len(places)))
        return found if any(name for name, _, _ in found) else []

    def blocks(self) -> list["Layout"]:
        """The table cut into stacked blocks of equal width, if it is too wide for a page."""
        count = len(self.columns)
        width = math.ceil(count / math.ceil(count / MOST_COLUMNS))
        return [self._part(start, width) for start in range(0, count, width)]

    def _part(self, start: int, width: int) -> "Layout":
        columns = self.columns[start : start + width]
        blank = width - len(columns)
        rows = [
            replace(row, cells=row.cells[start : start + width] + ("",) * blank)
            for row in self.rows
        ]
        return replace(self, columns=columns + (Column(""),) * blank, rows=tuple(rows))
