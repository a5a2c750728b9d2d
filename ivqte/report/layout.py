"""A table's content, free of any output format."""

import math
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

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
