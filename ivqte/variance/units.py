"""What was sampled independently: rows, or clusters in one or two ways."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ivqte.base.parts import Part
from ivqte.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Units(Part):
    ways: tuple[Ints, ...] = ()  # each numbered from 0 with no gaps, and the coarser first
    repeats: Floats | None = None  # how many independent rows each row stands for

    @property
    def clusters(self) -> Ints | None:
        """The one way that first steps respect."""
        return self.ways[0] if self.ways else None

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(int(way.max()) + 1 for way in self.ways)

    def rows(self, size: int) -> int:
        """How many observations `size` rows stand for."""
        return size if self.repeats is None else round(float(self.repeats.sum()))

    def count(self, rows: Bools) -> int:
        """How many observations the chosen rows stand for."""
        return round(float(rows.sum() if self.repeats is None else self.repeats @ rows))

    def per_repeat(self, values: Floats) -> Floats:
        """A row that stands for m observations has 1/m of the variance that its weight suggests."""
        return values if self.repeats is None else values / self.repeats

    def signed(self) -> list[tuple[int, Ints | None]]:
        """The groupings whose variances add up (Cameron, Gelbach and Miller 2011)."""
        if len(self.ways) < 2:
            return [(1, self.clusters)]
        first, second = self.ways
        cells = pd.factorize(first * self.counts[1] + second, sort=True)[0]
        return [(1, first), (1, second), (-1, cells)]

    def take(self, rows: Ints) -> "Units":
        ways = tuple(numbered(way[rows]) for way in self.ways)
        return Units(ways, None if self.repeats is None else self.repeats[rows])

    def within(self, strata: Ints, size: int) -> "Units":
        """These `size` rows with the units of the first of them merged into `strata`."""
        ids = np.arange(size) if self.clusters is None else self.clusters
        merged = strata.max() + 1 + np.arange(ids.max() + 1)
        merged[ids[: len(strata)]] = strata
        return Units((numbered(merged[ids]),), self.repeats)

    def effective(self, weights: Floats) -> float:
        """Kish's count of rows under `weights`."""
        return round(float(weights.sum() ** 2 / (weights @ self.per_repeat(weights))), 6)


def numbered(ids: Ints) -> Ints:
    """The same groups in the same order, numbered without gaps."""
    return np.asarray(np.cumsum(np.bincount(ids) > 0)[ids] - 1)
