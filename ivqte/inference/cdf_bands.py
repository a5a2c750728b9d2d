"""Inference on the two cdfs, which needs no density and so holds with mass points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivqte.core.potential import PotentialOutcomes
from ivqte.inference.process import Simulation, Test, share_beyond
from ivqte.numerics.arrays import Floats
from ivqte.numerics.student import as_student

COVERED = (0.05, 0.95)  # beyond these percentiles, too few rows remain for a normal band
CONSTANT = 1e-12  # a smaller error is rounding, as at the largest outcome, where a cdf is one
# A band for quantiles needs the cdfs' bands beyond them, up to one part in so many of each tail.
_INTO_THE_TAIL = 4


def _grid_size(outcomes: PotentialOutcomes) -> int:
    """A hundred points a cdf, and fewer when their influence functions would pass a gigabyte."""
    return int(np.clip(6e7 // len(outcomes.outcome), 20, 100))


@dataclass(frozen=True)
class CdfBand:
    values: Floats
    lower: Floats
    upper: Floats


def joint_bands(
    outcomes: PotentialOutcomes, low: float, high: float, level: float, simulation: Simulation
) -> list[CdfBand]:
    """Bands that hold for both cdfs at once, between their quantiles `low` and `high`: each cdf ± c
    standard errors, where c is the `level` quantile of the largest absolute t statistic."""
    ranks = np.linspace(low, high, _grid_size(outcomes))
    grids = [np.unique(arm.quantile(ranks)) for arm in outcomes.arms]
    points = [(arm, value) for arm, grid in enumerate(grids) for value in grid]
    influence = outcomes.influence(lambda j: outcomes.cdf_deviation(*points[j]), len(points))
    cov = outcomes.variance.covariance(influence)
    errors = np.sqrt(np.diag(cov))
    varies = errors > CONSTANT
    critical = simulation.critical_value(cov[np.ix_(varies, varies)], level)
    reach = errors * as_student(critical, outcomes.variance.degrees)
    bands = []
    margins = np.split(reach, np.cumsum(list(map(len, grids)))[:-1])
    for arm, grid, margin in zip(outcomes.arms, grids, margins, strict=True):
        # A cdf rises, so each bound may borrow from its neighbours. Should they then cross, as
        # signed weights allow, the band is opened to hold the monotone estimate.
        raw, estimate = arm.at(grid, raw=True), arm.at(grid)
        lower = np.minimum(np.maximum.accumulate(raw - margin), estimate)
        upper = np.maximum(np.minimum.accumulate((raw + margin)[::-1])[::-1], estimate)
        bands.append(CdfBand(grid, np.clip(lower, 0, 1), np.clip(upper, 0, 1)))
    return bands


def quantile_effect_band(
    outcomes: PotentialOutcomes, quantiles: Floats, level: float, simulation: Simulation
) -> tuple[Floats, Floats]:
    """Invert the bands and take their Minkowski difference (Chernozhukov, Fernández-Val, Melly
    and Wüthrich 2020). Between grid points each bound takes the safer side."""
    support = np.unique(outcomes.outcome)
    low, high = quantiles[0] / _INTO_THE_TAIL, 1 - (1 - quantiles[-1]) / _INTO_THE_TAIL
    bands = joint_bands(outcomes, low, high, level, simulation)
    ends = []
    for arm, band in zip(outcomes.arms, bands, strict=True):
        ruled_out = np.append(-np.inf, band.values)[np.searchsorted(band.upper, quantiles)]
        least = support.take(np.searchsorted(support, ruled_out, side="right"), mode="clip")
        most = np.append(band.values, support[-1])[np.searchsorted(band.lower, quantiles)]
        estimate = arm.quantile(quantiles)
        ends.append((np.minimum(least, estimate), np.maximum(most, estimate)))
    return ends[1][0] - ends[0][1], ends[1][1] - ends[0][0]


def compare_cdfs(
    outcomes: PotentialOutcomes, signs: Sequence[int], null: str, simulation: Simulation
) -> Test:
    """Abadie's (2002) Kolmogorov-Smirnov test that each of `signs` × (F₁ - F₀) is never positive."""
    ranks = np.linspace(0.01, 0.99, _grid_size(outcomes) // 2)
    grid = np.unique([arm.quantile(ranks) for arm in outcomes.arms])

    def gap(j: int) -> Floats:
        return np.asarray(outcomes.cdf_deviation(1, grid[j]) - outcomes.cdf_deviation(0, grid[j]))

    cov = outcomes.variance.covariance(outcomes.influence(gap, len(grid)))
    noise = simulation.normal(cov, outcomes.variance.degrees)
    gaps = outcomes.arms[1].at(grid, raw=True) - outcomes.arms[0].at(grid, raw=True)
    statistic = max(0.0, *(float((sign * gaps).max()) for sign in signs))
    simulated = np.maximum(np.max([(sign * noise).max(axis=1) for sign in signs], axis=0), 0.0)
    method = "largest gap between the cdfs, by multiplier bootstrap"
    return Test(null, statistic, share_beyond(simulated, statistic), method)
