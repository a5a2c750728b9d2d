"""A data frame in one of R's own files."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.errors import IvqteError
from ivqte.files.labels import Wanted
from ivqte.files.source import Source, one_of, require
from ivqte.files.statistical import assembled

_SECONDS = {"Date": 86400, "POSIXct": 1}


def read(source: Source, wanted: Wanted, log: Log, sheet: str | int | None = None) -> pd.DataFrame:
    """The library drops a column's attributes, so the frame is walked here, and it converts the parts."""
    require("rdata", "r")
    import rdata

    with source.unpacked() as path:
        suffix = ".rds" if source.suffix == ".rds" else ".rda"
        whole = rdata.parser.parse_file(path, extension=suffix).object

    def convert(part: Any) -> Any:
        return rdata.conversion.convert(part, default_encoding="utf-8")

    def attributes(part: Any) -> dict[str, Any]:
        return {convert(tag): own for tag, own in _pairs(part.attributes)}

    def words(part: Any, name: str) -> list[str]:
        own = attributes(part).get(name)
        return [] if own is None else [str(word) for word in np.ravel(convert(own))]

    objects = [("", whole)] if suffix == ".rds" else [(convert(t), own) for t, own in _pairs(whole)]
    tables = {name: own for name, own in objects if "data.frame" in words(own, "class")}
    if not tables:
        raise IvqteError("It holds no data frame. Save one with saveRDS().")
    table = tables[one_of(list(tables), sheet, "data frames are in it")]
    parts = dict(zip(words(table, "names"), table.value, strict=True))
    columns, codes, titles = {}, {}, {}
    for name in wanted(list(parts)):
        column = convert(parts[name])
        if isinstance(column, list | dict) or np.ndim(column) != 1:
            log.doubt("file", f"{name!r} is a list or a matrix, and was left out.")
            continue
        columns[name] = _plain(column, words(parts[name], "class"))
        titles[name] = " ".join(words(parts[name], "label"))
        if (book := attributes(parts[name]).get("labels")) is not None:
            numbers = _plain(convert(book), []).tolist()
            codes[name] = dict(zip(numbers, words(book, "names"), strict=False))
    return assembled(pd.DataFrame(columns), list(parts), codes, titles, log, blank_is_missing=False)


def _pairs(pairs: Any) -> Iterator[tuple[Any, Any]]:
    while pairs is not None and pairs.tag is not None:
        yield pairs.tag, pairs.value[0]
        pairs = pairs.value[1]


def _plain(column: Any, classes: list[str]) -> pd.Series:
    if isinstance(column, pd.Categorical):
        return pd.Series(column.rename_categories([str(each) for each in column.categories]))
    if "integer64" in classes:  # stored in the bits of doubles, with the least as NA
        column = np.ma.masked_equal(np.asarray(column).view(np.int64), np.iinfo(np.int64).min)
    if np.ma.is_masked(column):
        kind = "boolean" if column.dtype.kind == "b" else float
        values = pd.Series(column.data).astype(kind).mask(column.mask)
    else:
        array = np.asarray(column)
        values = pd.Series(array.tolist() if array.dtype.kind in "UO" else array)
    for name in _SECONDS.keys() & classes:
        return pd.to_datetime(values.astype(float) * _SECONDS[name], unit="s")
    return values
