"""A table's content, free of any output format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby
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
    # "under" belongs to the row above it. A panel and, within it, a heading have no cells.
    kind: Literal["main", "under", "panel", "heading"] = "main"
    spans: tuple[int, ...] = ()  # of the columns that each cell takes, if not one

    def spanned(self) -> list[tuple[str, int, int]]:
        """Each cell that shows, with its first column and how many it takes."""
        spans = self.spans or (1,) * len(self.cells)
        return [(self.cells[j], j, span) for j, span in enumerate(spans) if span]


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

    def indent(self, row: Row) -> int:
        """In steps. Rows lie within any panels."""
        return int(row.kind != "panel" and any(each.kind == "panel" for each in self.rows))

    def blocks(self) -> list["Layout"]:
        """The table cut between its models into stacked blocks, if it is too wide for a page. Only
        a model that is too wide by itself is cut."""
        sizes = []
        for name, _, span in self.groups() or [("", 0, len(self.columns))]:
            pieces = math.ceil(span / MOST_COLUMNS) if name else span
            width = math.ceil(span / max(pieces, 1))
            sizes += [min(width, span - start) for start in range(0, span, max(width, 1))]
        packings = (_packed(sizes, most) for most in range(max(sizes, default=1), MOST_COLUMNS + 1))
        counts = min(packings, key=len)
        starts = accumulate(counts, initial=0)
        return [
            self._part(start, count, max(counts))
            for start, count in zip(starts, counts, strict=False)
        ]

    def _part(self, start: int, count: int, width: int) -> "Layout":
        own, blank = slice(start, start + count), width - count

        def cut(row: Row) -> Row:
            spans = [min(span, count - j) for j, span in enumerate(row.spans[own])]
            spans = [1] * count if spans and not spans[0] else spans
            return replace(
                row,
                cells=row.cells[own] + ("",) * blank,
                spans=(*spans, *[1] * blank) if spans else (),
            )

        rows = tuple(cut(row) if row.cells else row for row in self.rows)
        return replace(self, columns=self.columns[own] + (Column(""),) * blank, rows=rows)


def _packed(sizes: Sequence[int], most: int) -> list[int]:
    counts = [0]
    for size in sizes:
        counts += [0] * (counts[-1] + size > most)
        counts[-1] += size
    return counts
