"""The assignments that a trial could have drawn: within each stratum, so many of its units."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ivqte.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Assignments:
    """The strata come in shapes, each with its number of units and of treated ones. Those of one shape are
    handled at once, so an assignment is a list of arrays, each strata × draws × units."""

    units: tuple[Ints, ...]  # for each shape, strata × units; a stratum's treated units come first
    treated: tuple[int, ...]

    @staticmethod
    def of(strata: Ints, is_treated: Bools) -> "Assignments":
        """From each unit's stratum, numbered without gaps, and its arm."""
        sizes, treated = np.bincount(strata), np.bincount(strata, is_treated).astype(int)
        order, starts = np.lexsort([~is_treated, strata]), np.cumsum(sizes) - sizes
        shapes, shape_of = np.unique(np.column_stack([sizes, treated]), axis=0, return_inverse=True)
        units = (
            order[starts[shape_of.ravel() == j, None] + np.arange(size)]
            for j, size in enumerate(shapes[:, 0].tolist())
        )
        return Assignments(tuple(units), tuple(shapes[:, 1].tolist()))

    def count(self, most: int) -> int | None:
        """How many there are, or None if that is over the `most`."""
        total = 1
        for units, treated in zip(self.units, self.treated, strict=True):
            strata, size = units.shape
            # Each stratum at least doubles the count, as does each unit of its smaller arm.
            if strata * min(treated, size - treated) > math.log2(most):
                return None
            total *= math.comb(size, treated) ** strata
        return total if total <= most else None

    def observed(self) -> list[Floats]:
        pairs = zip(self.units, self.treated, strict=True)
        return [
            np.broadcast_to(1.0 * (np.arange(u.shape[1]) < t), u.shape)[:, None] for u, t in pairs
        ]

    def drawn(self, rng: np.random.Generator, count: int) -> list[Floats]:
        return [rng.permuted(np.repeat(each, count, axis=1), axis=2) for each in self.observed()]

    def numbered(self, numbers: Ints) -> list[Floats]:
        """Those with these `numbers`, each digit of which is one stratum's choice of units."""
        out: list[Floats] = []
        for units, choices in zip(self.units, self._choices, strict=True):
            digits = numbers // len(choices) ** np.arange(len(units))[:, None] % len(choices)
            numbers = numbers // len(choices) ** len(units)
            marked = np.zeros((*digits.shape, units.shape[1]))
            np.put_along_axis(marked, choices[digits], 1.0, axis=2)
            is_of_the_treated = choices.shape[1] == self.treated[len(out)]
            out.append(marked if is_of_the_treated else 1 - marked)
        return out

    @cached_property
    def _choices(self) -> list[Ints]:
        """For each shape, every way to choose the units of the smaller arm."""
        sizes = [units.shape[1] for units in self.units]
        pairs = zip(sizes, self.treated, strict=True)
        return [np.array(list(combinations(range(n), min(m, n - m)))) for n, m in pairs]
