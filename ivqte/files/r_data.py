"""A data frame in one of R's own files.

The library parses the file. It would drop a column's attributes, so the frame is walked here.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.errors import IvqteError
from ivqte.files import conversion, dates, labels
from ivqte.files.labels import Codes, Wanted
from ivqte.files.source import Source, one_of, require, unpacked_size

_NA_LEVEL = "<NA>"  # as R prints the level that addNA() makes


def read(source: Source, wanted: Wanted, log: Log, sheet: str | int | None = None) -> pd.DataFrame:
    require("rdata", "r")
    from rdata import parser

    compact = {b"compact_intseq": _sequence, b"deferred_string": _numbers_as_text}
    with source.unpacked() as path:
        require_memory(2 * unpacked_size(path) / 8, "Reading it", "Save fewer rows or columns.")
        constructors: Any = {**parser.DEFAULT_ALTREP_MAP, **compact}
        whole = parser.parse_file(path, altrep_constructor_dict=constructors).object
    tables = dict(_frames("", whole))
    # A fitted model holds a frame too, so those inside lists count only if no other does.
    if sheet is None or isinstance(sheet, int):
        tables = {name: tables[name] for name in tables if not re.search(r"[$[]", name)} or tables
    if not tables:
        raise IvqteError("It holds no data frame. Save one with saveRDS().")
    table = tables[one_of(list(tables), sheet, "data frames are in it")]
    every, rows = _words(table, "names"), _row_count(table)
    stored, used = dict(zip(every, table.value, strict=True)), dict.fromkeys(wanted(every))
    twice = [name for name, count in Counter(every).items() if count > 1 and name in used]
    parts = {name: _itself(stored[name]) for name in used if name not in twice}
    columns, failed = labels.read_each(parts.items(), lambda part: _column(part, rows, log))
    unreadable = dict.fromkeys(twice, "the frame has several columns of that name") | failed
    codes = {name: _value_labels(parts[name]) for name in columns}
    titles = {name: " ".join(_words(parts[name], "label")) for name in columns}
    frame = pd.DataFrame(columns)
    return labels.assembled(
        frame, every, codes, titles, log, blank_is_missing=False, unreadable=unreadable
    )


def _sequence(state: Any) -> tuple[Any, Any]:
    """R stores 3:1 as a length, a start and a step. The library loses the end of a falling one."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    count, start, step = map(int, state.value)
    kind = DEFAULT_ALTREP_MAP[b"compact_intseq"](replace(state, value=np.ones(3)))[0]
    return kind, (start + step * np.arange(count)).astype(np.int32)


def _numbers_as_text(state: Any) -> tuple[Any, Any]:
    """R stores as.character(x) as the numbers. The library would spell a missing one as "nan", and
    the integer 100000 as "1e+05"."""
    from rdata.parser import DEFAULT_ALTREP_MAP

    numbers, rest = state.value
    values = np.ma.getdata(numbers.value)
    missing = np.ma.getmaskarray(numbers.value) | np.isnan(values)
    # R spells a real number to 15 digits, and an integer in full.
    present = np.array([float(f"{number:.15g}") for number in np.where(missing, 0, values)])
    state = replace(state, value=(replace(numbers, value=present), rest))
    kind, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for j, (text, value) in enumerate(zip(texts, values, strict=True)):
        spelled = str(value).encode() if values.dtype.kind == "i" else text.value
        texts[j] = replace(text, value=None if missing[j] else spelled)
    return kind, texts


def _itself(part: Any) -> Any:
    """R stores a repeated object once, and refers to it afterwards."""
    return part if part.referenced_object is None else _itself(part.referenced_object)


def _converted(part: Any) -> Any:
    from rdata.conversion import convert

    return convert(replace(_itself(part), attributes=None), default_encoding="utf-8")


def _pairs(pairs: Any) -> Iterator[tuple[str, Any]]:
    while pairs is not None and pairs.tag is not None:
        yield str(_converted(pairs.tag)), pairs.value[0]
        pairs = pairs.value[1]


def _attribute(part: Any, name: str) -> Any:
    value = dict(_pairs(part.attributes)).get(name)
    return None if value is None else _converted(value)


def _words(part: Any, name: str) -> list[str]:
    words = _attribute(part, name)
    return [] if words is None else [_NA_LEVEL if w is None else str(w) for w in np.ravel(words)]


def _frames(name: str, part: Any) -> Iterator[tuple[str, Any]]:
    """The data frames in a workspace or in lists, each under the name by which R would reach it."""
    part = _itself(part)
    if "data.frame" in _words(part, "class"):
        yield name, part
    elif part.info.type.name == "LIST":
        for tag, inner in _pairs(part):
            yield from _frames(tag, inner)
    elif part.info.type.name == "VEC":
        names = _words(part, "names") or [""] * len(part.value)
        for place, (tag, inner) in enumerate(zip(names, part.value, strict=True), 1):
            yield from _frames(f"{name}${tag}".lstrip("$") if tag else f"{name}[[{place}]]", inner)


def _row_count(table: Any) -> int:
    """R stores the row names 1 to n as a missing value and ±n."""
    names = _attribute(table, "row.names")
    is_compact = len(names) == 2 and np.ma.getmaskarray(names)[0]
    return abs(int(names[1])) if is_compact else len(names)


def _column(part: Any, rows: int, log: Log) -> pd.Series:
    if part.info.type.name not in ("LGL", "INT", "REAL", "STR"):
        raise IvqteError("it is a list or a matrix")
    values, classes = _converted(part), _words(part, "class")
    if len(values) != rows:  # what scale() returns is a matrix of one column, and passes
        shape = _attribute(part, "dim")
        raise IvqteError("it is a list or a matrix" if shape is not None else "it came back short")
    if "integer64" in classes:  # stored in the bits of doubles, with the least as NA
        values = np.ma.masked_equal(np.ma.getdata(values).view(np.int64), np.iinfo(np.int64).min)
    if "factor" in classes:
        places, levels = np.ma.filled(values, 0) - 1, _words(part, "levels")
        return pd.Series(pd.Categorical.from_codes(places, levels, ordered="ordered" in classes))
    column = _without_declared_missing(_series(values), part)
    if not {"Date", "POSIXct"} & set(classes):
        return column
    counts = column.mask(np.isinf(column)).to_numpy(float)  # R prints such a date as NA
    times = dates.after("1970-01-01", counts, "D" if "Date" in classes else "s")
    zone = next(iter(_words(part, "tzone")), "")
    if zone not in ("", "UTC", "GMT"):
        try:
            return times.dt.tz_localize("UTC").dt.tz_convert(zone)
        except (LookupError, ValueError):
            log.warn("file", f"The time zone {zone!r} is not known, so its times are given in UTC.")
    return times


def _series(values: Any) -> pd.Series:
    if values.dtype.kind in "UO":
        return pd.Series(values.tolist())
    if values.dtype.kind == "b" and np.ma.is_masked(values):
        return pd.Series(values.data, dtype="boolean").mask(values.mask)
    return conversion.series(values)


def _without_declared_missing(column: pd.Series, part: Any) -> pd.Series:
    """What haven keeps of SPSS's missing values: a list of them, and a range."""
    if (listed := _attribute(part, "na_values")) is not None:
        column = column.mask(column.isin(listed.tolist()))
    if (ends := _attribute(part, "na_range")) is not None:
        column = column.mask(column.between(*ends))
    return column


def _value_labels(part: Any) -> Codes:
    if (named_codes := dict(_pairs(part.attributes)).get("labels")) is None:
        return {}
    numbers = _series(np.ma.asarray(_converted(named_codes))).tolist()
    return dict(zip(numbers, _words(_itself(named_codes), "names"), strict=False))
