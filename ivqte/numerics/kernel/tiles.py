"""Kernel sums in any dimension, one small dense tile at a time.

Targets are split into compact groups, and each group meets only the sources inside its box. A
tile fits in the processor's cache, so memory does not grow with the square of the sample.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from ivqte.base.progress import track
from ivqte.numerics.arrays import Floats, Ints, blocks
from ivqte.numerics.kernel.shapes import TILE, Points, Shape

_GROUP = 96  # targets in a tile; it affects speed alone
_MOST_KEPT = 2**24  # entries in the groups' lists of sources that are kept between passes
_WIDEST_GROUP = 20.0  # in bandwidths; distances come from products, which would lose digits


@dataclass(frozen=True)
class Tile:
    """Coordinates are (1, x - centre), where the centre is that of the targets' box."""

    targets: Ints
    sources: Ints
    kernel: Floats  # targets × sources
    from_centre: Floats  # targets × k
    coordinates: Floats  # (1 + k) × sources

    def linear(self, coefficients: Floats) -> Floats:
        """coefficients'(1, source - target) for each pair."""
        moved = coefficients.copy()
        moved[:, 0] -= np.einsum("tk,tk->t", coefficients[:, 1:], self.from_centre)
        return np.asarray(moved @ self.coordinates)

    def moments(self, weights: Floats, mass: Floats, width: int) -> Floats:
        """Σ weights × mass × (1, u)(1, u)' for each target, where u is source - target."""
        first, second = np.triu_indices(width)
        sums = weights @ (self.coordinates[first] * (self.coordinates[second] * mass)).T
        out = np.empty((len(sums), width, width))
        out[:, first, second] = out[:, second, first] = sums
        shift = self.from_centre[:, : width - 1]
        out[:, 1:] -= shift[:, :, None] * out[:, :1]
        out[:, :, 1:] -= shift[:, None, :] * out[:, :, :1]
        return out


class Tiles:
    """Sources, targets and the shape's edges in bandwidths."""

    def __init__(self, sources: Points, targets: Points, shape: Shape) -> None:
        self.sources, self.targets, self.shape = sources, targets, shape
        self.columns = np.ascontiguousarray(sources.values.T)
        self.coefficients = np.empty((0, 0))
        self._kept: list[tuple[Ints, Ints]] | None = None
        self.multipliers = [
            np.tile(shape.interior_multiplier(), (len(targets), 1))
            if shape.edges is None
            else shape.multiplier(*(shape.edges[:, [k]] - column))
            for k, column in enumerate(targets.values.T)
            if not shape.is_plain
        ]

    def groups(self, label: str) -> Iterator[tuple[Ints, Ints]]:
        """Each group of targets with the sources in its reach. The lists of sources grow with the
        square of the sample, so long ones are found again on each pass instead of being kept."""
        expected = 2 ** int(np.ceil(np.log2(max(1, len(self.targets) / _GROUP))))
        if self._kept is not None:
            yield from track(self._kept, label, len(self._kept))
            return
        kept, size = [], 0
        for group in track(self._split(), label, expected):
            size += len(group[1])
            if size <= _MOST_KEPT:
                kept.append(group)
            yield group
        self._kept = kept if size <= _MOST_KEPT else None

    def _split(self) -> Iterator[tuple[Ints, Ints]]:
        """Halve the targets along their longest side, keeping the sources that can reach them."""
        targets, sources = self.targets.values.T, self.columns
        if not self.shape.mismatch:  # a different category is out of reach
            apart = 2 * _WIDEST_GROUP
            targets = np.vstack([targets, apart * self.targets.cells.T])
            sources = np.vstack([sources, apart * self.sources.cells.T])
        targets = np.ascontiguousarray(targets)
        pending = [(np.arange(len(self.targets)), np.arange(len(self.sources)))]
        while pending:
            rows, near = pending.pop()
            if not len(targets):
                yield from ((rows[part], near) for part in blocks(len(rows), 1, _GROUP))
                continue
            box = targets.take(rows, axis=1)
            low, high = box.min(axis=1, keepdims=True), box.max(axis=1, keepdims=True)
            others = sources.take(near, axis=1)
            reach = self.shape.reach
            near = near[((others > low - reach) & (others < high + reach)).all(axis=0)]
            side = int(np.argmax(high - low))
            if not len(near):
                continue
            if (high - low)[side, 0] > _WIDEST_GROUP:
                lower = box[side] <= (low + high)[side, 0] / 2
                pending += [(rows[lower], near), (rows[~lower], near)]
            elif len(rows) > _GROUP:
                order = np.argpartition(box[side], len(rows) // 2)
                pending += [(rows[half], near) for half in np.split(order, [len(rows) // 2])]
            else:
                yield rows, near.astype(np.int32)

    def __iter__(self) -> Iterator[Tile]:
        for rows, near in self.groups("Kernel sums"):
            yield from self.tiles(rows, near)

    def tiles(self, rows: Ints, near: Ints) -> Iterator[Tile]:
        at = self.targets.values[rows]
        centre = (at.min(axis=0) + at.max(axis=0)) / 2
        at = at - centre
        coordinates = np.ones((1 + len(centre), len(near)))
        np.subtract(self.columns.take(near, axis=1), centre[:, None], out=coordinates[1:])
        # 1 - (b - a)² is the product of these two, which is several times faster to compute.
        left = np.stack([1 - at.T**2, 2 * at.T, np.full(at.T.shape, -1.0)], axis=2)
        sources = coordinates[1:]
        right = np.stack([np.ones_like(sources), sources, sources**2], axis=1)
        for part in blocks(len(near), len(rows), TILE):
            kernel = self._kernel(rows, near[part], left, right[:, :, part])
            yield Tile(rows, near[part], kernel, at, coordinates[:, part])

    def _kernel(self, rows: Ints, near: Ints, left: Floats, right: Floats) -> Floats:
        """The product kernel, targets × sources. For each coordinate, `left` holds the targets'
        (1 - t², 2t, -1) and `right` the sources' (1, s, s²)."""
        kernel = None
        for k, (a, b) in enumerate(zip(left, right, strict=True)):
            if self.shape.name == "triangular":  # the product would lose its digits near zero
                factor = np.maximum(1 - np.abs(b[1] - a[:, 1:2] / 2), 0.0)
            else:
                factor = self.shape.of_square(a @ b)
            if self.multipliers:
                powers = self.multipliers[k][rows].T[:, :, None]
                factor *= polyval(b[1] - a[:, 1:2] / 2, powers, tensor=False)
            kernel = factor if kernel is None else np.multiply(kernel, factor, out=kernel)
        kernel = np.ones((len(rows), len(near))) if kernel is None else kernel
        if self.shape.mismatch:
            for a, b in zip(self.targets.cells[rows].T, self.sources.cells[near].T, strict=True):
                kernel *= np.where(a[:, None] == b, 1.0, self.shape.mismatch)
        return kernel

    def moments(self, mass: Floats, width: int) -> Floats:
        """Σ mass × K × (1, u)(1, u)' for each target, cut to `width` rows and columns."""
        if width == 1:
            return self._sums(mass[:, None], linear=False)[:, :, None]
        out = np.zeros((len(self.targets), width, width))
        for tile in self:
            out[tile.targets] += tile.moments(tile.kernel, mass[tile.sources], width)
        return out

    def forward(self, values: Floats) -> Floats:
        """Σ K × coefficients'(1, u) × values over the sources, for each target. A local constant's
        coefficient does not depend on the source, so it stays outside the sum."""
        linear = self.coefficients.shape[1] > 1
        return self._sums(values, linear=linear) * (1.0 if linear else self.coefficients)

    def backward(self, values: Floats) -> Floats:
        """The transpose of `forward`."""
        linear = self.coefficients.shape[1] > 1
        values = values if linear else values * self.coefficients
        out = np.zeros((len(self.sources), values.shape[1]))
        for tile in self:
            out[tile.sources] += self._weights(tile, linear=linear).T @ values[tile.targets]
        return out

    def _sums(self, values: Floats, *, linear: bool) -> Floats:
        out = np.zeros((len(self.targets), values.shape[1]))
        for tile in self:
            out[tile.targets] += self._weights(tile, linear=linear) @ values.take(tile.sources, 0)
        return out

    def _weights(self, tile: Tile, *, linear: bool) -> Floats:
        return tile.kernel * tile.linear(self.coefficients[tile.targets]) if linear else tile.kernel
