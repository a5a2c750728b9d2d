"""Decide from a text file's first lines how it is written."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ivqte.base.findings import Log
from ivqte.errors import IvqteError
from ivqte.files import grid, values
from ivqte.files.grid import Rows

_SEPARATORS = "\t;|,"  # among equals the comma is last, as it may be a decimal mark
_QUOTED = "\x01"  # no text holds it
SAMPLE_ROWS = 400  # from which the dialect is told; every later row is checked against it
_SEPARATOR_CHARACTERS, _SEPARATOR_ROWS = 100_000, 200  # on which each separator is tried
# The shares of equally wide rows from which a separator is accepted. Any prose has spaces.
_REGULAR, _REGULAR_BY_SPACES = 0.5, 0.6
_SEP_LINE = re.compile(r'"?sep=(.)"?(?=[\r\n])')  # Excel's way to name the separator


@dataclass(frozen=True)
class Dialect:
    sep: str
    line: int  # of the header
    names: list[str]
    sample: list[list[str]]  # each column's distinct cells in the first rows
    whole: bool  # those rows are all that there are
    even: bool  # each of them is as wide as the header
    marks: values.Marks
    body: grid.Body
    quoted: frozenset[int]  # the columns in which the sample has a number in quotes

    @cached_property
    def digit_columns(self) -> set[int]:
        """The columns in which the sample has only digits."""
        return {
            j
            for j, cells in enumerate(self.sample)
            if all(cell.isdigit() or values.is_missing(cell) for cell in cells)
        }


def detect(
    pieces: Iterator[bytes], sep: str | None, decimal: str | None, header: int | None, log: Log
) -> Dialect:
    if not (sep is None or (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n')):
        raise IvqteError(f'sep={sep!r} must be one character, such as "," or "\\t".')
    text, sep, rows, whole = _first_rows(pieces, sep, SAMPLE_ROWS + (header or 0))
    line, names, below = grid.split(rows, header)
    body = grid.Body.of(names, below)
    data = [row for row in below if not body.is_extra(row[1])]
    data = (body.afresh().without_footer(data) or data) if whole else data
    names = _with_unnamed(names, data, text.splitlines()[min(data, default=(1,))[0] - 1], sep, log)
    sample = [
        list(dict.fromkeys(row[j] for _, row in data if j < len(row))) for j in range(len(names))
    ]
    even = all(len(row) == len(names) for _, row in below)
    marks, body = values.Marks.of(sample, decimal, sep), grid.Body(names, body.numeric)
    return Dialect(sep, line, names, sample, whole, even, marks, body, _quoted(text, sep, line))


def _first_rows(pieces: Iterator[bytes], sep: str | None, most: int) -> tuple[str, str, Rows, bool]:
    """The file's first text, its separator, its clean rows, and whether those are all."""
    text, whole = "", True
    for piece in pieces:
        if max(text.count("\n"), text.count("\r")) > most:
            whole = False
            break
        text += piece.decode()
    if hint := _SEP_LINE.match(text.lstrip("\ufeff")):
        sep = sep or hint[1]
    text = trimmed(text, first=True, last=whole)
    sep = sep or _separator(text)
    rows = grid.cleaned(records(text, sep, 0, last=whole))
    first = list(itertools.islice(rows, most + 1))
    return text, sep, first, whole and len(first) <= most


def _quoted(text: str, sep: str, header: int) -> frozenset[int]:
    """The parser takes the quotes off, so a mark is first put inside those of numbers."""
    marked, count = re.subn(rf'(?m)(^|{re.escape(sep)})"(?=-?[\d.]+")', rf'\1"{_QUOTED}', text)
    if not count:
        return frozenset()
    rows = itertools.islice(_reader(marked, sep, strict=False), header, header + SAMPLE_ROWS)
    return frozenset(j for row in rows for j, cell in enumerate(row) if cell.startswith(_QUOTED))


def _with_unnamed(names: list[str], body: Rows, line: str, sep: str, log: Log) -> list[str]:
    """When every row has one cell more than the header, it is R's row name or an unnamed last."""
    if not body or any(len(row) != len(names) + 1 for _, row in body):
        return names
    firsts = [row[0] for _, row in body]
    counting = all(cell.isdigit() for cell in firsts)
    named = len(set(firsts)) == len(firsts) and (counting or not any(map(values.is_number, firsts)))
    if named and line.startswith('"') and (counting or any(row[-1] for _, row in body)):
        return ["", *names]
    if sep == "," or not any(row[-1] for _, row in body):
        return names  # a decimal comma, which is refused, or a separator at each line's end
    which = "first, as R's row names" if named else "last"
    log.warn(
        "file",
        f"The rows have one cell more than the header. The unnamed one was taken to be the {which}.",
        "If it is not, name every column.",
    )
    return ["", *names] if named else [*names, ""]


def trimmed(text: str, *, first: bool, last: bool) -> str:
    """Without what may surround a file: marks, a line that names the separator, and a code fence."""
    if first:
        text = text.lstrip("\ufeff")
        opening = _SEP_LINE.match(text) or re.match(r"```\w*(?=[\r\n])", text)
        text = text[opening.end() :] if opening else text
    return re.sub(r"(?<=[\r\n])```\s*\Z", "", text.rstrip("\x1a\0")) if last else text


def records(text: str, sep: str, before: int, *, last: bool) -> Iterator[tuple[int, list[str]]]:
    """The rows, each with the number of its last line. Unless the text is the `last`, it may end
    inside quotes, and then that row is left out."""
    if "\0" in text:
        line = before + text.count("\n", 0, text.index("\0")) + 1
        raise IvqteError(
            f"Line {line} holds a NUL character, so the file is damaged or is not text. Save it again."
        )
    reader, line = _reader(text, sep), before
    try:
        for row in reader:
            yield (line := before + reader.line_num), row
    except csv.Error as error:
        if last or "unexpected end" not in str(error):
            raise IvqteError(
                f"The quotes from line {line + 1} do not match ({error}). Correct them."
            ) from None


def _reader(text: str, sep: str, *, strict: bool = True) -> Any:
    if sep == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    elif '" ' in text:  # padding after a closing quote
        text = re.sub(rf'(?m)(?<=[^"]") +(?={re.escape(sep)}|\r?$)', "", text)
    if len(text) > csv.field_size_limit():  # a cell may be as long as the text
        csv.field_size_limit(min(len(text), 2**31 - 1))
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def _separator(text: str) -> str:
    """The one that cuts most rows into the same number of cells. Spaces are a last resort."""
    head = text[:_SEPARATOR_CHARACTERS].replace("\0", "")

    def regularity(sep: str) -> float:
        """To one decimal, so that near ties go by the order of _SEPARATORS."""
        sample = itertools.islice(filter(None, _reader(head, sep, strict=False)), _SEPARATOR_ROWS)
        widths = Counter(map(len, sample))
        several = [count for width, count in widths.items() if width > 1]
        return round(max(several, default=0) / max(1, widths.total()), 1)

    best = max(_SEPARATORS, key=regularity)
    return best if regularity(best) >= _REGULAR or regularity(" ") < _REGULAR_BY_SPACES else " "
