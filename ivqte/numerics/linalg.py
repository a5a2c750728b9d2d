"""Orthonormal bases, which make every fit blind to the scale and origin of its columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivqte.base.parts import Part
from ivqte.numerics.arrays import Bools, Floats, Ints, blocks

MOST_LEVERAGE = 0.9  # a row with more is all but fitted exactly, so its residual says nothing
MOST_KEPT = 2**24  # numbers in a basis; a longer one is made a block at a time
NEGLIGIBLE = 1e-10  # relative to the largest of its kind, a smaller value is a solver's rounding
_COLLINEAR = 1e-7  # the share of a column's length that must be new; R's lm uses the same
ROUNDING = 1e-14  # below this share of its uncentred length, a column's variation is rounding
_PSEUDO_INVERSE = 1e-12  # of the largest eigenvalue, below which a direction counts as absent
_BROKEN, _SHIFTED = 1e-5, 1e-9  # a relation holds to these shares of a column's range and size
_CHOLESKY_IS_SAFE = 1e-3  # a cross-product squares the condition number, so stay well clear


def gram(matrix: Floats, weights: Floats) -> Floats:
    """matrix' diag(weights) matrix, without a copy of the whole matrix."""
    total = np.zeros((matrix.shape[1],) * 2)
    for rows in blocks(len(matrix), min(matrix.shape[1], 64)):
        part = matrix[rows]
        total += (part.T * weights[rows]) @ part
    return total


def leverage(basis: Floats, weights: Floats) -> Floats:
    """The diagonal of the hat matrix: w_i x_i' (X'WX)⁻¹ x_i."""
    inverse = np.linalg.pinv(gram(basis, weights), _PSEUDO_INVERSE, hermitian=True)
    parts = (basis[rows] for rows in blocks(len(basis), min(basis.shape[1], 64)))
    squares = np.concatenate([np.einsum("nk,nk->n", part @ inverse, part) for part in parts])
    return np.asarray(squares * weights)


@dataclass(frozen=True)
class Basis(Part):
    """A map from columns to an orthonormal basis of their span with a constant.

    The basis is nested: its first j + 1 columns span the constant and the first j kept columns.
    """

    centre: Floats
    rotation: Floats  # all columns by kept columns; a dropped column's row is zero
    kept: Ints

    @property
    def size(self) -> int:
        return len(self.kept) + 1

    def __call__(self, columns: Floats) -> Floats:
        out = np.empty((len(columns), self.size), order="F")
        out[:, 0] = 1.0
        for rows in blocks(len(columns), min(columns.shape[1], 64)):
            out[rows, 1:] = (self.rotation.T @ (columns[rows] - self.centre).T).T
        return out

    def to_columns(self) -> Floats:
        """The matrix that turns basis coefficients into the columns', with the constant last."""
        matrix = np.zeros((len(self.centre) + 1, self.size))
        matrix[:-1, 1:] = self.rotation
        matrix[-1, 0] = 1.0
        matrix[-1, 1:] = -self.centre @ self.rotation
        return matrix


@dataclass(frozen=True)
class Mapped(Part):
    """A basis that is too long to keep. Its rows are made as they are asked for."""

    mapping: Basis
    columns: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns), self.mapping.size

    @staticmethod
    def if_long(mapping: Basis, columns: Floats) -> Any:
        return Mapped(mapping, columns) if columns.size >= MOST_KEPT else mapping(columns)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | Bools) -> Floats:
        return self.mapping(self.columns[rows])

    def __matmul__(self, other: Floats) -> Floats:
        out = np.empty((len(self), *other.shape[1:]))
        for rows in blocks(*self.shape):
            out[rows] = self[rows] @ other
        return out


class SideBySide:
    """Matrices joined column-wise, a block of rows at a time, to spare a copy of the whole."""

    def __init__(self, *parts: Floats) -> None:
        self.parts = parts
        self.shape = (len(parts[0]), sum(part.shape[1] for part in parts))

    def __getitem__(self, rows: slice) -> Floats:
        return np.vstack([part[rows].T for part in self.parts]).T


def orthonormal_basis(columns: Floats | SideBySide, weights: Floats) -> Basis:
    """The basis with unit weighted mean squares. A column that earlier ones span is dropped."""
    count, width = columns.shape
    share = weights / weights.sum()
    parts = list(blocks(count, min(width, 64)))
    centre = np.sum([share[rows] @ columns[rows] for rows in parts], axis=0)
    cross, residue = np.zeros((width, width)), np.zeros(width)
    for rows in parts:
        part = columns[rows] - centre
        weighted = part.T * share[rows]
        cross += weighted @ part
        residue += weighted.sum(axis=1)
    # A second look at the mean removes the error that a large offset leaves in the first.
    centre = centre + residue
    cross -= np.outer(residue, residue)
    length = np.sqrt(np.maximum(np.diag(cross), 0.0))
    floor = np.maximum(_COLLINEAR * length, ROUNDING * np.abs(centre))
    triangle = _cholesky(cross, length, floor)
    kept = np.arange(width)
    if triangle is None:
        kept, triangle = _householder(columns, centre, share, floor)
    rotation = np.zeros((width, len(kept)))
    scale = length[kept]
    rotation[kept] = np.linalg.inv(triangle / scale) / scale[:, None]
    return Basis(centre, rotation, kept)


def _cholesky(cross: Floats, length: Floats, floor: Floats) -> Floats | None:
    """The triangular factor when the columns are clearly independent, else None."""
    if np.any(length <= floor):
        return None
    try:
        unit = np.linalg.cholesky(cross / np.outer(length, length)).T
    except np.linalg.LinAlgError:
        return None
    clear = np.all(np.diag(unit) > np.maximum(_CHOLESKY_IS_SAFE, floor / length))
    return unit * length if clear else None


def _householder(
    columns: Floats | SideBySide, centre: Floats, share: Floats, floor: Floats
) -> tuple[Ints, Floats]:
    """The independent columns, first come first kept, and their triangular factor."""
    width = columns.shape[1]
    triangle = np.zeros((0, width))
    for rows in blocks(len(share), min(width, 32)):
        part = (columns[rows] - centre) * np.sqrt(share[rows])[:, None]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, part]), mode="r"))
    kept: list[int] = []
    span = np.zeros((len(triangle), width))
    for j in range(width):
        new, old = triangle[:, j], span[:, : len(kept)]
        for _ in range(2):  # twice is enough for Gram-Schmidt to reach working precision
            new = new - old @ (old.T @ new)
        if (size := np.linalg.norm(new)) > floor[j]:
            span[:, len(kept)] = new / size
            kept.append(j)
    return np.array(kept, dtype=np.int64), np.triu(span[:, : len(kept)].T @ triangle[:, kept])


def broken_relations(columns: Floats, weights: Floats, others: Floats) -> Bools:
    """Where the rows of `others` break a linear relation that holds in every row of `columns`."""
    mapping, broken = orthonormal_basis(columns, weights), np.zeros(others.shape, dtype=bool)
    if lost := sorted(set(range(columns.shape[1])) - set(mapping.kept)):
        tied = columns[:, lost]
        slopes = mapping(columns).T @ (tied * (weights / weights.sum())[:, None])
        gap = np.abs(others[:, lost] - mapping(others) @ slopes)
        broken[:, lost] = gap > _BROKEN * np.ptp(tied, axis=0) + _SHIFTED * np.abs(tied).max(axis=0)
    return broken


def collinear_columns(columns: Floats, weights: Floats) -> Bools:
    """Which of the columns, and last the constant, take part in some linear relation."""
    mapping = orthonormal_basis(columns, weights)
    lost = np.setdiff1d(np.arange(columns.shape[1]), mapping.kept)
    shares = weights / weights.sum()
    slopes = mapping.to_columns() @ mapping(columns).T @ (columns[:, lost] * shares[:, None])
    sizes = np.append(np.sqrt(shares @ columns**2), 1.0)
    tied = np.any(np.abs(slopes) * sizes[:, None] > _COLLINEAR * sizes[lost], axis=1)
    tied[lost] = True
    return np.asarray(tied)


def project(basis: Floats, weights: Floats, values: Floats) -> Floats:
    """Weighted least-squares fitted values on a basis that is orthonormal under `weights`."""
    return np.asarray(basis @ (basis.T @ (values.T * (weights / weights.sum())).T))
