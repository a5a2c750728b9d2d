"""Means and standard deviations by group, and the difference between two groups."""

from dataclasses import dataclass

import numpy as np

from ivqte.numerics.arrays import Bools, Floats, weighted_sd
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units

NO_VARIATION = 1e-13  # a standard error that is this share of the means is only rounding


@dataclass(frozen=True)
class Variable:
    """One variable, with NaN where it is missing, and the sampling design."""

    values: Floats
    weights: Floats
    units: Units

    def moments(self, rows: Bools) -> tuple[int, float, float]:
        """The count, the mean, and the standard deviation with divisor n - 1."""
        rows = rows & ~np.isnan(self.values)
        values, weights, count = self.values[rows], self.weights[rows], self.units.count(rows)
        if count < 2:
            return count, float(values[0]) if count else np.nan, np.nan
        spread = weighted_sd(values, weights) * np.sqrt(count / (count - 1))
        return count, float(np.average(values, weights=weights)), float(spread)

    def error_of_difference(self, first: Bools, second: Bools) -> float:
        """Between two groups' means: Welch's, or with clusters the usual one."""
        influence = np.zeros(len(self.values))
        for sign, rows in ((1, first), (-1, second)):
            count, mean, _ = self.moments(rows)
            rows = rows & ~np.isnan(self.values)
            share = self.weights[rows] / self.weights[rows].sum()
            small_sample = np.sqrt(count / (count - 1)) if count > 1 else np.nan
            factor = small_sample if not self.units.ways or count < 2 else 1.0
            influence[rows] = sign * share * (self.values[rows] - mean) * factor
        used = np.flatnonzero((first | second) & ~np.isnan(self.values))
        return (
            float(Variance(self.units.take(used)).errors(influence[used, None])[0])
            if len(used)
            else np.nan
        )
