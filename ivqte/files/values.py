"""Give columns of cells their types. Where a number can be read in two ways, stop and ask."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.errors import IvqteError
from ivqte.files import frames

_ALWAYS_MISSING = {"", ".", "NA", "#N/A", "<NA>"}
_MISSING_NUMBER = re.compile(
    r"\.[a-z]?|n/?a|nan|null|none|#n/a|#name\?|#(null|div/0|value|ref|num)!|<na>|\\n|",
    re.IGNORECASE,
)
_GAPS = " '’\u00a0\u202f\u2009"  # thousands separators that are never a decimal mark
_MINUS = "\N{MINUS SIGN}"


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GAPS}][0-9]{{3}})+)"
    return re.compile(
        rf"[-+{_MINUS}]?(?:(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?|[Ii]nf)"
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())
    return isinstance(cell, int | float)


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_MISSING_NUMBER.fullmatch(cell))


def typed(
    columns: dict[str, list[Any]], lines: list[int], decimal: str | None, sep: str | None, log: Log
) -> pd.DataFrame:
    present = {
        name: [c for c in dict.fromkeys(cells) if not is_missing(c)]
        for name, cells in columns.items()
    }
    numeric = {
        name: cells
        for name, cells in present.items()
        if all(map(is_number, cells)) and not _is_code(cells)
    }
    # The marks under which every value of a column is a number.
    marks = {
        name: {
            mark
            for mark, pattern in _NUMBER.items()
            if all(pattern.fullmatch(c) for c in cells if isinstance(c, str))
        }
        for name, cells in numeric.items()
    }
    shown = {mark for own in marks.values() if len(own) == 1 for mark in own}
    out = {}
    for name, cells in columns.items():
        if name not in numeric:
            out[name] = _text(name, cells, present[name], log)
            continue
        possible = marks[name] & {decimal} if decimal else marks[name]
        marked = [c for c in numeric[name] if isinstance(c, str) and ("." in c or "," in c)]
        if len(possible) > 1 and marked:
            possible = (
                shown
                if len(shown) == 1
                else {"."}
                if sep != ";" and "," not in "".join(marked)
                else possible
            )
        if marked and len(possible) != 1:
            odd = next((c for c in marked if not _NUMBER[decimal or "."].fullmatch(c)), marked[0])
            where = f"{odd!r} in column {name!r}, line {lines[cells.index(odd)]},"
            if possible:
                raise IvqteError(
                    f"{where} may hold a decimal mark or a thousands separator. Say which with "
                    'read_data(..., decimal=",") or decimal=".".'
                )
            raise IvqteError(
                f"{where} has another decimal mark than expected. Use one mark in the column."
            )
        out[name] = _numbers(cells, numeric[name], max(possible, default="."))
    return pd.DataFrame(out)


def _is_code(cells: list[Any]) -> bool:
    """Identifiers such as 00501, and those too long for a float, would not survive as numbers."""
    digits = [c for c in cells if isinstance(c, str) and c.isdigit()]
    return len(digits) == len(cells) and any(
        len(c) > 15 or (len(c) > 1 and c[0] == "0") for c in digits
    )


def _numbers(cells: list[Any], distinct: list[Any], mark: str) -> Any:
    table = str.maketrans({**dict.fromkeys(_GAPS + ".,"), mark: ".", _MINUS: "-"})
    parsed = {c: float(c.translate(table) if isinstance(c, str) else c) for c in distinct}
    numbers = np.array([parsed.get(cell, np.nan) for cell in cells])
    whole = np.all(np.abs(numbers) < 2**53) and np.all(numbers % 1 == 0)
    return numbers.astype(np.int64) if whole else numbers


def _text(name: str, cells: list[Any], distinct: list[Any], log: Log) -> pd.Series:
    words = {str(cell).lower() for cell in distinct}
    if words <= {"true", "false"}:
        truth = [None if is_missing(cell) else str(cell).lower() == "true" for cell in cells]
        return pd.Series(truth, dtype="boolean" if None in truth else bool)
    # Among two-letter codes, NA is Namibia or North America.
    codes = all(isinstance(cell, str) and re.fullmatch("[A-Z]{2}", cell) for cell in distinct)
    if codes and "NA" in cells:
        log.doubt(
            "file",
            f"Column {name!r} holds two-letter codes, so its NA was kept as one, not as missing.",
        )
    missing = _ALWAYS_MISSING - ({"NA"} if codes else set())
    column = pd.Series([None if cell in missing else cell for cell in cells])
    if column.dtype.kind == "O" and not _is_code(distinct):
        try:
            frames.refuse_numbers_as_text(column.dropna(), name)
        except IvqteError:
            odd = next((cell for cell in distinct if not is_number(cell)), distinct[0])
            log.doubt(
                "file",
                f"Column {name!r} is mostly numbers but was read as text, because of {odd!r}.",
                "Correct such cells, or convert the column.",
            )
    return column
