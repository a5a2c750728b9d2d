"""Factors of many levels, kept as each row's level and not as dummies."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.numerics.effects import Effects


@dataclass(frozen=True)
class FixedEffects(Effects):
    names: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]  # as they stand in the dummies' names
    term_of: tuple[int, ...]  # each one's place among the terms

    @staticmethod
    def of(factors: Sequence[tuple[str, pd.Series, int]]) -> "FixedEffects":
        """From each factor's name, its categories and its place. The widest factor comes first."""
        widest_first = sorted(factors, key=lambda factor: -len(factor[1].cat.categories))
        names, columns, places = zip(*widest_first, strict=True)
        levels = tuple(tuple(map(format, column.cat.categories)) for column in columns)
        ids = tuple(column.cat.codes.to_numpy(dtype=np.intp) for column in columns)
        return FixedEffects(ids, tuple(map(len, levels)), names, levels, places)

    def only(self, names: Collection[str]) -> "FixedEffects | None":
        kept = [j for j, name in enumerate(self.names) if name in names]
        if len(kept) == len(self.names):
            return self
        fields: dict[str, Any] = {
            key: tuple(getattr(self, key)[j] for j in kept)
            for key in ("ids", "counts", "names", "levels", "term_of")
        }
        return replace(self, **fields) if kept else None

    def dummy_names(self, factor: int) -> list[str]:
        """One for each level, the base too."""
        return [f"{self.names[factor]}[T.{level}]" for level in self.levels[factor]]
