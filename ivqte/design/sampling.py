"""The arguments that say how rows were sampled, and the values that they stand for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError, counted, listing
from ivqte.files import conversion, frames
from ivqte.formula import absorbing
from ivqte.formula.factors import refuse_non_finite
from ivqte.numerics.arrays import Floats, Ints, nests

_CROSSED = re.compile(r"\s*[\^:#]\s*")
_LAID_OUT = 2_000_000  # rows; frequencies that sum to more would fill the memory if repeated
_FEWEST_COPIES = 5  # which is enough for a repeated outcome to count as a mass point


@dataclass(frozen=True)
class Sampling:
    """These arguments as the user gave them."""

    weights: Any = None
    cluster: Any = None
    subset: Any = None
    frequency: Any = None
    absorb: Any = None
    id: Any = None

    def column_names(self) -> set[str]:
        """The columns that these may name, whole or as parts of "firm + state^year"."""
        parts = [*_listed(self.cluster), *_listed(self.id)]
        parts += [n.strip() for part in parts if isinstance(part, str) for n in part.split("+")]
        parts += [n for part in parts if isinstance(part, str) for n in _CROSSED.split(part)]
        given = (self.weights, *parts, self.subset, self.frequency)
        names = (getattr(value, "name", value) for value in given)
        return {name for name in names if isinstance(name, str)}

    def columns(self, frame: pd.DataFrame, what: str) -> dict[str, list[pd.Series]]:
        """The weights, the frequencies and each way of clustering, aligned with `frame`."""
        given = {
            "weights": [self.weights],
            "frequency": [self.frequency],
            "cluster": ways_of(self.cluster, frame),
        }
        return {
            key: [
                column_of(frame, value, f"{'second ' * place}{key}=", what)
                for place, value in enumerate(values)
                if value is not None
            ]
            for key, values in given.items()
        }

    def id_parts(self, frame: pd.DataFrame) -> list[Any]:
        """`id=` as a name or an array for each of its columns."""
        if isinstance(self.id, str) and not frames.has(frame, self.id):
            return _CROSSED.split(self.id.replace("+", "^"))
        is_names = isinstance(self.id, list | tuple) and len(self.id) != len(frame)
        return list(self.id) if is_names and self.id else _listed(self.id)

    def ids(self, frame: pd.DataFrame, what: str = "data") -> list[pd.Series]:
        return [frames.aligned(frame, part, "id=", what) for part in self.id_parts(frame)]


def _listed(cluster: Any) -> list[Any]:
    """Several columns or names as a list, and one column as a list of one."""
    if isinstance(cluster, pd.DataFrame):
        return [column for _, column in cluster.items()]
    if isinstance(cluster, np.ndarray) and cluster.ndim == 2 and cluster.shape[1] <= 3:
        return list(cluster.T)
    is_short = isinstance(cluster, list | tuple) and 0 < len(cluster) <= 3
    if is_short and all(isinstance(each, str) or np.ndim(each) == 1 for each in cluster):
        return list(cluster)
    return [] if cluster is None else [cluster]


def ways_of(cluster: Any, frame: pd.DataFrame) -> list[Any]:
    """`cluster=` as a list with a name or an array for each way."""
    ways = _listed(cluster)
    if isinstance(cluster, str) and cluster not in frames.names(frame):
        ways = [name.strip() for name in cluster.split("+")]
    elif isinstance(cluster, list) and 3 < len(cluster) < min(len(frame), 10):
        ways = cluster if all(isinstance(each, str) for each in cluster) else ways
    if len(ways) > 2:
        raise IvqteError(
            f"cluster= gives {len(ways)} ways of clustering, and two is the most. Keep the two "
            "along which errors are most alike."
        )
    return ways


def crossed(way: str, frame: pd.DataFrame) -> list[str]:
    """The columns that a way of clustering names: one, or those of "state^year"."""
    return [way] if frames.has(frame, way) else _CROSSED.split(way)


def column_of(frame: pd.DataFrame, given: Any, keyword: str, what: str = "data") -> pd.Series:
    """What a keyword names or holds. For cluster="state^year", that is each row's cell."""
    if not (isinstance(given, str) and "cluster" in keyword and crossed(given, frame)[1:]):
        return frames.aligned(frame, given, keyword, what)
    columns = [frames.column(frame, name, what) for name in crossed(given, frame)]
    missing = np.any([conversion.is_missing(column) for column in columns], axis=0)
    return absorbing.cells(*columns).mask(missing).rename(given)


def nonnegative(values: pd.Series, noun: str) -> Floats:
    """A column of weights or of frequencies."""
    name = str(values.name)
    numbers = frames.numeric(values, name, noun)
    refuse_non_finite(numbers, f"The {noun} {name!r}")
    if negative := int((numbers < 0).sum()):
        raise IvqteError(
            f"The {noun} {name!r} is negative in {counted(negative)}. It must be zero or "
            "positive: correct it, or leave those rows out with subset=."
        )
    if not numbers.any():
        raise IvqteError(
            f"The {noun} {name!r} is zero in all {counted(len(numbers))}. Pass positive values."
        )
    if noun == "frequency" and (broken := numbers % 1 != 0).any():
        raise IvqteError(
            f"The frequency {name!r} counts identical rows, but is not a whole number in "
            f"{counted(broken.sum())} ({listing(numbers[broken][:3].tolist())}). Pass sampling "
            "weights as weights=."
        )
    if noun == "frequency" and numbers.sum() > 2**53:
        raise IvqteError(
            f"The frequency {name!r} sums to {numbers.sum():.3g}, which no sample has. Pass "
            "sampling weights as weights=."
        )
    return np.asarray(numbers)


def copies(frequencies: Floats) -> Ints:
    """How often to repeat each row. Every estimator then answers as it would on the long table.
    Where that is too long, a frequent row gets fewer copies, and each stands for several."""
    if frequencies.sum() <= _LAID_OUT:
        return frequencies.astype(np.int64)
    most = max(_FEWEST_COPIES, _LAID_OUT // 4 // len(frequencies))
    return np.asarray(np.minimum(frequencies, most).astype(np.int64))


def cluster_ids(columns: Sequence[pd.Series]) -> list[tuple[pd.Series, Ints]]:
    """Each way's column and clusters, with the coarser first. One within the other adds nothing."""
    ways = [(column, _numbered(column)) for column in sorted(columns, key=lambda c: str(c.name))]
    ways.sort(key=lambda way: way[1].max())
    return ways[:1] if len(ways) == 2 and nests(ways[1][1], ways[0][1]) else ways


def _numbered(values: pd.Series) -> Ints:
    """Clusters numbered in the order of their ids, so that the order of rows does not matter."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    try:
        return np.asarray(pd.factorize(values, sort=True)[0])
    except TypeError:  # ids of mixed types have no order
        return np.asarray(pd.factorize(values)[0])
