"""Kernel sums along one sorted coordinate, in time proportional to the number of points.

A polynomial kernel's sum over a window is a combination of running sums of powers. Powers of the
raw coordinate would cancel, so each point is measured from the centre of its own block, two
bandwidths wide. A window then meets at most two blocks.
"""

from functools import cached_property
from math import comb
from typing import Any

import numpy as np
from scipy import sparse

from ivqte.numerics.arrays import Floats, Ints, blocks

_EDGE = 1 - 1e-12  # a source at exactly one bandwidth is outside, however that was rounded


class Line:
    """Sources and targets are in bandwidths, and the sources must be sorted. `kernel` holds a
    polynomial's coefficients. Each target's window runs over the sources `cuts[:, 0]` to
    `cuts[:, 2]`, and passes into its second block at `cuts[:, 1]`."""

    def __init__(self, sources: Floats, targets: Floats, kernel: Floats) -> None:
        self.kernel, self.count = kernel, len(sources)
        low = np.searchsorted(sources, targets - _EDGE, side="right")
        high = np.searchsorted(sources, targets + _EDGE, side="left")
        # Sources in no window are left out, which makes a few scattered targets cheap.
        size = len(sources) + 1
        opened = np.bincount(low, minlength=size) - np.bincount(high, minlength=size)
        covered = np.cumsum(opened) > 0
        self.used = np.flatnonzero(covered)
        before: Ints = np.cumsum(covered) - covered
        sources, low, high = sources[self.used], before[low], before[high]
        block = np.floor(sources / 2)
        self.local = sources - (2 * block + 1)
        first = np.floor((targets - 1) / 2)
        self.offset = 2 * first + 1 - targets
        middle = np.clip(np.searchsorted(block, first, side="right"), low, high)
        self.cuts: Ints = np.stack([low, middle, high], axis=1, dtype=np.int32)
        self.coefficients = np.empty((0, 0))

    def moments(self, mass: Floats, width: int) -> Floats:
        """Σ mass × K × (1, u)(1, u)' for each target, cut to `width` rows and columns."""
        extra = 2 * width - 2
        running = self._running(mass[:, None], len(self.kernel) + extra)[:, :, 0]
        out = np.zeros((len(self.offset), extra + 1))
        for rows in blocks(len(self.offset), 16):
            low, middle, high = (running[cut] for cut in self.cuts[rows].T)
            for power in range(extra + 1):
                shape = np.append(np.zeros(power), self.kernel)
                for sums, shift in ((middle - low, 0), (high - middle, 2)):
                    terms = _shifted(shape[:, None], self.offset[rows] + shift)
                    out[rows, power] += np.einsum("rt,tr->t", terms, sums[:, : len(shape)])
        return np.asarray(out[:, np.add.outer(np.arange(width), np.arange(width))])

    def forward(self, values: Floats) -> Floats:
        """Σ K × coefficients'(1, u) × values over the sources, for each target."""
        running = self._running(values, self._terms)
        return np.asarray(self._matrix @ running.reshape(-1, values.shape[1]))

    def backward(self, values: Floats) -> Floats:
        """The transpose of `forward`."""
        jumps = (self._matrix.T @ values).reshape(-1, self._terms, values.shape[1])
        running = np.cumsum(jumps[:0:-1], axis=0)[::-1]
        total = running[:, -1].copy()
        for power in range(self._terms - 2, -1, -1):
            total *= self.local[:, None]
            total += running[:, power]
        out = np.zeros((self.count, values.shape[1]))
        out[self.used] = total
        return out

    @property
    def _terms(self) -> int:
        return len(self.kernel) + int(self.coefficients.shape[1]) - 1

    def _running(self, values: Floats, terms: int) -> Floats:
        """Running sums of local^r × values: (sources + 1) × terms × columns."""
        out = np.empty((len(self.used) + 1, terms, values.shape[1]))
        out[0] = 0.0
        for rows in blocks(len(self.used), 2 * terms * values.shape[1]):
            part = np.empty((terms, values.shape[1], rows.stop - rows.start))
            part[0] = values.take(self.used[rows], axis=0).T
            for power in range(1, terms):
                np.multiply(part[power - 1], self.local[rows], out=part[power])
            part[:, :, 0] += out[rows.start]
            np.cumsum(part.transpose(2, 0, 1), axis=0, out=out[rows.start + 1 : rows.stop + 1])
        return out

    @cached_property
    def _matrix(self) -> Any:
        """The sparse map from running sums to the targets' sums."""
        terms, count = self._terms, len(self.offset)
        data = np.empty((count, 3, terms))
        kind: Any = np.int32 if max(data.size, (len(self.used) + 1) * terms) < 2**31 else np.int64
        columns = np.empty(data.shape, dtype=kind)
        for rows in blocks(count, 16):
            shape = np.zeros((terms, rows.stop - rows.start))
            for power, coefficient in enumerate(self.coefficients[rows].T):
                shape[power : power + len(self.kernel)] += np.outer(self.kernel, coefficient)
            left, right = (_shifted(shape, self.offset[rows] + shift) for shift in (0, 2))
            data[rows] = np.array([-left, left - right, right]).transpose(2, 0, 1)
            first = self.cuts[rows].astype(kind) * terms
            for power in range(terms):
                np.add(first, power, out=columns[rows, :, power])
        starts = np.arange(0, data.size + 1, 3 * terms, dtype=kind)
        shape_of = (count, (len(self.used) + 1) * terms)
        return sparse.csr_array((data.ravel(), columns.ravel(), starts), shape=shape_of)


def _shifted(shape: Floats, shift: Floats) -> Floats:
    """The coefficients in t of each polynomial at t + shift: powers × targets."""
    out = np.zeros((len(shape), len(shift)))
    for power in range(len(shape)):
        for higher in range(len(shape) - 1, power - 1, -1):
            out[power] *= shift
            out[power] += comb(higher, power) * shape[higher]
    return out
