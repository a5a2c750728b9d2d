"""What a replication consists of, and how its cells are compared with the published ones."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ivqte.report.layout import Column, Layout, Row
from ivqte.report.table import Table


@dataclass(frozen=True)
class Cell:
    place: tuple[str, str, str]  # the table, the row and the column
    ours: float
    printed: str
    units: float  # the allowed gap, in units of the last printed digit
    share: float  # or as a share of the published value, if that is more

    @property
    def published(self) -> float:
        return float(self.printed)

    @property
    def places(self) -> int:
        return len(self.printed.partition(".")[2])

    @property
    def agrees(self) -> bool:
        allowed = max(self.units * 10.0**-self.places, self.share * abs(self.published))
        return bool(abs(self.ours - self.published) <= allowed * (1 + 1e-9))


def compare(
    table: str,
    printed: Mapping[str, str],
    ours: Mapping[str, Iterable[float]],
    columns: Iterable[object],
    units: float = 0.5,
    share: float = 0.0,
) -> list[Cell]:
    """Pair each printed row, in which "-" is a blank, with ours. Half a unit is rounding."""
    names = [str(column) for column in columns]
    return [
        Cell((table, row, name), float(value), text, units, share)
        for row, line in printed.items()
        for name, text, value in zip(names, line.split(), ours[row], strict=True)
        if text != "-"
    ]


def by_row(fits: Iterable[Any], column: str, terms: Iterable[str]) -> dict[str, list[float]]:
    """Each term's values across several fits or tidy frames, with NaN where a fit lacks it."""
    frames = [fit.tidy() if hasattr(fit, "tidy") else fit for fit in fits]
    return {
        term: [v for rows in frames for v in rows[rows.term == term][column].tolist() or [np.nan]]
        for term in terms
    }


def plain_table(title: str, columns: Iterable[Column], rows: Iterable[Row], note: str) -> Table:
    return Table(Layout(title, "", tuple(columns), tuple(rows), (f"Note: {note}",)))


@dataclass
class Replication:
    tables: dict[str, Table] = field(default_factory=dict)
    figures: dict[str, Any] = field(default_factory=dict)  # functions that draw on given axes
    cells: list[Cell] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def verdict(self) -> str:
        """How many cells agree in each table, and the ones that do not."""
        lines = []
        for table in dict.fromkeys(cell.place[0] for cell in self.cells):
            cells = [cell for cell in self.cells if cell.place[0] == table]
            rule = _rule(cells[0])
            lines.append(
                f"{table}: {sum(c.agrees for c in cells)} of {len(cells)} cells agree {rule}."
            )
            lines += [
                f"  {c.place[1]}, {c.place[2]}: {c.ours:,.{c.places + 1}f} here, {c.printed} published"
                for c in cells
                if not c.agrees
            ]
        if self.cells:
            lines.append(
                f"In all, {sum(c.agrees for c in self.cells)} of {len(self.cells)} cells agree."
            )
        return "\n".join([*lines, *self.remarks])


def _rule(cell: Cell) -> str:
    if cell.share:
        return f"within {cell.share:.0%}"
    if cell.units == 0.5:
        return "to the printed digits"
    return f"within {cell.units:g} in the last printed digit"
