"""Where data enters: any table, or the path of one, becomes a pandas frame."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError
from ivqte.files.reading import read_data


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """`data` as a pandas frame. The result may be the user's own object: never write to it."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_data(data)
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


def _from_foreign(data: Any) -> pd.DataFrame:
    try:
        return data.to_pandas()
    except ImportError:  # polars converts through pyarrow, which may not be installed
        return pd.DataFrame(data.to_dict(as_series=False))
