"""A design of a few dense columns and many dummies, with the algebra that its fits need."""

from dataclasses import dataclass, replace

import numpy as np

from ivqte.numerics import links, newton
from ivqte.numerics.arrays import Bools, Floats, Ints
from ivqte.numerics.effects import MOST_FACTORED, Effects, Within
from ivqte.numerics.linalg import Basis, gram, orthonormal_basis, project

_SINGULAR = 1e-15  # of the largest eigenvalue, which is the precision of the others
_MOST_STEPS = 100
_SMALL_STEP = 1e-6  # the step after it would be about its square


@dataclass(frozen=True)
class Bordered:
    """It multiplies as the matrix of its dense columns and then its dummies would."""

    dense: Floats  # with no constant, which the dummies span
    effects: Effects
    most_factored: int = MOST_FACTORED

    __array_ufunc__ = None  # so that `array @ columns` comes here

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.dense.shape[1] + self.effects.width

    def take(self, rows: Ints | Bools) -> "Bordered":
        dense = np.asfortranarray(self.dense[rows])
        return replace(self, dense=dense, effects=self.effects.take(rows))

    def __matmul__(self, point: Floats) -> Floats:
        width = self.dense.shape[1]
        out = self.effects.spread(point[width:])
        out += self.dense @ point[:width]
        return out

    def __rmatmul__(self, values: Floats) -> Floats:
        return np.concatenate([values @ self.dense, self.effects.sums(values)])


@dataclass(frozen=True)
class Span:
    """An orthonormal basis of some columns with a constant, or of what fixed effects leave of them."""

    basis: Floats
    mapping: Basis
    weights: Floats
    within: Within | None

    @staticmethod
    def of(columns: Floats, weights: Floats, within: Within | None) -> "Span":
        columns = within.partialled(columns) if within else columns
        mapping = orthonormal_basis(columns, weights)
        return Span(mapping(columns)[:, bool(within) :], mapping, weights, within)

    @staticmethod
    def beside(columns: Floats, weights: Floats, effects: Effects | None) -> "Span":
        return Span.of(columns, weights, Within(effects, weights) if effects else None)

    def fitted(self, values: Floats) -> Floats:
        on_basis = project(self.basis, self.weights, values)
        return on_basis + values - self.within.residual(values) if self.within else on_basis


class Inverse:
    """([X D]'W[X D])⁻¹ for dense columns X and dummies D, by Frisch, Waugh and Lovell.

    `columns` is what D leaves of X, and `core` is the inverse of its cross-product. A direction
    that has less than `cutoff` of one row's weight gets zero.
    """

    def __init__(self, columns: Bordered, weights: Floats, cutoff: float = 0.0) -> None:
        self.within = Within(columns.effects, weights, columns.most_factored)
        self.shift = self.within.levels(columns.dense)  # levels × dense columns
        self.columns = self.within.less(columns.dense, self.shift)
        sizes, axes = np.linalg.eigh(gram(self.columns, weights))
        used = np.abs(sizes) > max(_SINGULAR * np.abs(sizes).max(initial=0), cutoff * weights.max())
        self.core = axes[:, used] / sizes[used] @ axes[:, used].T

    def __matmul__(self, sums: Floats) -> Floats:
        dense, levels = np.split(sums, [len(self.core)])
        slopes = self.core @ (dense - self.shift.T @ levels)
        return np.concatenate([slopes, self.within.solve(levels) - self.shift @ slopes])


def separated(effects: Effects, outcome: Floats, weights: Floats) -> Floats:
    """1 or -1 in the rows of each level whose `outcome` is always 1 or always 0, and else 0. With
    several factors, setting those rows aside can leave further levels so."""
    signs, used = np.zeros(len(outcome)), weights > 0
    while True:
        rows, ones = effects.sums(1.0 * used), effects.sums(outcome * used)
        pure = np.where(ones == 0, -1.0, 1.0 * (ones == rows)) * (rows > 0)
        if not pure.any():
            return signs
        signs = np.where(signs == 0, np.sign(effects.spread(pure)), signs)
        used &= signs == 0


def binary_choice(
    columns: Bordered, outcome: Floats, weights: Floats, link: str, kind: str
) -> tuple[Floats, bool]:
    """Newton's method on a logit's or a probit's likelihood: the index, and whether it converged."""
    index = np.zeros(len(outcome))
    losses, slope, curve = links.loss(link, kind, outcome, index)
    value, flat_steps = weights @ losses, 0
    for _ in range(_MOST_STEPS):
        slope *= weights
        move = columns @ (Inverse(columns, weights * curve) @ (-slope @ columns))
        if (size := np.abs(move[weights > 0]).max(initial=0.0)) < _SMALL_STEP:
            return index + move, True
        gain = -slope @ move
        if (flat_steps := flat_steps + 1 if gain < newton.FLAT else 0) > 2:
            return index, size < newton.STILL_MOVING
        for length in min(1.0, newton.LONGEST_STEP / size) * newton.LENGTHS:
            losses, slope, curve = links.loss(link, kind, outcome, trial := index + length * move)
            if weights @ losses <= value - newton.ARMIJO * length * gain + newton.FLAT:
                index, value = trial, weights @ losses
                break
        else:
            break
    return index, False
