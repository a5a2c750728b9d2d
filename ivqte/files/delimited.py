"""Read a text file with pandas' compiled parser, and check what it made of each column."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import pandas as pd

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.files import encoding as encodings
from ivqte.files import grid, labels, values
from ivqte.files.dialect import Dialect, detect
from ivqte.files.feed import Feed
from ivqte.files.labels import Wanted
from ivqte.files.source import Source

_EXACT_BYTES = (
    2**22
)  # past this the parser's quick reading of a decimal, good to 15 digits, is used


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
        pieces, own = partial(encodings.pieces, source, name), Log()
        with closing(pieces()) as first:
            dialect = detect(first, sep, decimal, header, own)
        frame = _table(source, lambda: Feed(pieces(), dialect), dialect, wanted, own)
        log.add(*own.findings)
        return frame

    if known := encodings.declared(source, encoding):
        return attempt(known)
    try:
        return attempt("utf-8")
    except encodings.UndecodableError as error:
        guess = encodings.guessed(source)
        near = error.near.decode(guess, errors="replace")
        log.doubt(
            "file",
            f"The file is not UTF-8 and does not say what it is, so it was read as {guess}.",
            f"If line {error.line} should not contain {near!r}, pass read_data(..., encoding=).",
        )
    return attempt(guess)


def _table(
    source: Source, feeds: Callable[[], Feed], dialect: Dialect, wanted: Wanted, log: Log
) -> pd.DataFrame:
    """A column that the sample shows to be plain numbers is parsed as such. The others, and any
    that a later row contradicts, are parsed as text, and typed from their distinct values."""
    names, size = grid.column_names(dialect.names, dialect.line, wanted), source.path.stat().st_size
    share = len(names) / len(dialect.names)
    require_memory(size * share / 4, f"Reading {source.path.name}", "Save it as Parquet.")
    marks, sample = dialect.marks, dialect.sample
    plain = [j for j in names if not dialect.whole and marks.are_plain(sample[j])]
    columns, feed = _parsed(feeds(), dialect, list(names), plain, size < _EXACT_BYTES)
    feed.body.report(dialect.line, len(columns[min(names)]), log)
    if again := [j for j in plain if not marks.hold(sample[j], columns[j].to_numpy())]:
        columns |= _parsed(feeds(), dialect, again, [], False)[0]
    found = {}
    for j, name in names.items():
        column = columns.pop(j)
        if j in plain and j not in again:
            found[name] = values.narrowest(column.to_numpy())
        else:
            codes, distinct = pd.factorize(column)
            cells = values.Cells(name, distinct.tolist(), codes, feed.line_of)
            found[name] = cells.typed(marks, log)
        if not dialect.names[j] and pd.isna(found[name]).all():
            del found[name]
    return labels.framed(found, dialect.names)


def _parsed(
    feed: Feed, dialect: Dialect, used: list[int], plain: list[int], exact: bool
) -> tuple[dict[int, pd.Series], Feed]:
    numbers = set(plain)
    options: dict[str, Any] = {
        "sep": feed.sep,
        "header": None,
        "names": range(len(dialect.names)),
        "usecols": used,
        "dtype": {j: object for j in used if j not in numbers},
        "na_values": dict.fromkeys(plain, values.USUAL_MISSING),
        "keep_default_na": False,
        "decimal": dialect.marks.usual,
        "skipinitialspace": True,
        "float_precision": "round_trip" if exact else None,
    }
    try:
        frame = pd.read_csv(feed, **options)
    except pd.errors.EmptyDataError:
        frame = pd.DataFrame(columns=used)
    return dict(frame.items()), feed
