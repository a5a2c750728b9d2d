"""Find the table in rows of cells: its header, its body, and what surrounds them."""

import re
import unicodedata
from collections import Counter
from typing import Any, TypeAlias

import pandas as pd

from ivqte.base.findings import Log
from ivqte.errors import IvqteError, counted, listing
from ivqte.files import values

Rows: TypeAlias = list[tuple[int, list[Any]]]  # each with its line's number

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\b.{0,12}", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_SAMPLE = 200


def table(
    rows: Rows, header: int | None, decimal: str | None, sep: str | None, log: Log
) -> pd.DataFrame:
    rows = [(line, [_clean(cell) for cell in row]) for line, row in rows]
    rows = [(line, row) for line, row in rows if _filled(row)]
    if len(rows) < 2:
        raise IvqteError("There is no table: it needs a header and at least one row.")
    start = _header(rows, header)
    (line, names), body = rows[start], rows[start + 1 :]
    names = [_name(cell) for cell in names]
    body = _without_extras(body, names, log)
    if not body:
        raise IvqteError(f"There are no rows under the header on line {line}. Check the file.")
    if all(len(row) == len(names) + 1 and row[-1] != "" for _, row in body) and sep != ",":
        names = ["", *names]  # R writes no name for its row names
    _check_widths(body, names, log)
    lines = [number for number, _ in body]
    columns = {}
    for j, name in enumerate(names):
        cells = [row[j] if j < len(row) else "" for _, row in body]
        if name in columns:
            raise IvqteError(f"The header on line {line} has {name!r} twice. Rename one.")
        if name or _filled(cells):
            columns[name or f"column_{j + 1}"] = cells
    return values.typed(columns, lines, decimal, sep, log)


def _clean(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "#N/A" if cell != cell else cell  # a spreadsheet's error value
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
    return cell.strip()


def _name(cell: Any) -> str:
    return " ".join(str(cell).split())


def _filled(row: list[Any]) -> int:
    return len(row) - row.count("")


def _header(rows: Rows, given: int | None) -> int:
    """The first row that is about as full as those below. What lies above it is a title."""
    if given is not None:
        if given not in (lines := [line for line, _ in rows]):
            raise IvqteError(f"header={given} is an empty line, or past the end. Count from 1.")
        return lines.index(given)
    sample = rows[:_SAMPLE]
    usual = Counter(_filled(row) for _, row in sample[len(sample) // 2 :]).most_common(1)[0][0]
    full = [
        j
        for j, (_, row) in enumerate(sample)
        if _filled(row) >= min(usual, max(2, usual - 1)) and not _is_comment(row)
    ]
    if not full:
        raise IvqteError("No row looks like a header. Give its line with read_data(..., header=).")
    worded: list[int] = []
    for j in full:
        if any(values.is_number(cell) for cell in sample[j][1]) and (
            worded or not _has_words(sample[j][1])
        ):
            break
        worded.append(j)
    if not worded:
        raise IvqteError(
            f"Line {sample[full[0]][0]} holds numbers where the column names should be. Add a "
            "header, or give its line with read_data(..., header=)."
        )
    # A title that happens to hold the separator stops short of the table's last column.
    ends = {j: max(k for k, cell in enumerate(sample[j][1]) if cell != "") for j in worded}
    if len(worded) < len(full):
        while (
            worded[1:] and ends[worded[0]] < ends[worded[1]] and _is_complete(sample[worded[1]][1])
        ):
            full.remove(worded.pop(0))
    # Several rows of words are usual in a table of text alone, and otherwise leave the header in doubt.
    rivals = [
        j
        for j in worded[1:]
        if _is_complete(sample[j][1])
        and _filled(sample[j][1]) >= _filled(sample[worded[0]][1])
        and sample[j][1] != sample[worded[0]][1]
    ]
    if rivals and len(worded) < len(full):
        raise IvqteError(
            f"Lines {sample[worded[0]][0]} and {sample[rivals[0]][0]} both look like a header. "
            "Delete one, or give the last one's line with read_data(..., header=)."
        )
    if any(
        values.is_number(cell) for _, row in sample[: worded[0]] if _filled(row) > 2 for cell in row
    ):
        raise IvqteError(
            f"There are numbers above what looks like the header, on line {sample[worded[0]][0]}. "
            "Give the header's line with read_data(..., header=)."
        )
    return worded[0]


def _has_words(row: list[Any]) -> bool:
    """Whether the row has words, and no numbers but years, as a header may."""
    numbers = [str(cell) for cell in row if values.is_number(cell)]
    return len(numbers) < _filled(row) and all(re.fullmatch(r"(19|20)\d\d", n) for n in numbers)


def _is_complete(row: list[Any]) -> bool:
    """Whether no cell is a mark for missing, which no header has."""
    return not any(cell != "" and values.is_missing(cell) for cell in row)


def _is_comment(row: list[Any]) -> bool:
    return str(row[0]).startswith("# ")


def _without_extras(body: Rows, names: list[str], log: Log) -> Rows:
    """Leave out repeated headers, comments, and the notes and totals under the table."""
    extra = {
        line
        for line, row in body
        if _is_comment(row) or (row[0] == names[0] and list(map(_name, row)) == names)
    }
    for line, row in reversed(body) if _filled(names) > 1 else ():
        first = next(cell for cell in row if cell != "")
        is_note = _filled(row) == 1 and " " in str(first)
        if values.is_number(first) or not (is_note or _TOTAL.fullmatch(str(first))):
            break
        extra.add(line)
    if extra:
        shown = listing(
            (
                f"line {line}: {_name(next(c for c in row if c != ''))[:30]!r}"
                for line, row in body
                if line in extra
            ),
            4,
        )
        log.doubt("file", f"Left out as a repeated header, a note or a total: {shown}.")
    return [(line, row) for line, row in body if line not in extra]


def _check_widths(body: Rows, names: list[str], log: Log) -> None:
    for line, row in body:
        if _filled(row[len(names) :]):
            raise IvqteError(
                f"Line {line} has {len(row)} cells, and the header has {len(names)}. A value may "
                "hold the separator, as a decimal comma does: quote it, or save with semicolons."
            )
    named = max(j for j, name in enumerate(names) if name) + 1
    if short := [line for line, row in body if len(row) < named]:
        log.doubt(
            "file",
            f"The header has {named} cells, and {counted(len(short), 'line')} fewer (first: line "
            f"{short[0]}). Their last cells were read as missing: check that none was lost.",
        )
