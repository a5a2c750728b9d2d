"""The response function of a conditional fit."""

from dataclasses import dataclass

import numpy as np

from ivqte.inference.potential import WeightedSum
from ivqte.numerics.arrays import Floats


@dataclass(frozen=True)
class Response:
    link: str
    compliers: WeightedSum | None  # kappa weights, or None without an instrument

    def mean(self, columns: Floats, values: Floats) -> Floats:
        """The response at `columns`, which hold every regressor but the constant."""
        return np.asarray(columns @ values[:-1] + values[-1])
