"""Checks of simple arguments, shared by the entry points and the results' methods."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ivqte.base.findings import warn
from ivqte.base.limits import require_memory
from ivqte.errors import IvqteError, listing


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def quantiles(value: Any, keyword: str = "quantiles") -> NDArray[Any]:
    """Sorted and distinct."""
    return np.unique(quantiles_as_listed(value, keyword))


def quantiles_as_listed(value: Any, keyword: str = "quantiles") -> NDArray[Any]:
    """With the rounding of np.arange removed."""
    try:
        given = np.array(list(value) if np.iterable(value) and np.ndim(list(value)) else value)
        if given.dtype.kind not in "fiu" or given.ndim > 1 or not given.size:
            raise ValueError
    except (TypeError, ValueError):
        raise IvqteError(
            f"{keyword}={value!r} is not a number or a list of numbers. Write, for example, "
            f"{keyword}=[0.25, 0.5, 0.75]."
        ) from None
    # Single precision holds about seven digits, and double about sixteen.
    clean = np.round(np.ravel(given).astype(float), 6 if given.dtype.itemsize < 8 else 12)
    if (outside := np.unique(clean[~((clean > 0) & (clean < 1))])).size:
        percent = f" For the {outside[0]:g}th percentile write {outside[0] / 100:g}."
        raise IvqteError(
            f"{keyword} must lie strictly between 0 and 1, unlike {listing(outside.tolist())}."
            + (percent if 1 < outside[0] < 100 else " Leave out the ends.")
        )
    return clean


def level(value: Any) -> float:
    if not (is_number(value) and 0 < value < 1):
        raise IvqteError(f"level={value!r} must lie between 0 and 1. For 95% write level=0.95.")
    if value < 0.5:
        warn(
            f"level={value:g} asks for a {100 * value:g}% interval. For the usual one at a "
            f"significance of {value:g}, write level={1 - value:g}."
        )
    return float(value)


def draws(value: Any, quantiles: NDArray[Any] | None) -> int:
    count = whole_number("draws", value, 2)
    # About how many numbers each draw keeps. The cap spares the message a number of any length.
    width = 8 + 3 * (1 if quantiles is None else len(quantiles))
    what = f"draws={count}" if count < 10**18 else "So many draws"
    require_memory(min(count, 10**18) * width, what, "Use fewer: 10,000 are plenty.")
    return count


def whole_number(keyword: str, value: Any, least: int) -> int:
    if not (is_number(value) and value >= least and value % 1 == 0):
        raise IvqteError(f"{keyword}={value!r} must be a whole number, at least {least}.")
    return int(value)


def flag(keyword: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise IvqteError(f"{keyword}={value!r} must be True or False.")
    return bool(value)
