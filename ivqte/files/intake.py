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
from ivqte.files.reading import read


@dataclass(frozen=True)
class File:
    """A path, with the options of `read_data`."""

    path: str | os.PathLike[str]
    options: Mapping[str, Any] = field(default_factory=dict)


def as_frame(
    data: Any, log: Log, what: str = "data", mentions: Sequence[str] | None = None
) -> pd.DataFrame:
    """`data` as a pandas frame. The result may be the user's own object: never write to it.

    Of a file, only the columns are read whose names occur in `mentions`, if that is given.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike | File):
        file = data if isinstance(data, File) else File(data)
        return read(
            file.path, list if mentions is None else partial(_named, mentions), log, **file.options
        )
    try:
        if hasattr(data, "collect") and not hasattr(data, "to_pandas"):
            data = data.collect()
        if hasattr(data, "to_pandas"):
            return _from_foreign(data)
        if isinstance(data, Mapping) and all(map(np.isscalar, data.values())):
            return pd.DataFrame(dict(data), index=[0])
        if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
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
    found = [n for n in names if n in text and re.search(rf"(?<!\w){re.escape(n)}(?!\w)", text)]
    return found or list(names[:1])


def _from_foreign(data: Any) -> pd.DataFrame:
    try:
        return data.to_pandas()
    except ImportError:  # polars converts through pyarrow, which may not be installed
        return pd.DataFrame(data.to_dict(as_series=False))
