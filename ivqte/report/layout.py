"""A table's content, free of any output format."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal, TypeAlias

from ivqte.base.storable import Storable

MOST_COLUMNS = 10  # that fit across a page
Spanning: TypeAlias = tuple[str, int, int]  # a text, its first column, and how many it takes


@dataclass(frozen=True)
class Column(Storable, stored_as="Column"):
    label: str
    group: str = ""  # adjacent columns of one group share a heading above their labels
    above: tuple[str, ...] = ()  # any tiers over the group, from the top

    @staticmethod
    def under(*headings: str) -> "Column":
        """From its headings, the top one first."""
        *above, group, label = ("", "", *headings)[min(2, len(headings)) :]
        return Column(label, group, tuple(above))

    @property
    def headings(self) -> tuple[str, ...]:
        return (*self.above, self.group, self.label)


@dataclass(frozen=True)
class Row(Storable, stored_as="Row"):
    label: str
    cells: tuple[str, ...] = ()
    # "under" belongs to the row above it. A panel and, within it, a heading have no cells.
    kind: Literal["main", "under", "panel", "heading"] = "main"
    spans: tuple[int, ...] = ()  # of the columns that each cell takes, if not one
    ruled: bool = False  # whether a rule above it sets it off from the estimates

    def spanned(self) -> list[Spanning]:
        """Each cell that shows."""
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

    def on_screen(self) -> "Layout":
        remedies = ("",) * (len(self.notes) - len(self.remedies)) + self.remedies
        notes = (" ".join(pair).strip() for pair in zip(self.notes, remedies, strict=True))
        return replace(self, notes=tuple(notes))

    def tiers(self) -> list[list[Spanning]]:
        """The lines of headings above the labels. No heading reaches across two of a higher tier."""
        depth = max((len(column.headings) for column in self.columns), default=0)
        stacks = [(("",) * depth + column.headings)[-depth:] for column in self.columns]
        tiers = []
        for tier in range(depth - 1):
            spans, start = [], 0
            for heads, run in groupby(stack[: tier + 1] for stack in stacks):
                spans.append((heads[-1], start, count := len(list(run))))
                start += count
            tiers += [spans] if any(name for name, _, _ in spans) else []
        return tiers

    def single_cells(self, column: int) -> list[str]:
        """Those of a column that take it alone."""
        rows = (row for row in self.rows if row.cells)
        return [row.cells[column] for row in rows if not row.spans or row.spans[column] == 1]

    def indent(self, row: Row) -> int:
        """In steps. Rows lie within any panels."""
        return int(row.kind != "panel" and any(other.kind == "panel" for other in self.rows))
