"""A table's content, free of any output format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby, pairwise
from typing import Literal

from ivqte.base.findings import Finding
from ivqte.base.storable import Storable

MOST_COLUMNS = 10  # that fit across a page


@dataclass(frozen=True)
class Column(Storable, stored_as="Column"):
    label: str
    group: str = ""  # adjacent columns of one group share a heading above their labels


@dataclass(frozen=True)
class Row(Storable, stored_as="Row"):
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
class Layout(Storable, stored_as="Layout"):
    title: str
    subtitle: str
    columns: tuple[Column, ...]
    rows: tuple[Row, ...]
    notes: tuple[str, ...] = ()
    remedies: tuple[str, ...] = ()  # for the last notes; they are for the screen, not for a paper

    def noting(self, sentences: Sequence[str], findings: Sequence[Finding]) -> "Layout":
        """With one note of the `sentences` and the plain findings, and one for each warning."""
        plain = [finding for finding in findings if not finding.warns]
        warnings = [finding for finding in findings if finding.warns]
        note = " ".join([*sentences, *(finding.statement for finding in plain)])
        advice = " ".join(finding.remedy for finding in plain if finding.remedy)
        notes = (f"Note: {note}", *(f"Warning: {warning.statement}" for warning in warnings))
        return replace(self, notes=notes, remedies=(advice, *(w.remedy for w in warnings)))

    def on_screen(self) -> "Layout":
        remedies = ("",) * (len(self.notes) - len(self.remedies)) + self.remedies
        notes = (" ".join(pair).strip() for pair in zip(self.notes, remedies, strict=True))
        return replace(self, notes=tuple(notes))

    def groups(self) -> list[tuple[str, int, int]]:
        """Each heading above the labels, with its first column and how many it spans."""
        groups = []
        for name, run in groupby(enumerate(self.columns), key=lambda item: item[1].group):
            places = [place for place, _ in run]
            groups.append((name, places[0], len(places)))
        return groups if any(name for name, _, _ in groups) else []

    def indent(self, row: Row) -> int:
        """In steps. Rows lie within any panels."""
        return int(row.kind != "panel" and any(other.kind == "panel" for other in self.rows))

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
        bounds = pairwise(accumulate(counts, initial=0))
        return [self._part(start, end, max(counts)) for start, end in bounds]

    def _part(self, start: int, end: int, width: int) -> "Layout":
        """Those columns, and blank ones up to `width`."""
        count, blank = end - start, width - (end - start)

        def cut(row: Row) -> Row:
            spans = [min(span, count - j) for j, span in enumerate(row.spans[start:end])]
            spans = [1] * count if spans and not spans[0] else spans
            cells = row.cells[start:end] + ("",) * blank
            return replace(row, cells=cells, spans=(*spans, *[1] * blank) if spans else ())

        rows = tuple(cut(row) if row.cells else row for row in self.rows)
        return replace(self, columns=self.columns[start:end] + (Column(""),) * blank, rows=rows)


def _packed(sizes: Sequence[int], most: int) -> list[int]:
    """The widths of blocks that take the `sizes` in order, with at `most` so many columns in each."""
    counts = [0]
    for size in sizes:
        if counts[-1] + size > most:
            counts.append(0)
        counts[-1] += size
    return counts
