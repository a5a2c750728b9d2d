"""Fixed effects as each row's level in each factor, and least squares on them without dummies."""

from collections.abc import Callable, Iterable
from dataclasses import InitVar, dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from ivqte.base.parts import Part
from ivqte.errors import IvqteError
from ivqte.numerics.arrays import Bools, Floats, Ints, group_sums

MOST_FACTORED = 2000  # levels outside the largest factor; more are solved for by iteration
_DENSE_TABLE = 2**22  # cells; a cross-table of two factors with more is sparse
_REDUNDANT = 1e-11  # the share of a level's weight that the other levels must leave
_CANCELLED = 1e-10  # signed weights whose sum is less than this share of their size sum to zero
_CONVERGED = 1e-13  # the relative residual at which conjugate gradients stop
_ABSORBED = 1e-7  # a column of which less is left is constant within the levels
_E = TypeVar("_E", bound="Effects")


@dataclass(frozen=True)
class Effects(Part):
    """The largest factor comes first. The levels of all are numbered in one run of `width`."""

    ids: tuple[Ints, ...]
    counts: tuple[int, ...]

    @property
    def width(self) -> int:
        return sum(self.counts)

    @property
    def spans(self) -> list[slice]:
        ends = np.cumsum(self.counts).tolist()
        return [slice(end - count, end) for end, count in zip(ends, self.counts, strict=True)]

    def take(self: _E, rows: Ints | Bools | slice) -> _E:
        """A level that loses its rows keeps its number."""
        return replace(self, ids=tuple(ids[rows] for ids in self.ids))

    def sums(self, values: Floats) -> Floats:
        pairs = zip(self.ids, self.counts, strict=True)
        return np.concatenate([group_sums(values, ids, count) for ids, count in pairs])

    def spread(self, levels: Floats, rows: slice = slice(None)) -> Floats:
        """Each row's sum of its levels' values."""
        parts = zip(self.ids, self.spans, strict=True)
        first, *others = (levels[span].T.take(ids[rows], axis=-1) for ids, span in parts)
        for other in others:
            first += other
        return np.asarray(first.T)

    def dummies(self, values: Floats) -> Any:
        """The sparse dummies, with each row's multiplied by its value."""
        places = np.column_stack([i + s.start for i, s in zip(self.ids, self.spans, strict=True)])
        starts = np.arange(0, places.size + 1, len(self.ids))
        entries = (np.repeat(values, len(self.ids)), places.ravel(), starts)
        return sparse.csr_array(entries, (len(values), self.width))

    @cached_property
    def sizes(self) -> Ints:
        """Each level's rows."""
        pairs = zip(self.ids, self.counts, strict=True)
        return np.concatenate([np.bincount(ids, minlength=count) for ids, count in pairs])

    @cached_property
    def rank(self) -> int:
        """How many of the dummies are independent. With three large factors it is an upper bound:
        only the groups of levels that two factors leave unconnected are counted."""
        if len(self.ids) == 1:
            return int(np.count_nonzero(self.sizes))
        if len(self.ids) > 2 and self.width - self.counts[0] <= MOST_FACTORED:
            return Within(self, np.ones(len(self.ids[0]))).rank
        redundant = (max(self._components(a, b) for a in range(b)) for b in range(1, len(self.ids)))
        return int(np.count_nonzero(self.sizes)) - sum(redundant)

    def _components(self, a: int, b: int) -> int:
        from scipy.sparse.csgraph import connected_components

        table = sparse.coo_array(_table(self, a, b, np.ones(len(self.ids[a]))))
        size = self.counts[a] + self.counts[b]
        links = sparse.coo_array((table.data, (table.row, table.col + self.counts[a])), (size,) * 2)
        empty = sum(np.count_nonzero(self.sizes[self.spans[j]] == 0) for j in (a, b))
        return int(connected_components(links, directed=False)[0] - empty)


def _table(effects: Effects, a: int, b: int, weights: Floats) -> Any:
    """The weight of each pair of levels of two factors."""
    shape, first, second = (effects.counts[a], effects.counts[b]), effects.ids[a], effects.ids[b]
    if shape[0] * shape[1] <= _DENSE_TABLE:
        return np.bincount(first * shape[1] + second, weights, shape[0] * shape[1]).reshape(shape)
    return sparse.csr_array((weights, (first, second)), shape)


def _scaled(factors: Floats, values: Floats) -> Floats:
    return np.asarray((values.T * factors).T)


@dataclass(eq=False)
class Within(Part):
    """Least squares on the dummies under `weights`, which may be signed.

    The largest factor's equations are diagonal, so it is eliminated, and the others are solved
    through their Schur complement. A level with no weight, or a redundant one, gets zero.
    """

    effects: Effects
    weights: Floats
    most: InitVar[int] = MOST_FACTORED

    def __post_init__(self, most: int) -> None:
        effects, weights = self.effects, self.weights
        self.masses = effects.sums(weights)
        self._signed = bool(weights.min() < 0)
        self._sizes = effects.sums(np.abs(weights)) if self._signed else self.masses
        self.has_weight = np.abs(self.masses) > _CANCELLED * self._sizes
        self.inverses = np.divide(1.0, self.masses, out=0 * self.masses, where=self.has_weight)
        self._main = effects.counts[0]
        self.rank = int(self.has_weight[: self._main].sum())
        if len(effects.ids) > 1:
            self._cross, self._solve_rest = self._eliminate(most)

    def _eliminate(self, most: int) -> tuple[Any, Callable[[Floats], Floats]]:
        """With D'WD = [[A, B], [B', C]] and A diagonal: B, and a solver for C - B' A⁻¹ B."""
        effects, main, rest = self.effects, self._main, range(1, len(self.effects.ids))
        tables = [_table(effects, 0, b, self.weights) for b in rest]
        dense = not any(map(sparse.issparse, tables))
        cross = np.hstack(tables) if dense else sparse.hstack(list(map(sparse.csr_array, tables)))
        if len(rest) == 1:
            among_rest = sparse.diags_array(self.masses[main:])
        else:
            others = Effects(effects.ids[1:], effects.counts[1:])
            among_rest = others.dummies(np.ones(len(self.weights))).T @ others.dummies(self.weights)
        shares = sparse.diags_array(self.inverses[:main]) @ cross
        scale = np.sqrt(np.divide(1, s := self._sizes[main:], out=0 * s, where=s > 0))
        if len(scale) > most:
            return cross, lambda sums: _by_iteration(
                lambda v: among_rest @ v - cross.T @ (shares @ v), sums, scale**2
            )
        taken = cross.T @ shares
        left = among_rest.toarray() - (taken if dense else taken.toarray())
        solve, rank = _factored(left * np.outer(scale, scale), signed=self._signed)
        self.rank += rank
        return cross, lambda sums: _scaled(scale, solve(_scaled(scale, sums)))

    def solve(self, sums: Floats) -> Floats:
        """(D'WD)⁻¹ sums: the levels' values whose weighted sums over each level's rows are `sums`."""
        inverses = self.inverses[: self._main]
        first = _scaled(inverses, sums[: self._main])
        if len(self.effects.ids) == 1:
            return first
        rest = self._solve_rest(sums[self._main :] - self._cross.T @ first)
        return np.concatenate([first - _scaled(inverses, self._cross @ rest), rest])

    def levels(self, values: Floats) -> Floats:
        """The coefficients of `values` on the dummies."""
        if values.ndim == 1:
            return self.solve(self.effects.sums(self.weights * values))
        sums = np.empty((self.effects.width, values.shape[1]), order="F")
        for j, column in enumerate(values.T):
            sums[:, j] = self.effects.sums(self.weights * column)
        return self.solve(sums)

    def residual(self, values: Floats) -> Floats:
        return self.less(values, self.levels(values))

    def less(self, values: Floats, levels: Floats) -> Floats:
        """`values` less the dummies times `levels`, a column at a time."""
        if values.ndim == 1:
            return np.asarray(values - self.effects.spread(levels))
        out = np.empty(values.shape, order="F")
        for j, column in enumerate(values.T):
            np.subtract(column, self.effects.spread(levels[:, j]), out=out[:, j])
        return out

    def partialled(self, values: Floats, least: float = _ABSORBED) -> Floats:
        """The residuals of some columns, exactly zero in those of which less than the share
        `least` is left."""
        centred = values - self.weights @ values / self.weights.sum()
        out = self.residual(centred)
        before, after = (np.einsum("nk,nk,n->k", v, v, self.weights) for v in (centred, out))
        if least < _ABSORBED and np.any(after <= _ABSORBED**2 * before):
            out = self.residual(out)  # without the first solution's rounding
            after = self.weights @ out**2
        out[:, after <= least**2 * before] = 0.0
        return out

    def self_fit(
        self, values: Floats, clusters: Ints | None, factors: Iterable[int] | None = None
    ) -> Floats:
        """Each row's fitted value from the weighted `values` of its own row or cluster alone.
        Several factors are taken one at a time, which is exact when they are balanced."""
        out = np.zeros(len(values))
        for j in range(len(self.effects.ids)) if factors is None else factors:
            ids = self.effects.ids[j]
            out += _in_cell(values, ids, clusters) * self.inverses[self.effects.spans[j]][ids]
        return out


class Sloped(Within):
    """One factor, each of whose levels has a slope in `variable` too."""

    def __init__(self, effects: Effects, weights: Floats, variable: Floats) -> None:
        super().__init__(effects, weights)
        centred = super().residual(variable)
        squares = effects.sums(weights * centred**2)
        varies = squares > _ABSORBED**2 * effects.sums(weights * variable**2)
        self._unit = centred * effects.spread(varies / np.sqrt(np.where(varies, squares, 1.0)))

    def residual(self, values: Floats) -> Floats:
        left = super().residual(values)
        slopes = self.effects.sums(_scaled(self.weights * self._unit, left))
        return np.asarray(left - _scaled(self._unit, self.effects.spread(slopes)))

    def self_fit(
        self, values: Floats, clusters: Ints | None, factors: Iterable[int] | None = None
    ) -> Floats:
        sloped = self._unit * _in_cell(self._unit * values, self.effects.ids[0], clusters)
        return np.asarray(super().self_fit(values, clusters, factors) + sloped)


def _in_cell(values: Floats, ids: Ints, clusters: Ints | None) -> Floats:
    """Each row's sum over the rows that share its level and its cluster."""
    if clusters is None:
        return values
    cells = clusters * (ids.max() + 1) + ids
    cells = cells if cells.max() < _DENSE_TABLE else pd.factorize(cells)[0]
    return np.asarray(np.bincount(cells, values)[cells])


def _factored(matrix: Floats, *, signed: bool) -> tuple[Callable[[Floats], Floats], int]:
    """A solver for a singular symmetric matrix whose entries are at most one, and its rank."""
    from scipy.linalg import cho_solve, lapack

    if signed:
        sizes, axes = np.linalg.eigh(matrix)
        used = np.abs(sizes) > _REDUNDANT
        return (axes[:, used] / sizes[used] @ axes[:, used].T).__matmul__, int(used.sum())
    triangle, order, rank, _ = lapack.dpstrf(matrix, _REDUNDANT)
    rank = rank if matrix.diagonal().max() > _REDUNDANT else 0  # LAPACK never tests its first pivot
    kept, triangle = order[:rank] - 1, np.asfortranarray(triangle[:rank, :rank])

    def solve(sums: Floats) -> Floats:
        out = np.zeros(sums.shape)
        if rank and sums.size:
            out[kept] = cho_solve((triangle, False), sums[kept], check_finite=False)
        return out

    return solve, int(rank)


def _by_iteration(apply: Callable[[Floats], Floats], sums: Floats, inverses: Floats) -> Floats:
    """Conjugate gradients, preconditioned by each level's own weight."""
    from scipy.sparse.linalg import LinearOperator, cg

    # The ridge holds what rounding puts along the redundant levels.
    ridge = _CONVERGED * np.divide(1, inverses, out=np.ones(len(sums)), where=inverses > 0)
    system = LinearOperator((len(sums), len(sums)), lambda v: apply(v) + ridge * v, dtype=float)
    out, preconditioner = np.zeros(sums.shape), sparse.diags_array(inverses)
    for j in np.ndindex(sums.shape[1:]):
        column = (slice(None), *j)
        out[column], failed = cg(system, sums[column], rtol=_CONVERGED, M=preconditioner)
        if failed:
            raise IvqteError(
                "The fixed effects could not be solved for: two factors with thousands of levels "
                "are barely connected. Absorb fewer factors, or their cells, as in a^b."
            )
    return out
