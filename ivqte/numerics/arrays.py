"""Array types, and small operations on rows that every layer uses."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# NumPy's stubs lose the dtype in ordinary arithmetic, so these name the intent only.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]

WILD = 1e3  # a value this many times farther out than most of the others is an outlier
_SAMPLED = 1000  # rows that are enough to see where most values lie
_BRACKETING = 4000  # and to bracket an order statistic
_BLOCK_NUMBERS = 2**17  # a block of this many doubles stays in the processor's cache


def blocks(rows: int, width: int = 1, numbers: int = _BLOCK_NUMBERS) -> Iterator[slice]:
    """Slices that cover `rows` rows, each with about `numbers` values at this width."""
    step = max(1, numbers // max(1, width))
    for start in range(0, rows, step):
        yield slice(start, min(rows, start + step))


def group_sums(values: Floats, groups: Ints, count: int) -> Floats:
    """Sum the rows of `values` within each of `count` groups."""
    if values.ndim == 1:
        return np.bincount(groups, values, count)
    sums = np.empty((count, values.shape[1]), order="F")
    for j, column in enumerate(values.T):
        sums[:, j] = np.bincount(groups, column, count)
    return sums


def distinct_rows(*columns: Floats) -> tuple[Ints, Ints]:
    """Number the distinct rows: each row's group, and the first row of each group."""
    groups = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes, values = pd.factorize(column)
        if len(values) == len(groups):
            return codes, codes
        groups = pd.factorize(groups * len(values) + codes)[0]
    first = np.empty(groups.max(initial=-1) + 1, dtype=np.int64)
    first[groups[::-1]] = np.arange(len(groups))[::-1]
    return groups, first


def nests(inner: Ints, outer: Ints) -> bool:
    """Whether the rows of each `inner` group all lie in one `outer` group."""
    owner = np.zeros(inner.max() + 1, dtype=outer.dtype)
    owner[inner] = outer
    return all(np.array_equal(owner[inner[r]], outer[r]) for r in (slice(64), slice(None)))


def is_binary(values: Floats) -> bool:
    """Whether every value is 0 or 1."""
    return all(bool(np.all((part == 0) | (part == 1))) for part in (values[:64], values))


def weighted_sd(values: Floats, weights: Floats) -> float:
    """The standard deviation, with no degrees-of-freedom correction."""
    total = weights.sum()
    squares = values - weights @ values / total
    squares *= squares
    return float(np.sqrt(weights @ squares / total))


def order_statistic(values: Floats, rank: int) -> float:
    """In a long array, a sample brackets it, and only the values in between are sorted."""
    if (step := len(values) // _BRACKETING) > 8:
        sample, reach = np.sort(values[::step]), 2 * int(_BRACKETING**0.5)
        low, high = sample[np.clip(rank // step + np.array([-reach, reach]), 0, len(sample) - 1)]
        between = values[np.flatnonzero((inside := values >= low) & (values <= high))]
        if 0 <= (place := rank - len(values) + np.count_nonzero(inside)) < len(between):
            values, rank = between, int(place)
    return float(np.partition(values, rank)[rank])


def effective_rows(weights: Floats) -> float:
    """Kish's count (Σ w)² / Σ w²: as many equally weighted rows would give a mean the same variance."""
    return round(float(weights.sum() ** 2 / (weights @ weights)), 6)


def mid_ranks(values: Floats, weights: Floats) -> Floats:
    """Weighted ranks in (0, 1); equal values share the middle of their interval."""
    groups = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(groups, weights)
    return np.asarray((np.cumsum(mass) - mass / 2) / mass.sum())[groups]


def rowwise(function: Callable[..., Floats], *columns: Floats) -> Floats:
    """An elementwise function, a block at a time, so that its temporaries stay in the cache."""
    out = np.empty(len(columns[0]))
    for rows in blocks(len(out), 4):
        out[rows] = function(*(column[rows] for column in columns))
    return out


def thinned(values: Floats) -> Floats:
    """A regular sample of a long array. It may set a tolerance or choose a path, but no answer."""
    return values[:: max(1, len(values) // _SAMPLED)]


def fingerprints(basis: Any) -> Floats:
    """A number for each row that tells unequal rows apart, by which to sort them in any table's order."""
    return np.asarray(basis @ np.cos(np.arange(basis.shape[1]) * np.e)).round(9)


def tamed(values: Floats, reach: float = WILD) -> Floats:
    """The same array, or a copy in which none lies further from the median than `reach` times the
    distance that holds most of the others. A few wild values then set no tolerance."""
    sample = thinned(values)
    distances = np.abs(sample - (middle := np.median(sample)))
    limit = reach * np.quantile(distances[distances > 0], 0.75) if distances.any() else np.inf
    if middle - limit <= values.min() and values.max() <= middle + limit:
        return values
    return np.asarray(np.clip(values, middle - limit, middle + limit))
