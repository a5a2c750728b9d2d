"""A column from any source becomes a pandas Series, under the same rules.

Ids
    No whole number is rounded. One that a float cannot hold stays an integer, beside nulls too.
Missing values
    Every source's null is missing, and so is NaN.
Categories
    Their order is kept if someone chose it, as in pandas, in R's factors and in polars' Enum. Polars'
    and Arrow's plain categories are in the order of the rows, so they are sorted as text is.

`dates` and `labels` have the rules for those.
"""

import decimal
import numbers
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError
from ivqte.numerics.arrays import Bools

EXACT = 2**53  # floats hold every whole number up to here


def library_of(value: Any) -> str:
    """Such as "polars". It is told by name, so that no optional library has to be imported."""
    return type(value).__module__.partition(".")[0]


def series(values: Any) -> pd.Series:
    """From a polars or Arrow column, an array or a list."""
    if library_of(values) == "polars":
        return _from_polars(values)
    if library_of(values) == "pyarrow":
        return from_arrow(values)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
        return whole_numbers(values.data, np.ma.getmaskarray(values))
    if isinstance(values, list | tuple):
        inferred = pd.Series(values)
        is_rounded = inferred.dtype.kind == "f" and (inferred.abs() >= EXACT).any()
        return plain(pd.Series(values, dtype=object)) if is_rounded else inferred
    keeps_nulls = isinstance(values, pd.api.extensions.ExtensionArray | np.ma.MaskedArray)
    return pd.Series(values if keeps_nulls else np.asarray(values))


def whole_numbers(values: Any, missing: Bools) -> pd.Series:
    """Floats with NaN where those are exact, and else nullable integers."""
    if not missing.any():
        return pd.Series(values)
    if are_long(values[~missing]):
        return pd.Series(pd.arrays.IntegerArray(values, missing, copy=True))
    return pd.Series(np.where(missing, np.nan, values))


def are_long(whole: Any) -> bool:
    """Whether a float would round some of these integers."""
    return bool(len(whole)) and bool(whole.max() > EXACT or whole.min() < -EXACT)


def from_arrow(values: Any) -> pd.Series:
    from pyarrow import types

    if types.is_dictionary(values.type) and not values.type.ordered:
        parts = [_decoded(chunk) for chunk in getattr(values, "chunks", [values])]
        return pd.concat(parts or [pd.Series()], ignore_index=True).astype("category")
    if types.is_integer(values.type) and values.null_count:
        return whole_numbers(np.asarray(values.fill_null(0)), np.asarray(values.is_null()))
    return values.to_pandas()


def _decoded(chunk: Any) -> pd.Series:
    words = from_arrow(chunk.dictionary)
    words = words.astype(object) if words.dtype.kind in "iu" else words  # a null would round them
    places = np.asarray(chunk.indices.cast("int64").fill_null(-1))
    return pd.Series(words.array.take(places, allow_fill=True))


def _from_polars(values: Any) -> pd.Series:
    kind = type(values.dtype).__name__
    if kind in ("Categorical", "Enum"):
        order = values.dtype.categories.to_list() if kind == "Enum" else None
        words = _from_polars(values.cast(str))
        return pd.Series(pd.Categorical(words, order, ordered=order is not None))
    if kind in ("Int128", "UInt128", "Object"):
        return series(values.to_list())
    if values.dtype.is_integer():
        return whole_numbers(values.fill_null(0).to_numpy(), values.is_null().to_numpy())
    try:
        return values.to_pandas()
    except ImportError:  # polars converts through pyarrow, which may not be installed
        return series(values.to_list())


def widened(values: pd.Series) -> pd.Series:
    """A file's short numbers in 64 bits, as one-byte integers would overflow in the user's hands."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "if":
        return values.astype(np.int64 if values.dtype.kind == "i" else float)
    return values


def is_missing(values: pd.Series) -> Any:
    """Which values are missing. Nullable and Arrow floats can hold NaN besides their own null."""
    if values.dtype.kind == "f":
        return np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    return values.isna().to_numpy(dtype=bool)


def plain(values: pd.Series) -> pd.Series:
    """The column as float64, int64, bool, a category or Python objects. Ids that are too long for
    these stay whole."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if values.dtype in (np.float64, np.int64, np.bool_):
        return values
    kind = values.dtype.kind
    if kind in "iu" and values.hasnans and are_long(values.dropna()):
        return values.astype(object).where(values.notna(), None)
    if kind == "f" or (kind in "iub" and values.hasnans):
        floats = values.to_numpy(dtype=float, na_value=np.nan)
        return pd.Series(floats, name=values.name, copy=False)
    if kind in "iub":
        wide = bool if kind == "b" else np.uint64 if values.max() >= 2**63 else np.int64
        return pd.Series(values.to_numpy(dtype=wide), name=values.name, copy=False)
    if kind in "mM":
        is_arrows_date = str(values.dtype).startswith(("date32", "date64"))
        return values.astype("datetime64[s]") if is_arrows_date else values
    return _from_objects(values.astype(object))


def _from_objects(values: pd.Series) -> pd.Series:
    """Python's numbers as a numeric column, unless that would round one. Anything else stays."""
    try:
        distinct = values.dropna().unique()
    except TypeError:
        raise IvqteError(
            f"{values.name!r} holds lists or other containers. Give each row one number or label."
        ) from None
    if all(isinstance(value, numbers.Real | decimal.Decimal | np.bool_) for value in distinct):
        inferred = values.infer_objects()
        if inferred.dtype.kind in "Of":
            inferred = values.where(values.notna(), np.nan).astype(float)
            if inferred.abs().max() >= EXACT and any(float(value) != value for value in distinct):
                return values
        return plain(inferred)
    return values
