"""Rounded outcomes as continuous ones: the mid-distribution of Ma, Genton and Parzen (2011).

Half of each value's mass is spread evenly down to the value below, and half up to the one above.
That suits a tie that comes from rounding, which is one of a series of heaps. Any other tie, such as zero
earnings or a top code, is kept whole. `mass_points` then judges it as it does every tie.
"""

from dataclasses import dataclass

import numpy as np

from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.distribution import Distribution, density_at_quantile, proper
from ivqte.numerics.mass_points import TIED_ROWS

_SIMILAR = 0.25  # a value with this share of another's rows is a heap of the same kind
_LARGE = 0.1  # of the rows; a tie this large must look like rounding to be spread
_SERIES = 4  # heaps; two or three great masses are no series
_PILED = 1.5  # an end with this many times the rows that the trend gives it is a floor or a ceiling
_WINDOW_ERRORS = 3.0  # the half width of a slope's window on ties, in the cdf's sampling errors
_SINGLE_PRECISION = 1e-6  # about ten units in its last place


def neighbours(outcome: Floats) -> Floats:
    """For each row, the values below and above to which it is spread. Both are the outcome itself on
    a tie that is kept whole: one with no heap like it nearby, or a pile at an end of the range."""
    support, place, counts = np.unique(outcome, return_inverse=True, return_counts=True)
    reach: Ints = np.clip(np.arange(len(support))[:, None] + [-1, 1], 0, len(support) - 1)
    for heap in np.flatnonzero(counts >= TIED_ROWS).tolist():
        reach[heap] = [_next_heap(counts, heap, side) for side in (-1, 1)]
        similar = counts[reach[heap][reach[heap] != heap]] >= _SIMILAR * counts[heap]
        if not similar.any() or _is_piled(support, counts, heap):
            reach[heap] = heap
    return np.asarray(support[reach][place])


def _next_heap(counts: Ints, heap: int, side: int) -> int:
    """Birth weights heap at whole ounces with stray grams between, and those are passed over."""
    size = counts[heap]
    beyond = counts[heap::side][1 : size + 1]
    if not len(beyond):
        return heap
    is_lone = size > _LARGE * counts.sum() and np.count_nonzero(counts >= _SIMILAR * size) < _SERIES
    strays = 0 if is_lone else size
    near = beyond[np.cumsum(beyond) - beyond <= strays]
    return int(heap + side * (1 + np.argmax(np.minimum(near, _SIMILAR * size))))


def _is_piled(support: Floats, counts: Ints, heap: int) -> bool:
    """An end that is the mode, or beyond its neighbours' trend, or the zero of what is no count.

    Zero is special here, as it is in earnings or hours: it is a corner, and not a rounded value.
    """
    if 0 < heap < len(counts) - 1:
        return False
    side, size = -1 if heap else 1, counts[heap]
    first = _next_heap(counts, heap, side)
    if (second := _next_heap(counts, first, side)) == first:
        return False
    if size > _LARGE * counts.sum():
        is_mode = size - counts[first] > np.sqrt(size + counts[first])
        if is_mode or (support[heap] == 0 and not _is_count(support, support[first])):
            return True
    trend = counts[first] * max(1.0, counts[first] / counts[second])
    return bool(size - 2 * np.sqrt(size) > _PILED * trend)


def _is_count(support: Floats, step: float) -> bool:
    """Whether every value is a whole number of steps, to single precision and in any units."""
    steps = support / step
    return bool(np.allclose(steps, np.round(steps), rtol=_SINGLE_PRECISION, atol=0.0))


def share_below(gap: Floats, below: Floats, above: Floats) -> Floats:
    """The share of each row's mass at or under a value `gap` above its outcome, when it is spread
    by `below` and `above`."""

    def ramp(start: Floats | float, width: Floats) -> Floats:
        rise = np.divide(gap - start, width, out=1.0 * (gap >= 0), where=width > 0)
        return np.asarray(np.clip(rise, 0.0, 1.0))

    return np.asarray((ramp(-below, below) + ramp(0.0, above)) / 2)


def shortfall(gap: Floats, below: Floats, above: Floats) -> Floats:
    """The integral of `share_below`: how far, on average, a row's mass falls short of that value."""

    def area(reach: Floats, width: Floats) -> Floats:
        inside = np.clip(reach, 0.0, width)
        rise = np.divide(inside**2, 2 * width, out=np.zeros(len(reach)), where=width > 0)
        return np.asarray(rise + np.maximum(reach - width, 0.0))

    return np.asarray((area(gap + below, below) + area(gap, above)) / 2)


@dataclass(frozen=True)
class Interpolated(Distribution):
    """A cdf that is linear between its knots. Each knot stands twice: before and after any jump."""

    def at(self, values: Floats, *, raw: bool = False) -> Floats:
        heights, last = self.raw if raw else self.cdf, len(self.support) - 1
        after = np.searchsorted(self.support, values, side="right")
        inside = _between(values, self.support, heights, np.minimum(after, last))
        return np.where(after > last, heights[last], inside)

    def quantile(self, quantiles: Floats) -> Floats:
        return _between(quantiles, self.cdf, self.support, self.position(quantiles))

    def window(self, tau: float, error: float) -> float:
        """Where rows are tied the interpolation has done the smoothing, and a window beyond the
        sampling error would only blur one step's slope with the next."""
        here = int(self.position(np.array(tau)))
        usual = super().window(tau, error)
        if self.cdf[here] - self.cdf[max(here - 1, 0)] < error:
            return usual
        return min(usual, _WINDOW_ERRORS * error / density_at_quantile(tau))


def _between(x: Floats, knots: Floats, heights: Floats, after: Ints) -> Floats:
    before = np.maximum(after - 1, 0)
    width = knots[after] - knots[before]
    share = np.clip((x - knots[before]) / np.where(width > 0, width, np.inf), 0.0, 1.0)
    return np.asarray(heights[before] + share * (heights[after] - heights[before]))


def interpolated(
    outcome: Floats, bounds: Floats, weights: Floats, *, running_max: bool = False
) -> Interpolated:
    """The cdf of rows that are spread to their `bounds` (rows × 2). The first column of `rises` is
    what the cdf gains on the way to each knot, and the second is its jump there."""
    values, first, place = np.unique(outcome, return_index=True, return_inverse=True)
    masses, rows = np.bincount(place, weights) / 2, np.bincount(place)
    knots = np.unique(np.append(values, bounds[first]))
    rises, counts = np.zeros((len(knots), 2)), np.zeros((len(knots), 2), dtype=np.int64)
    at_value = np.searchsorted(knots, values)
    for at_bound in np.searchsorted(knots, bounds[first].T):
        low, high = np.minimum(at_value, at_bound), np.maximum(at_value, at_bound)
        for column, span in ((1, high == low), (0, high == low + 1)):
            rises[:, column] += np.bincount(high[span], masses[span], len(knots))
        counts[at_value[high == low], 1] = rows[high == low]
        for j in np.flatnonzero(high > low + 1):
            widths = np.diff(knots[low[j] : high[j] + 1])
            rises[low[j] + 1 : high[j] + 1, 0] += masses[j] * widths / widths.sum()
    raw = np.cumsum(rises.ravel())
    return Interpolated(np.repeat(knots, 2), counts.ravel(), *proper(raw, running_max=running_max))
