"""Local constant and local linear regression as a linear map L from sources to targets.

Row j of L is mass_i × K(u_ij) × c_j'(1, u_ij), with u_ij = (x_i - x_j) / h. Only the
coefficients c_j are stored. Equal rows are merged before any sum is taken.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ivqte.base.parts import Part
from ivqte.numerics.arrays import Bools, Floats, Ints, blocks, distinct_rows
from ivqte.numerics.kernel.line import Line
from ivqte.numerics.kernel.shapes import Points, Shape
from ivqte.numerics.kernel.tiles import Tiles

Sums: TypeAlias = Line | Tiles
# Some targets that share a bandwidth, the order in which their sums take the sources, and the sums.
_Piece: TypeAlias = tuple[Ints | slice, Ints | slice, Sums]

RIDGE = 0.02  # see `local_linear`: it caps a fit's variance at about 12 times a local mean's
_EMPTY = 1e-6  # of a typical row's weight; less is a source on the very edge of the window
_LONGEST_LINE = 1e6  # bandwidths; past it, laying cells end to end would cost digits
_COLUMN_BLOCK = 2**22  # numbers that are smoothed at once, which bounds the memory


@dataclass(frozen=True)
class Merged(Part):
    """Distinct points, sorted if there is one coordinate, and each row's place among them."""

    points: Points
    place: Ints


def merge(points: Points) -> Merged:
    if points.values.shape[1] == 1 and not points.cells.shape[1]:
        values, place = np.unique(points.values[:, 0], return_inverse=True)
        return Merged(Points(values[:, None], points.cells[: len(values)]), place)
    place, first = distinct_rows(*points.values.T, *points.cells.T, np.zeros(len(points)))
    return Merged(points.take(first), place)


@dataclass(frozen=True)
class Smoother(Part):
    """The map L, from values at the source rows to fitted values at the target rows."""

    sources: Merged
    targets: Merged
    mass: Floats  # of each source row
    bandwidth: Floats
    shape: Shape
    coefficients: Floats  # for each distinct target; zero where its window is empty
    stretch: Floats  # the factor by which each distinct target's bandwidth was widened

    @property
    def empty(self) -> Bools:
        return np.asarray(np.abs(self.coefficients).sum(axis=1)[self.targets.place] == 0)

    @property
    def widened(self) -> Bools:
        return np.asarray(self.stretch[self.targets.place] > 1)

    def fit(self, values: Floats) -> Floats:
        """L × values: the regression of each column at the targets."""
        merged = self._gather @ values
        out = np.zeros((len(self.targets.points), values.shape[1]))
        for rows, order, sums in self._pieces:
            for part in blocks(values.shape[1], len(merged) + len(out), _COLUMN_BLOCK):
                out[rows, part] += sums.forward(np.ascontiguousarray(merged[order, part]))
        return np.asarray(out.take(self.targets.place, axis=0))

    def spread(self, values: Floats) -> Floats:
        """L' × values: each source's weight in the sums Σ values × fit."""
        merged = _adder(self.targets, np.ones(len(values))) @ values
        out = np.zeros((len(self.sources.points), values.shape[1]))
        for rows, order, sums in self._pieces:
            for part in blocks(values.shape[1], len(out) + len(merged), _COLUMN_BLOCK):
                out[order, part] += sums.backward(np.ascontiguousarray(merged[rows, part]))
        return np.asarray(out.take(self.sources.place, axis=0) * self.mass[:, None])

    def diagonal(self) -> Floats:
        """When the targets are the sources: the diagonal of L for each unit of a row's mass."""
        peak = np.ones(len(self.stretch))
        if not self.shape.is_plain:
            for k, column in enumerate(self.targets.points.values.T):
                if self.shape.edges is None:
                    peak *= self.shape.interior_multiplier()[0]
                else:
                    ends = (self.shape.edges[:, [k]] - column) / (self.bandwidth[k] * self.stretch)
                    peak *= self.shape.multiplier(*ends)[:, 0]
        return np.asarray((peak * self.coefficients[:, 0])[self.targets.place])

    @cached_property
    def _gather(self) -> Any:
        return _adder(self.sources, self.mass)

    @cached_property
    def _pieces(self) -> list[_Piece]:
        pieces: list[_Piece] = []
        for stretch in np.unique(self.stretch):
            rows = np.flatnonzero(self.stretch == stretch)
            targets = self.targets.points.take(rows)
            bandwidth = self.bandwidth * stretch
            order, sums = windows(self.sources.points, targets, bandwidth, self.shape)
            sums.coefficients = self.coefficients[rows]
            pieces.append((rows, order, sums))
        return pieces


def _adder(merged: Merged, weights: Floats) -> Any:
    """The sparse matrix that sums weights × values over the rows at each distinct point."""
    starts = np.arange(len(weights) + 1)
    return sparse.csc_array((weights, merged.place, starts), (len(merged.points), len(weights)))


def as_tiles(sources: Points, targets: Points, bandwidth: Floats, shape: Shape) -> Tiles:
    origin = sources.values[0]
    edges = None if shape.edges is None else (shape.edges - origin) / bandwidth
    scaled = (Points((p.values - origin) / bandwidth, p.cells) for p in (sources, targets))
    return Tiles(next(scaled), next(scaled), replace(shape, edges=edges))


def windows(
    sources: Points, targets: Points, bandwidth: Floats, shape: Shape
) -> tuple[Ints | slice, Sums]:
    """The faster way to take the sums, and the order in which it wants the merged sources."""
    kernel, dimensions, split = shape.polynomial(), len(bandwidth), len(sources)
    has_cells = bool(sources.cells.shape[1])
    if kernel is not None and dimensions <= 1 and not (has_cells and shape.mismatch):
        line = np.zeros(split + len(targets))
        if dimensions:
            line = (np.append(sources.values, targets.values) - sources.values[0, 0]) / bandwidth[0]
        else:
            kernel = np.ones(1)
        if has_cells:  # exact cells lie end to end along the line, out of each other's reach
            cell = distinct_rows(*np.vstack([sources.cells, targets.cells]).T)[0]
            line += cell * (np.ceil(np.ptp(line)) + 4)
        if not (has_cells and dimensions) or np.ptp(line) < _LONGEST_LINE:
            order = np.argsort(line[:split]) if has_cells else slice(None)
            return order, Line(line[:split][order], line[split:], kernel)
    return slice(None), as_tiles(sources, targets, bandwidth, shape)


def local_linear(moments: Floats, ridge: float) -> Floats:
    """The coefficients c of a local fit, from its moments; zero where the window has no weight.

    `moments` is Σ mass × K × (1, u)(1, u)' for each target. With the window's total weight S, and the
    mean ū and covariance V of u in it, c = (1 + ū'V⁻¹ū, -V⁻¹ū) / S.

    The ridge adds `ridge` × ūū' to the local covariance, where ū is the way from the target to
    the window's mean. It does nothing in a balanced window, and caps the variance at about
    1/(4 ridge) times a local mean's in a lopsided one (after Seifert and Gasser 2000).
    """
    total = moments[:, 0, 0]
    inverse = np.divide(1.0, total, out=np.zeros(len(total)), where=total > 0)
    mean = moments[:, 0, 1:] * inverse[:, None]
    covariance = moments[:, 1:, 1:] * inverse[:, None, None]
    covariance -= (1 - ridge) * mean[:, :, None] * mean[:, None, :]
    covariance += 1e-10 * np.eye(mean.shape[1])  # for a window whose rows all lie at the target
    if mean.shape[1] <= 1:
        slope = mean / covariance.sum(axis=2)
    else:
        slope = np.linalg.solve(covariance, mean[..., None])[..., 0]
    return np.asarray(np.column_stack([1 + (slope * mean).sum(axis=1), -slope]) * inverse[:, None])


@dataclass(frozen=True)
class Plan:
    """A kernel regression on some sources, ready to be read at any targets."""

    sources: Merged
    mass: Floats  # of each source row
    bandwidth: Floats
    shape: Shape
    degree: int
    ridge: float = RIDGE
    neighbours: float = 0.0

    def to(self, points: Points | None) -> Smoother:
        """The smoother from the sources to these points, or to themselves.

        A window that holds less than `neighbours` typical rows, counted by their kernel weights, is
        widened until it does or until it spans the data.
        """
        sources, bandwidth, shape = self.sources, self.bandwidth, self.shape
        targets = sources if points is None else merge(points)
        mass = self.mass / self.mass.mean()
        merged_mass = np.bincount(sources.place, mass)
        width = 1 + self.degree * len(bandwidth)
        coefficients, stretch = np.zeros((len(targets.points), width)), np.ones(len(targets.points))
        span = np.ptp(np.vstack([sources.points.values, targets.points.values]), axis=0)
        widest = (2 * span / bandwidth).max(initial=0.0)
        growth = 2.0 if len(bandwidth) <= 1 else 2**0.5  # so a window's volume at least doubles
        rows, factor, pieces = np.arange(len(stretch)), 1.0, list[_Piece]()
        while len(rows):
            unsolved = targets.points.take(rows)
            order, sums = windows(sources.points, unsolved, bandwidth * factor, shape)
            moments = sums.moments(merged_mass[order], width)
            moments[moments[:, 0, 0] < _EMPTY] = 0.0
            # Tied rows can give exactly `neighbours`, and the order of summation must not decide.
            too_few = (moments[:, 0, 0] < self.neighbours * (1 - 1e-7)) & (factor < widest)
            moments[too_few] = 0.0
            solved = [local_linear(moments[part], self.ridge) for part in blocks(len(rows), 16)]
            coefficients[rows] = sums.coefficients = np.vstack(solved)
            stretch[rows] = factor
            if not too_few.all():
                pieces.append((rows if factor > 1 else slice(None), order, sums))
            rows, factor = rows[too_few], factor * growth
        fitted = Smoother(sources, targets, mass, bandwidth, shape, coefficients, stretch)
        vars(fitted)["_pieces"] = pieces  # the cache starts full: the windows were just found
        return fitted

    def density(self, targets: Points) -> Floats:
        """A kernel density of the sources at `targets`, comparable between plans. A local constant
        fit's coefficient is one over the window's weight."""
        shape = replace(self.shape, order=2, edges=None)
        fitted = replace(self, shape=shape, degree=0, neighbours=0.0).to(targets)
        volume = np.prod(self.bandwidth) * len(self.mass)
        inverse = fitted.coefficients[fitted.targets.place, 0]
        where_empty = np.zeros(len(inverse))
        return np.asarray(np.divide(1 / volume, inverse, out=where_empty, where=inverse > 0))
