"""Read a text file with pandas' compiled parser, and check what it made of each column."""

import operator
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ivqte.base.findings import Log, quoted
from ivqte.base.limits import require_memory
from ivqte.files import encoding as encodings
from ivqte.files import grid, labels, values
from ivqte.files.dialect import SAMPLE_ROWS, Dialect, detect
from ivqte.files.labels import Wanted
from ivqte.files.row_validator import RowValidator, scanned
from ivqte.files.source import Source

# Before pandas 3.1 the exact reading of a decimal is slow, and must be asked for. Past this size the
# quick one, good to 15 digits, is used.
_EXACT_BYTES = 2**22
_IS_ALWAYS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


def read(
    source: Source,
    wanted: Wanted,
    log: Log,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    def attempt(name: str) -> pd.DataFrame:
        with closing(encodings.pieces(source, name)) as first:
            dialect = detect(first, sep, decimal, header, own := Log())
        frame = _table(source, name, dialect, wanted, own)
        log.add(*own.findings)
        return frame

    if known := encodings.declared(source, encoding):
        return attempt(known)
    try:
        return attempt("utf-8")
    except encodings.UndecodableError as error:
        guess = encodings.guessed(source)
        near = error.near.decode(guess, errors="replace")
        log.warn(
            "file",
            f"The file is not UTF-8 and does not say what it is, so it was read as {guess}.",
            f"If line {error.line} should not contain {quoted(repr(near))}, pass read_data(..., encoding=).",
        )
    return attempt(guess)


def _table(
    source: Source, encoding: str, dialect: Dialect, wanted: Wanted, log: Log
) -> pd.DataFrame:
    """A column that the sample shows to be plain numbers is parsed as such. The others, and any
    that a later row contradicts, are parsed as text, and typed from their distinct values."""
    names, size = grid.column_names(dialect.names, dialect.line, wanted), source.size
    share = len(names) / len(dialect.names)
    require_memory(size * share / 4, "Reading it", "Save it as Parquet.")
    marks, sample, said = dialect.marks, dialect.sample, Log()
    plain = [j for j in names if not dialect.whole and marks.are_plain(sample[j])]
    plain = [j for j in plain if j not in dialect.quoted or not _may_be_codes(sample[j])]
    options = _options(dialect, list(names), plain, size < _EXACT_BYTES)
    direct = plain and share == 1 and encoding == "utf-8" and not source.is_packed
    line_of: Callable[[int], int]
    body = None
    if direct and (regular := _if_regular(source.path, dialect, plain, options)):
        (columns, zero_led), line_of = regular, partial(operator.add, dialect.line + 1)
    else:
        feed = RowValidator(encodings.pieces(source, encoding), dialect)
        columns, zero_led, line_of = _parsed(feed, options), feed.zero_led, feed.line_of
        (body := feed.body).report(dialect.line, bool(columns), said)
    again = [j for j in plain if j in zero_led or not marks.hold(sample[j], columns[j].to_numpy())]
    if again:
        second = RowValidator(encodings.pieces(source, encoding), dialect)
        columns |= _parsed(second, _options(dialect, again, [], False))
        later = marks.with_later([columns[j].unique().tolist() for j in again])
        if later.seen != marks.seen and later.seen != {"."}:
            return _table(source, encoding, replace(dialect, marks=later), wanted, log)
        marks = later
    found = {}
    for j, name in names.items():
        column = columns.pop(j)
        if j in plain and j not in again:
            found[j] = (
                column if (whole := values.narrowest(own := column.to_numpy())) is own else whole
            )
        else:
            found[j] = values.Cells(name, column, line_of, j in dialect.quoted).typed(marks, said)
    if body and (fewer := body.with_true_totals(found, marks.usual)):
        return _table(source, encoding, replace(dialect, body=fewer), wanted, log)
    log.add(*said.findings)
    kept = {names[j]: own for j, own in found.items() if dialect.names[j] or not pd.isna(own).all()}
    return labels.framed(kept, dialect.names, log)


def _may_be_codes(sample: list[str]) -> bool:
    """Codes repeat, and measurements hardly do."""
    return len(sample) < SAMPLE_ROWS / 2 or values.merged_as_numbers(sample) is not None


def _options(dialect: Dialect, used: list[int], plain: list[int], exact: bool) -> dict[str, Any]:
    return {
        "header": None,
        "names": list(range(len(dialect.names))),
        "usecols": used,
        "dtype": dict.fromkeys(set(used) - set(plain), str),
        "na_values": dict.fromkeys(plain, values.USUAL_MISSING),
        "keep_default_na": False,
        "decimal": dialect.marks.usual,
        "skipinitialspace": True,
        **({"float_precision": "round_trip"} if exact and not _IS_ALWAYS_EXACT else {}),
    }


def _parsed(feed: RowValidator, options: dict[str, Any]) -> dict[int, pd.Series]:
    with suppress(pd.errors.EmptyDataError):
        if len(frame := pd.read_csv(feed, sep=feed.sep, **options)):
            return dict(frame.items())
    return {}


def _if_regular(
    path: Path, dialect: Dialect, plain: list[int], options: dict[str, Any]
) -> tuple[dict[int, pd.Series], set[int]] | None:
    """Given the path, the parser uses several cores and refuses a long row. Its answer stands if
    counts of the file's bytes show that each line was one full row, and no row is a note."""
    if dialect.sep == " " or not (dialect.sep.isascii() and dialect.even):
        return None
    # Naming a type and skipping spaces each slow the parser, so they are checked afterwards.
    words = [j for j in options["dtype"] if any(map(_is_word, dialect.sample[j]))]
    options = options | {"skipinitialspace": False}
    options["dtype"] = {j: str for j in options["dtype"] if j not in words} or None
    try:
        own = {"sep": dialect.sep, "skiprows": dialect.line, "usecols": None, "compression": None}
        frame = pd.read_csv(path, **options | own)
    except ValueError:
        return None
    first, last = frame.iloc[:, 0], frame.iloc[:, -1]
    foot = [(0, ["" if pd.isna(cell) else cell for cell in frame.iloc[-1].tolist()])]
    if (
        any(frame[j].dtype.kind not in "if" for j in plain)
        or any(pd.api.types.infer_dtype(frame[j]) != "string" for j in words)
        or (0 not in plain and first.str.startswith("#").any())
        or not dialect.body.afresh().without_footer(foot)
    ):
        return None
    gaps = (last.isna() | (last == "")).to_numpy(dtype=bool)
    if gaps.any() and (frame[gaps].isna() | (frame[gaps] == "")).all(axis=1).any():
        return None
    zero_led = scanned(path, dialect, len(frame), bool(gaps.any()))
    return None if zero_led is None else (dict(frame.items()), zero_led)


def _is_word(cell: str) -> bool:
    return not (
        values.is_number(cell) or values.is_missing(cell) or cell.lower() in ("true", "false")
    )
