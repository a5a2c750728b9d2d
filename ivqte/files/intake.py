"""Where data enters: any table, or the path of one, becomes a pandas frame."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.errors import IvqteError
from ivqte.files import arrow, conversion, labels
from ivqte.files.frames import ColumnError
from ivqte.files.labels import UNREAD, Wanted
from ivqte.files.reading import read


@dataclass(frozen=True)
class File:
    """A path, with the options of `read_data`."""

    path: str | os.PathLike[str]
    options: Mapping[str, Any] = field(default_factory=dict)


def as_frame(
    data: Any,
    log: Log,
    what: str = "data",
    mentions: Sequence[str] | None = None,
    *,
    with_others: bool = False,
) -> pd.DataFrame:
    """`data` as a pandas frame. The result may be the user's own object: never write to it.

    If `mentions` is given, only the columns whose names occur in it are read; or `with_others`,
    those that can be read besides.
    """
    if isinstance(data, pd.DataFrame):
        return data
    needed: Wanted = list if mentions is None else partial(_named, mentions)
    if isinstance(data, str | os.PathLike | File):
        file = data if isinstance(data, File) else File(data)
        if with_others:
            return _from_file(file, needed, log)
        return read(file.path, needed, log, **file.options)
    try:
        if hasattr(data, "collect") and not hasattr(data, "to_pandas"):
            data = data.collect()
        library = conversion.library_of(data)
        if library == "polars" and hasattr(data, "columns"):
            names = data.columns if with_others else needed(data.columns)
            columns, unreadable = labels.read_each(((n, data[n]) for n in names), conversion.series)
            return labels.framed(columns, data.columns, log, unreadable=unreadable)
        if library == "pyarrow" and hasattr(data, "column_names"):
            return arrow.as_frame(data, log)
        if hasattr(data, "to_pandas"):
            return data.to_pandas()
        if isinstance(data, Mapping) and all(map(np.isscalar, data.values())):
            return pd.DataFrame(dict(data), index=[0])
        if isinstance(data, Mapping):
            return pd.DataFrame({name: _from_mapping(values) for name, values in data.items()})
        if getattr(getattr(data, "dtype", None), "names", None):
            return pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise IvqteError(
            f"The {what} cannot be made into a table: {error}. Give every column the same length."
        ) from None
    raise IvqteError(
        f"The {what} is a {type(data).__name__}. Pass a pandas or polars frame, an Arrow table, "
        "a dict of arrays or the path of a file."
    )


def _named(mentions: Sequence[str], names: Sequence[str]) -> list[str]:
    text = "\n".join(mentions)
    if re.search(r"(?<![\w.)\]`])\.(?![\w.])", text):  # a dot stands for every column
        return list(names)
    mentioned = [n for n in names if n in text and re.search(rf"(?<!\w){re.escape(n)}(?!\w)", text)]
    return mentioned or list(names[:1])


def _from_file(file: File, needed: Wanted, log: Log) -> pd.DataFrame:
    """Every column but those that cannot be read and are not `needed`."""
    every, unreadable = list[str](), dict[str, str]()

    def wanted(names: Sequence[str]) -> list[str]:
        every[:] = names
        return [name for name in names if name not in unreadable]

    while True:
        try:
            frame = read(file.path, wanted, draft := Log(), **file.options)
        except ColumnError as error:
            if error.column in needed(every):
                raise
            unreadable[error.column] = str(error).rstrip(".")
        else:
            log.add(*draft.findings)
            frame.attrs[UNREAD] = {**frame.attrs.get(UNREAD, {}), **unreadable}
            return frame


def _from_mapping(values: Any) -> Any:
    """A Series keeps its index, by which pandas aligns it, and a scalar is repeated."""
    is_foreign = conversion.library_of(values) in ("polars", "pyarrow")
    if is_foreign or isinstance(values, list | tuple | np.ma.MaskedArray):
        return conversion.series(values).array
    return values
