"""Where a design's rows came from, so that they can be found in the user's table or another fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivqte.numerics.arrays import Ints


@dataclass(frozen=True)
class Origin:
    labels: pd.Index  # of the whole table
    places: Ints | None  # in it, if not all in order. The copies of a frequent row share one
    clusters: dict[str, Ints]  # by variable, the `keys` of each row's cluster
    ids: Ints | None = None  # the `keys` of each row's person, if id= named them

    def take(self, rows: Ints) -> "Origin":
        return Origin(
            self.labels,
            rows if self.places is None else self.places[rows],
            {name: clusters[rows] for name, clusters in self.clusters.items()},
            None if self.ids is None else self.ids[rows],
        )

    @property
    def positions(self) -> Ints:
        return np.arange(len(self.labels)) if self.places is None else self.places

    @property
    def index(self) -> pd.Index:
        return self.labels if self.places is None else self.labels[self.places]

    def pared(self) -> "Origin":
        """Without the labels of the rows that were not used."""
        if self.places is None:
            return self
        used, places = np.unique(self.places, return_inverse=True)
        return Origin(self.labels[used], places, self.clusters, self.ids)


def keys(column: pd.Series, numbers: Ints) -> Ints:
    """A number for each row's id that any fit would give it, whether it is stored as 7, 7.0 or "7".
    So do "07" and "7.0", unless the column has "7" too. `numbers` count the column's distinct values from zero."""
    first = np.empty(numbers.max(initial=-1) + 1, dtype=np.intp)
    first[numbers] = np.arange(len(numbers))
    ids = pd.Series(np.asarray(column.iloc[first])).infer_objects()
    if ids.dtype.kind in "iub":
        return np.asarray(ids.to_numpy().astype(np.int64)[numbers])
    text = ids.astype(str)
    of_ids = pd.util.hash_array(text.to_numpy(object)).view(np.int64)
    if ids.dtype.kind == "f":
        whole = ids[(ids % 1 == 0) & (ids.abs() < 2**63)].astype(np.int64)
    else:
        whole = text.str.extract(r"^(-?\d{1,19})(?:\.0*)?$")[0].dropna().astype(object).map(int)
        whole = whole[~whole.duplicated(keep=False) | (whole.astype(str) == text[whole.index])]
        whole = whole[whole.abs() < 2**63].astype(np.int64)
    of_ids[whole.index] = whole
    return np.asarray(of_ids[numbers])


def person_keys(columns: Sequence[pd.Series]) -> Ints:
    """The same for an id that may have several columns, which count in the order given."""
    parts = pd.DataFrame(dict(enumerate(keys(c, pd.factorize(c)[0]) for c in columns)))
    return np.asarray(pd.util.hash_pandas_object(parts, index=False).to_numpy().view(np.int64))


def copy_numbers(values: Ints) -> Ints:
    """For each value, how many equal ones come before it."""
    return np.asarray(pd.Series(values).groupby(values).cumcount().to_numpy())
