"""Read a text file with pandas' compiled parser, and check what it made of each column."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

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


class _Parsed(NamedTuple):
    columns: dict[int, Any]  # by their places
    zero_led: set[int]  # the places of those in which a cell starts as 007 does
    line_of: Callable[[int], int]  # from a row to its line
    body: grid.Body | None = None  # what was left out, if the rows were checked one by one


def read(
    source: Source,
    wanted: Wanted,
    log: Log,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> pd.DataFrame:
    def read_as(name: str) -> pd.DataFrame:
        with closing(encodings.pieces(source, name)) as first:
            dialect = detect(first, sep, decimal, header, draft := Log())
        frame = _table(source, name, dialect, wanted, draft)
        log.add(*draft.findings)  # only now, as a wrong encoding's findings must not count
        return frame

    if known := encodings.declared(source, encoding):
        return read_as(known)
    try:
        return read_as("utf-8")
    except encodings.UndecodableError as error:
        guess = encodings.guessed(source)
        near = error.near.decode(guess, errors="replace")
        log.warn(
            "file",
            f"The file is not UTF-8 and does not say what it is, so it was read as {guess}.",
            f"If line {error.line} should not contain {quoted(repr(near))}, pass read_data(..., encoding=).",
        )
    return read_as(guess)


def _table(
    source: Source, encoding: str, dialect: Dialect, wanted: Wanted, log: Log
) -> pd.DataFrame:
    """A column that the sample shows to be plain numbers is parsed as such. The others, and any
    that a later row contradicts, are parsed as text, and typed from their distinct values."""
    names, size = grid.column_names(dialect.names, dialect.line, wanted), source.size
    share = len(names) / len(dialect.names)
    # The frame takes about twice the bytes of its text, and a double has eight.
    require_memory(size * share / 4, "Reading it", "Save it as Parquet.")
    marks, sample, draft = dialect.marks, dialect.sample, Log()
    plain = [j for j in names if not dialect.whole and marks.are_plain(sample[j])]
    plain = [j for j in plain if j not in dialect.quoted or not _may_be_codes(sample[j])]
    options = _options(dialect, list(names), plain, exact=size < _EXACT_BYTES)
    direct = plain and share == 1 and encoding == "utf-8" and not source.is_packed
    parsed = _if_regular(source.path, dialect, plain, options) if direct else None
    columns, zero_led, line_of, body = parsed or _validated(source, encoding, dialect, options)
    if body:
        body.report(dialect.line, draft, any_rows=bool(columns))
    again = [j for j in plain if j in zero_led or not marks.agree(sample[j], columns[j].to_numpy())]
    if again:
        columns |= _validated(source, encoding, dialect, _options(dialect, again, [])).columns
        later = marks.with_later([columns[j].unique().tolist() for j in again])
        if later.seen != marks.seen and later.seen != {"."}:
            return _table(source, encoding, replace(dialect, marks=later), wanted, log)
        marks = later
    for j, name in names.items():
        if j not in plain or j in again:
            cells = values.Cells(name, columns[j], line_of, is_text=j in dialect.quoted)
            columns[j] = cells.typed(marks, draft)
        elif (narrow := values.narrowest(numbers := columns[j].to_numpy())) is not numbers:
            columns[j] = narrow
    if body and (fewer := body.with_true_totals(columns, marks.usual)):
        return _table(source, encoding, replace(dialect, body=fewer), wanted, log)
    log.add(*draft.findings)
    kept = (j for j in names if dialect.names[j] or not pd.isna(columns[j]).all())
    return labels.framed({names[j]: columns[j] for j in kept}, dialect.names, log)


def _may_be_codes(sample: list[str]) -> bool:
    """Codes repeat, and measurements hardly do."""
    return len(sample) < SAMPLE_ROWS / 2 or values.merged_as_numbers(sample) is not None


def _options(
    dialect: Dialect, used: list[int], plain: list[int], *, exact: bool = False
) -> dict[str, Any]:
    """For `read_csv`: the `plain` columns as numbers, and the other `used` ones as text."""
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


def _validated(source: Source, encoding: str, dialect: Dialect, options: dict[str, Any]) -> _Parsed:
    rows, columns = RowValidator(encodings.pieces(source, encoding), dialect), {}
    with suppress(pd.errors.EmptyDataError):
        if len(frame := pd.read_csv(rows, sep=rows.sep, **options)):
            columns = dict(frame.items())
    return _Parsed(columns, rows.zero_led, rows.line_of, rows.body)


def _if_regular(
    path: Path, dialect: Dialect, plain: list[int], options: dict[str, Any]
) -> _Parsed | None:
    """Given the path, the parser uses several cores and refuses a long row. Its answer stands if
    counts of the file's bytes show that each line was one full row, and no row is a note."""
    if dialect.sep == " " or not (dialect.sep.isascii() and dialect.even):
        return None
    # Naming a type and skipping spaces each slow the parser, so they are checked afterwards.
    words = [j for j in options["dtype"] if any(map(_is_word, dialect.sample[j]))]
    options = options | {"skipinitialspace": False, "usecols": None, "compression": None}
    options["dtype"] = {j: str for j in options["dtype"] if j not in words} or None
    try:
        frame = pd.read_csv(path, sep=dialect.sep, skiprows=dialect.line, **options)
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
    if (zero_led := scanned(path, dialect, len(frame), count_cells=bool(gaps.any()))) is None:
        return None
    return _Parsed(dict(frame.items()), zero_led, lambda row: dialect.line + 1 + row)


def _is_word(cell: str) -> bool:
    is_truth = cell.lower() in ("true", "false")
    return not (values.is_number(cell) or values.is_missing(cell) or is_truth)
