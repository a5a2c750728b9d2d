"""Find the table in rows of cells: its header, its body, and what surrounds them."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import takewhile, zip_longest
from typing import Any, TypeAlias

from ivqte.base.findings import Log, quoted
from ivqte.errors import IvqteError, counted, listing
from ivqte.files import totals, values
from ivqte.files.labels import Wanted
from ivqte.files.values import clean

Rows: TypeAlias = list[tuple[int, list[Any]]]  # each with its line's number

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\b.{0,12}", re.IGNORECASE)
_SAMPLE = 200  # rows among which the header is looked for, and the columns of numbers are told


def cleaned(rows: Iterable[tuple[int, list[Any]]]) -> Iterator[tuple[int, list[Any]]]:
    """The rows that are not empty, with their cells cleaned."""
    return ((line, cells) for line, row in rows if filled(cells := list(map(clean, row))))


def split(rows: Rows, header: int | None) -> tuple[int, list[str], Rows]:
    """From clean rows that are not empty: the header's line, its names, and the rows below."""
    if len(rows) < 2:
        raise IvqteError("There is no table: it needs a header and at least one row.")
    lines = [line for line, _ in rows]
    if header is not None and header not in lines:
        raise IvqteError(f"header={header} is an empty line, or past the end. Count from 1.")
    start = _header(rows[:_SAMPLE]) if header is None else lines.index(header)
    return rows[start][0], [_name(cell) for cell in rows[start][1]], rows[start + 1 :]


def column_names(names: list[str], line: int, wanted: Wanted) -> dict[int, str]:
    """Those that are to be read, by their places."""
    every = [name or f"column_{j + 1}" for j, name in enumerate(names)]
    chosen = set(wanted(every))
    for name, count in Counter(every).items():
        if count > 1 and name in chosen:
            raise IvqteError(f"The header on line {line} has {name!r} twice. Rename one.")
    return {j: name for j, name in enumerate(every) if name in chosen}


def _name(cell: Any) -> str:
    return " ".join(str(clean(cell)).split())


def filled(row: list[Any]) -> int:
    return len(row) - row.count("")


def _header(sample: Rows) -> int:
    """The first row that is about as full as those below. What lies above it is a title."""
    lines, rows = zip(*sample, strict=True)
    usual = Counter(map(filled, rows[len(rows) // 2 :])).most_common(1)[0][0]
    enough = min(usual, max(2, usual - 1))  # a header may lack one name, as that of R's row names
    full = [j for j, row in enumerate(rows) if filled(row) >= enough and not _is_comment(row)]
    if not full:
        raise IvqteError("No row looks like a header. Give its line with read_data(..., header=).")
    if _has_numbers(rows[full[0]]) and not _has_words(rows[full[0]]):
        raise IvqteError(
            f"Line {lines[full[0]]} holds numbers where the column names should be. Add a "
            "header, or give its line with read_data(..., header=)."
        )
    start, worded = full[0], list(takewhile(lambda j: not _has_numbers(rows[j]), full[1:]))
    # Several rows of words are usual in a table of text alone. Above numbers, one is the header.
    if 1 + len(worded) < len(full):
        # A title that happens to hold the separator stops short of the table's last column.
        while (
            worded and _end(rows[start]) < _end(rows[worded[0]]) and _is_complete(rows[worded[0]])
        ):
            start = worded.pop(0)
        for j in worded:
            is_as_full = filled(rows[j]) >= filled(rows[start])
            if is_as_full and _is_complete(rows[j]) and rows[j] != rows[start]:
                raise IvqteError(
                    f"Lines {lines[start]} and {lines[j]} both look like a header. "
                    "Delete one, or give the last one's line with read_data(..., header=)."
                )
    if any(filled(row) > 2 and _has_numbers(row) for row in rows[:start]):
        raise IvqteError(
            f"There are numbers above what looks like the header, on line {lines[start]}. "
            "Give the header's line with read_data(..., header=)."
        )
    return start


def _end(row: list[Any]) -> int:
    return max(j for j, cell in enumerate(row) if cell != "")


def _has_numbers(row: list[Any]) -> bool:
    return any(map(values.is_number, row))


def _has_only_numbers(cells: Iterable[Any]) -> bool:
    present = [cell for cell in cells if not values.is_missing(cell)]
    return bool(present) and all(map(values.is_number, present))


def _has_words(row: list[Any]) -> bool:
    """Whether the row has words, and no numbers but years, as a header may."""
    numbers = [str(cell) for cell in row if values.is_number(cell)]
    return len(numbers) < filled(row) and all(re.fullmatch(r"(19|20)\d\d", n) for n in numbers)


def _is_complete(row: list[Any]) -> bool:
    """Whether no cell is a mark for missing, which no header has."""
    return not any(cell != "" and values.is_missing(cell) for cell in row)


def _is_comment(row: list[Any]) -> bool:
    return str(row[0]).startswith("# ")


def _is_note(cells: list[Any]) -> bool:
    return len(cells) == 1 and " " in str(cells[0]) and not values.is_number(cells[0])


def _total_label(row: list[Any]) -> str:
    first = next((str(cell) for cell in map(clean, row) if cell != ""), "")
    return first if _TOTAL.fullmatch(first) else ""


@dataclass
class Body:
    """Sorts the rows under a header, a batch at a time, and remembers what it left out."""

    names: list[str]
    numeric: frozenset[int]  # the columns in which the first rows have only numbers
    most_totals: float = math.inf  # once the columns are read, it is known how many there are
    _totals: Rows = field(default_factory=list)
    _left_out: dict[int, str] = field(default_factory=dict)
    _short: list[int] = field(default_factory=list)
    _kept_total: tuple[int, str] | None = None

    @staticmethod
    def of(names: list[str], rows: Rows) -> "Body":
        """From its first rows, which are clean."""
        cautious = Body(names, frozenset(range(len(names))))
        data = [row for row in rows[:_SAMPLE] if not cautious.is_extra(row[1])]
        columns = zip_longest(*(row for _, row in cautious.without_footer(data)), fillvalue="")
        numeric = (j for j, cells in enumerate(columns) if _has_only_numbers(cells))
        return Body(names, frozenset(numeric))

    def afresh(self) -> "Body":
        return Body(self.names, self.numeric, self.most_totals)

    def is_extra(self, row: list[Any]) -> bool:
        """The header again, or a comment that cannot be a row of data."""
        if _name(row[0]) in self.names[:2]:
            return list(filter(None, map(_name, row))) == list(filter(None, self.names))
        return _is_comment(row) and (
            0 in self.numeric or len(row) != len(self.names) or filled(row) == 1
        )

    def with_true_totals(self, columns: Mapping[int, Any], mark: str) -> "Body | None":
        """The body to read again with, if the `columns` show that some of the totals are data."""
        rows = [list(map(clean, row)) for _, row in reversed(self._totals)]
        count = totals.confirmed(rows, columns, self.numeric, mark) if rows else 0
        return None if count == len(rows) else Body(self.names, self.numeric, count)

    def _leave_out(self, line: int, row: list[Any]) -> None:
        self._left_out[line] = next(filter(None, map(_name, row)))[:30]

    def without_footer(self, rows: Rows) -> Rows:
        """The last rows, less the notes and totals under the table."""
        rows = list(rows)
        while rows and filled(self.names) > 1:
            cells = [cell for cell in map(clean, rows[-1][1]) if cell != ""]
            if _total_label(cells) and len(self._totals) < self.most_totals:
                self._totals.append(rows[-1])
            elif cells and not _is_note(cells):
                self._remember_kept_total(rows)
                break
            if cells:
                self._leave_out(*rows[-1])
            rows.pop()
        return rows

    def _remember_kept_total(self, rows: Rows) -> None:
        """A last row that is labelled as a total, and is the only one so labelled, gets a warning."""
        label = _total_label(rows[-1][1])
        if label and [_total_label(row) for _, row in rows].count(label) == 1:
            self._kept_total = rows[-1][0], label

    def kept(self, rows: Rows) -> Rows:
        """The rows of data, each as wide as the header."""
        width, data = len(self.names), []
        named = max(j for j, name in enumerate(self.names) if name) + 1
        for line, row in rows:
            if all(clean(cell) == "" for cell in row):
                continue
            if self.is_extra(row):
                self._leave_out(line, row)
                continue
            if len(row) > width and filled([clean(cell) for cell in row[width:]]):
                raise IvqteError(
                    f"Line {line} has {len(row)} cells, and the header has {width}. A value may "
                    "hold the separator, as a decimal comma does: quote it, or save with semicolons."
                )
            if len(row) < named:
                self._short.append(line)
            data.append((line, row if len(row) == width else (row + [""] * width)[:width]))
        return data

    def report(self, header: int, log: Log, *, any_rows: bool) -> None:
        if not any_rows:
            raise IvqteError(
                f"There are no rows under the header on line {header}. Check the file."
            )
        if self._left_out:
            left_out = sorted(self._left_out.items())
            shown = listing((f"line {line}: {quoted(repr(text))}" for line, text in left_out), 4)
            log.warn("file", f"Left out as a repeated header, a note or a total: {shown}.")
        if self._kept_total:
            line, label = self._kept_total
            log.warn(
                "file",
                f"Line {line} starts with {quoted(repr(label))}, but its numbers are not those of the rows "
                "above, so it was kept as data.",
                "If it is a total, delete it.",
            )
        if short := self._short:
            log.warn(
                "file",
                f"The header has more cells than {counted(len(short), 'line')} (first: line "
                f"{short[0]}). Their last cells were read as missing: check that none was lost.",
            )
