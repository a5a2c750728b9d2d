"""Where a design's rows came from, so that they can be found in the user's table or another fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivqte.numerics.arrays import Ints


@dataclass(frozen=True)
class Origin:
    labels: pd.Index  # of the whole table
    places: Ints | None  # in it, if not all in order. The copies of a frequent row share one
    clusters: dict[str, Ints]  # by variable, a number for each row's id that any fit would give it

    def take(self, rows: Ints) -> "Origin":
        places = rows if self.places is None else self.places[rows]
        return Origin(self.labels, places, {name: ids[rows] for name, ids in self.clusters.items()})

    @property
    def index(self) -> pd.Index:
        return self.labels if self.places is None else self.labels[self.places]

    def pared(self) -> "Origin":
        """Without the labels of the rows that were not used."""
        if self.places is None:
            return self
        used, places = np.unique(self.places, return_inverse=True)
        return Origin(self.labels[used], places, self.clusters)


def cluster_keys(column: pd.Series, numbers: Ints) -> Ints:
    """`numbers` are the column's distinct values, counted from zero."""
    first = np.empty(numbers.max() + 1, dtype=np.intp)
    first[numbers] = np.arange(len(numbers))
    ids = pd.Series(np.asarray(column.iloc[first])).infer_objects()
    if ids.dtype.kind == "O" and ids.astype(str).str.fullmatch(r"-?\d{1,18}").all():
        ids = ids.astype(str).astype(np.int64)
    if ids.dtype.kind in "iub" or (
        ids.dtype.kind == "f" and ((ids % 1 == 0) & (ids.abs() < 2**63)).all()
    ):
        return np.asarray(ids.to_numpy().astype(np.int64)[numbers])
    return np.asarray(pd.util.hash_array(ids.astype(str).to_numpy(object)).view(np.int64)[numbers])
