"""Give columns of cells their types. Where a number can be read in two ways, stop and ask."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log, quoted
from ivqte.files import frames
from ivqte.files.conversion import EXACT
from ivqte.numerics.arrays import Floats, Ints

_ALWAYS_MISSING = {"", ".", "NA", "#N/A", "<NA>", "NULL", "null", "N/A", "n/a", "NaN", "nan"}
USUAL_MISSING = sorted(_ALWAYS_MISSING | {"None", "\\N"})  # among numbers
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_MISSING_NUMBER = re.compile(
    r"\.[a-z]?|n/?a|nan|null|none|#n/a|#name\?|#(null|div/0|value|ref|num)!|<na>|\\n|",
    re.IGNORECASE,
)
_DISTINCT_EXAMINED = 10_000  # of a column that starts with a word
_EXACT_DIGITS = 15  # a float holds every whole number of so many digits
_MOST_LISTS = 40  # a column with more distinct cells such as "1,2" holds decimals, and not lists
_MANY_MARKED = 20  # so many cells with exactly three digits after the point are no accident
_GAPS = " '’\u00a0\u202f\u2009"  # thousands separators that are never a decimal mark
_MINUS = "\N{MINUS SIGN}"


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    """A number with the decimal `mark`, whose thousands may be set off by the `other` one."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GAPS}][0-9]{{3}})+)"
    return re.compile(
        rf"[-+{_MINUS}]?(?:(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?|[Ii]nf(?:inity)?)"
    )


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


# What a list of choices, such as "1,2", or a version, such as "3.11", looks like too.
_COULD_BE_A_LIST = re.compile(r"[1-9][0-9]?(?:[.,][1-9][0-9]?)?")


def clean(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "#N/A" if cell != cell else cell  # a spreadsheet's error value
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
    return cell.strip()


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())
    return isinstance(cell, int | float)


def figure(cell: Any, mark: str) -> tuple[float, float]:
    """A cell's number and the size of its last digit, or NaN if it holds none."""
    if not (is_number(cell) and mark in _possible([cell])):
        return np.nan, np.nan
    decimals = re.match(r"\d*", str(cell).partition(mark if isinstance(cell, str) else ".")[2])
    return float(_numbers([cell], mark)[0]), 10.0 ** -len(decimals[0] if decimals else "")


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_MISSING_NUMBER.fullmatch(cell))


def _possible(cells: list[Any]) -> set[str]:
    """The decimal marks under which every cell is a number."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    return {mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, texts))}


def _present(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if not is_missing(cell)]


def _is_surely_decimal(cells: list[Any]) -> bool:
    """Whether a column with a mark is surely one of decimals."""
    return len(cells) > _MOST_LISTS or not all(
        _COULD_BE_A_LIST.fullmatch(str(cell)) for cell in cells
    )


def _may_be_thousands(cells: list[Any]) -> bool:
    """A program that writes 876 without decimals would not give many others exactly three."""
    marked = sum("." in str(cell) for cell in cells)
    return _MANY_MARKED <= marked < len(cells) and len(_possible(cells)) == 2


@dataclass(frozen=True)
class Marks:
    """The file's decimal mark. It decides for a column only where the column's own cells do not."""

    given: str | None
    shown: str | None  # by columns that are surely decimals, if they agree
    seen: frozenset[str]  # by any column
    sep: str | None

    @staticmethod
    def of(sample: list[list[Any]], decimal: str | None, sep: str | None) -> "Marks":
        seen, sure = set[str](), set[str]()
        for cells in map(_present, sample):
            if len(possible := _possible(cells)) == 1:
                seen |= possible
                sure |= possible if _is_surely_decimal(cells) else set()
        return Marks(decimal, min(sure) if len(sure) == 1 else None, frozenset(seen), sep)

    def with_later(self, columns: list[list[Any]]) -> "Marks":
        """With the evidence of cells beyond the sample, if that had none."""
        later = Marks.of([list(map(clean, cells)) for cells in columns], self.given, self.sep)
        return self if self.seen or not later.seen else later

    @property
    def usual(self) -> str:
        return self.given or self.shown or ("," if self.seen == {","} and self.sep == ";" else ".")

    def are_plain(self, sample: list[str]) -> bool:
        """Whether a compiled parser can take a column that starts with these cells."""
        plain = re.compile(rf"[-+]?[0-9]*[{self.usual}]?[0-9]*(?:[eE][-+]?[0-9]+)?")
        cells = [cell for cell in sample if cell not in USUAL_MISSING]
        are_numbers = all(plain.fullmatch(c) and is_number(c) for c in cells)
        return are_numbers and not (_is_code(cells) or _may_be_thousands(cells))

    def agree(self, sample: list[str], parsed: Floats) -> bool:
        """Whether the compiled parser's reading of a column is sure to be that of `Cells`."""
        if parsed.dtype.kind not in "if":
            return False
        cells = _present(sample)
        if all(map(_is_whole, cells)) and _largest(parsed) >= 10**_EXACT_DIGITS:
            return False  # identifiers
        if parsed.dtype.kind == "i" or self.given or (self.usual == "." and self.sep != ";"):
            return True
        return _possible(cells) == {self.usual} and (self.sep != "," or _is_surely_decimal(cells))

    def resolve(self, cells: list[Any], marked: list[str]) -> tuple[set[str], bool]:
        """The marks that a column may have, and whether the choice deserves a warning.

        `marked` has the cells with a point or a comma. Where those read both ways, as 1.234 does, the
        file's other columns decide. Semicolons between the cells hint at a decimal comma.
        """
        possible = _possible(cells) & {self.given} if self.given else _possible(cells)
        if len(possible) < 2 or not marked:
            may_be_lists = possible == {","} == {self.sep} and not self.given
            return possible, may_be_lists and not _is_surely_decimal(cells)
        written = "," if "," in "".join(marked) else "."
        everywhere = len(marked) == len(cells)
        if self.shown is None and written == "." and _may_be_thousands(cells):
            if self.seen == {","}:
                return {","}, False
            return (possible, False) if self.sep == ";" else ({"."}, True)
        if written == "." and self.sep != ";" and (self.shown != "," or everywhere):
            return {"."}, self.shown == ","
        if self.shown:
            return {self.shown}, everywhere and self.shown != written
        if self.seen == {"."} and self.sep != ";":
            return {"."}, True
        return possible, False


def _largest(numbers: Floats) -> float:
    """In absolute value, ignoring NaN, and without a copy."""
    return float(max(np.fmax.reduce(numbers), -np.fmin.reduce(numbers)))


def narrowest(numbers: Floats) -> Floats:
    """Whole numbers as integers."""
    if numbers.dtype.kind == "f":
        for part in (numbers[:64], numbers):  # the first few usually decide
            if not (np.all(np.abs(part) < EXACT) and np.all(part % 1 == 0)):
                return numbers
    return numbers.astype(np.int64, copy=False)


@dataclass(frozen=True)
class Cells:
    """A column as it stands in the file, which is typed from its distinct cells."""

    name: str
    column: pd.Series
    line_of: Callable[[int], int]
    is_text: bool  # whether the file says so of its texts: by quotes, or as a workbook's cells

    @cached_property
    def distinct(self) -> list[Any]:
        return list(self.column.unique().tolist())

    @cached_property
    def places(self) -> Ints:
        return np.asarray(pd.factorize(self.column, use_na_sentinel=False)[0])

    def typed(self, marks: Marks, log: Log) -> Any:
        cells = list(map(clean, self.distinct))
        first = next((cell for cell in cells if not is_missing(cell)), 0)
        # Of a column that starts with a word, a part is enough to tell what kind of text it is.
        present = _present(cells if is_number(first) else cells[:_DISTINCT_EXAMINED])
        are_numbers = all(map(is_number, present)) and not _is_code(present)
        may_be_codes = are_numbers and self.is_text and marks.usual == "."
        if may_be_codes and (pair := merged_as_numbers(present)):
            log.warn(
                "file",
                f"Column {self.name!r} stays text, because {quoted(' and '.join(map(repr, pair)))} "
                "would be one number.",
                "If they are one, convert it with pandas.to_numeric.",
            )
        elif are_numbers:
            return narrowest(self._numbers(cells, present, marks, log)[self.places])
        texts = _text(self.name, cells, present, Log() if are_numbers else log)
        if texts.dtype == self.column.dtype and texts.tolist() == self.distinct:
            return self.column
        return texts.take(self.places).reset_index(drop=True)

    def _numbers(self, cells: list[Any], present: list[Any], marks: Marks, log: Log) -> Floats:
        marked = [c for c in present if isinstance(c, str) and ("." in c or "," in c)]
        possible, warns = marks.resolve(present, marked)
        if marked and (len(possible) != 1 or warns):
            usual = _NUMBER[min(possible) if len(possible) == 1 else marks.given or "."]
            odd = next((cell for cell in marked if not usual.fullmatch(cell)), marked[0])
            line = self.line_of(int(np.argmax(self.places == cells.index(odd))))
            where = f"in column {self.name!r}, line {line},"
            remedy = 'Say which with read_data(..., decimal=",") or decimal=".".'
            if len(possible) != 1:
                fault = "has another decimal mark than expected. Use one mark in the column."
                if possible:
                    fault = f"may hold a decimal mark or a thousands separator. {remedy}"
                raise frames.ColumnError(f"{odd!r} {where} {fault}", self.name)
            taken = quoted(f"{_numbers([odd], min(possible))[0]:g}")
            text = (
                f"{quoted(repr(odd))} {where} can be read in two ways, and was taken for {taken}."
            )
            log.warn("file", text, remedy)
        return _numbers(cells, max(possible, default="."))


def _is_whole(cell: Any) -> bool:
    return isinstance(cell, str) and cell.removeprefix("-").isdigit()


def _is_code(cells: list[Any]) -> bool:
    """Identifiers such as 00501, and those too long for a float, would not survive as numbers."""
    return all(map(_is_whole, cells)) and any(
        len(c.removeprefix("-")) > _EXACT_DIGITS or (len(c) > 1 and c[0] == "0") for c in cells
    )


def merged_as_numbers(cells: list[Any]) -> tuple[str, str] | None:
    """Two texts that are one number, as the codes "1.1" and "1.10" are."""
    seen: dict[str, str] = {}
    for text in (cell for cell in cells if isinstance(cell, str) and "." in cell):
        if seen.setdefault(text.rstrip("0"), text) != text:
            return seen[text.rstrip("0")], text
    whole = (cell for cell in cells if isinstance(cell, str) and f"{cell}." in seen)
    return next(((cell, seen[f"{cell}."]) for cell in whole), None)


def _numbers(cells: list[Any], mark: str) -> Floats:
    table = str.maketrans({**dict.fromkeys(_GAPS + ".,"), mark: ".", _MINUS: "-"})
    present = (np.nan if is_missing(cell) else cell for cell in cells)
    return np.array([float(c.translate(table) if isinstance(c, str) else c) for c in present])


def _text(name: str, cells: list[Any], distinct: list[Any], log: Log) -> pd.Series:
    """A column that is not numbers: truth values, or text with its missing cells as None."""
    words = {str(cell).lower() for cell in distinct}
    if words <= {"true", "false"}:
        truth = [None if is_missing(cell) else str(cell).lower() == "true" for cell in cells]
        return pd.Series(truth, dtype="boolean" if None in truth else bool)
    # Among two-letter codes, NA is Namibia or North America.
    codes = all(isinstance(cell, str) and re.fullmatch("[A-Z]{2}", cell) for cell in distinct)
    if codes and "NA" in cells:
        log.warn(
            "file",
            f"Column {name!r} holds two-letter codes, so its NA was kept as one, not as missing.",
        )
    missing = _ALWAYS_MISSING - ({"NA"} if codes else set())
    column = pd.Series([None if cell in missing else cell for cell in cells])
    if column.dtype.kind == "O" and not _is_code(distinct):
        try:
            frames.refuse_numbers_as_text(column.dropna(), name)
        except frames.NumbersAsTextError:
            odd = next((cell for cell in distinct if not is_number(cell)), distinct[0])
            log.warn(
                "file",
                f"Column {name!r} is mostly numbers but was read as text, because of {quoted(repr(odd))}.",
                "Correct such cells, or convert the column.",
            )
    return column
