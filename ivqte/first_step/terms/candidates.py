"""The blocks of terms that may be added to a model that is linear in the covariates.

A `Block` names some terms, and holds no data. `Candidates` knows which variables can be curved or
multiplied, and computes a block's columns. `jumps.py` proposes steps, `selection.py` chooses among
blocks, and `specification.py` holds what was chosen.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import accumulate, combinations, product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from ivqte.formula.terms import Matrix, factor_of
from ivqte.numerics.arrays import Floats, Ints, blocks, distinct_rows, mid_ranks, weighted_sd

INDEX = "the fitted index"  # the name under which a score's own index counts as a variable
CUBIC = (1, 2, 3)
ROWS_PER_TERM = 15  # of the smaller arm, for each added term; it guards against overfitting
OUTLYING = 3.5  # standard deviations, at which a value is clipped so that no outlier dominates
OUTER_KNOTS = (0.04, 0.96)  # as ranks; the sparse tails beyond them are fitted by lines
_FIRST_ROWS = 200  # a look at so many rules out nearly every relation between two columns
_MOST_TURNS = 8  # changes of direction in a column that is a polynomial or a spline in another
_VALUES_PER_TURN = 5  # with fewer distinct values, an unrelated column could pass for a function
_EXACT_RANKS = 20_000  # rows; beyond, sorting each column would cost more than the whole fit
_BINS = 4096  # for the ranks of a longer column
_CROWDED_BIN = 0.05  # of the rows; distinct values in such a bin are too many to count as ties
_CODES = range(5, 61)  # distinct values; a cubic fits four exactly, and more suggest a quantity
_MOST_COLUMNS = 60  # of a product with a factor, and of all such products; it bounds the time

_AtRows = Callable[[slice | Ints], Floats]
_Pair = tuple[tuple[str, ...], tuple[str, ...]]  # two variables, each as the names of its columns


@dataclass(frozen=True)
class Block:
    """Terms that enter a model together: functions of one variable, or a product of two.

    Each variable enters as its centred rank, or with `raw` as its clipped standardised value, so
    that no outlier can dominate. With `cuts`, each enters as the step 1{variable ≥ cut}. The one
    that `spline` names enters as the nonlinear part of a natural spline with these `knots`.
    """

    names: tuple[str, ...]
    powers: tuple[int, ...] = (1,)
    raw: bool = False
    cuts: tuple[float, ...] = ()
    spline: str | None = None
    knots: tuple[float, ...] = ()

    @property
    def width(self) -> int:
        return len(self.knots) - 2 if self.spline else len(self.powers)

    @property
    def is_product(self) -> bool:
        return len(self.names) == 2


Group = tuple[Block, ...]  # blocks that are tested jointly, and enter together


class Candidates:
    """The covariates, and perhaps a model's index in them, ready to be curved and multiplied."""

    def __init__(self, matrix: Matrix, weights: Floats, index: Floats | None = None) -> None:
        self.matrix, self.weights = matrix, weights
        self.columns = matrix.by_name
        terms = zip(matrix.names, matrix.term_of, strict=True)
        self._term = {name: term for name, term in terms if not is_product(name, matrix.names)}
        count = len(matrix.names) + len(matrix.effects.ids if matrix.effects else ())
        # The index of one covariate is that covariate. Rounding makes equal rows tie.
        if index is not None and count > 1 and np.ptp(index) > 1e-6:
            self.columns[INDEX] = np.round(index, 9)
        self._transforms: dict[tuple[str, bool, tuple[float, ...]], _AtRows] = {}

    @cached_property
    def factors(self) -> dict[tuple[str, ...], Ints]:
        """Each row's level in each factor that has three or more, by the names of its columns.
        Under any contrasts, such a term has one more distinct row than it has columns."""
        by_term: dict[int, list[str]] = {}
        for name, term in self._term.items():
            by_term.setdefault(term, []).append(name)
        found = {}
        for names in (tuple(names) for names in by_term.values() if names[1:]):
            columns = [self.columns[name] for name in names]
            if len(distinct_rows(*(each[:_FIRST_ROWS] for each in columns))[1]) <= len(names) + 1:
                levels, first = distinct_rows(*columns)
                if len(first) <= len(names) + 1:
                    found[names] = levels
        return found

    @cached_property
    def in_factors(self) -> set[str]:
        return set().union(*self.factors)

    @cached_property
    def many_valued(self) -> list[str]:
        others = (name for name in self.columns if name not in self.in_factors)
        return [name for name in others if _is_many_valued(self.columns[name])]

    @cached_property
    def curved(self) -> list[str]:
        """The variables that can have a curve: not dummies, products or functions of another."""
        names = [name for name in self.many_valued if name in self._term]
        curved = [names[j] for j in underlying(self.matrix.named(names).values)]
        return [*curved, INDEX] if INDEX in self.many_valued else curved

    @cached_property
    def coded(self) -> list[str]:
        """The variables with so few values that they may be the numbers of sites or regions."""
        return [name for name in self.curved if name != INDEX and _is_code(self.columns[name])]

    def products(self, residual: Floats, variance: Floats, most: int) -> tuple[list[Group], int]:
        """At `most` so many products of two variables, and how many there are in all.

        A factor is one variable, and its product is a group with a block for each column. So nothing
        depends on which level is the base. If there are too many products, they are screened.
        """
        names = [name for name in self._term if name in self.curved or name not in self.many_valued]
        whole = {name: factor for factor in self.factors for name in factor}
        pairs = [
            (a, b)
            for a, b in combinations(dict.fromkeys(whole.get(name, (name,)) for name in names), 2)
            if self._term[a[0]] != self._term[b[0]] and len(a) * len(b) <= _MOST_COLUMNS
        ]
        widths = np.array([len(a) * len(b) for a, b in pairs], dtype=int)
        best = np.arange(len(pairs))
        if len(pairs) > most or widths[widths > 1].sum() > _MOST_COLUMNS:
            best = np.argsort(-self._screen(pairs, residual, variance).round(8), kind="stable")
            of_factors = widths[best] * (widths[best] > 1)
            best = np.sort(
                best[(np.cumsum(of_factors) <= _MOST_COLUMNS) | (of_factors == 0)][:most]
            )
        return [tuple(map(Block, product(*pairs[j]))) for j in best], len(pairs)

    def _screen(self, pairs: list[_Pair], residual: Floats, variance: Floats) -> Floats:
        """(Σ residual × ab)² / Σ variance × (ab)² for each pair, which is the LM statistic without its
        allowance for the terms that the model already has."""
        names = list(dict.fromkeys(each[0] for pair in pairs for each in pair if not each[1:]))
        sums, variances = np.zeros((2, len(names), len(names)))
        for rows in blocks(len(residual), min(len(names), 64)) if names else ():
            part = np.array([self._transformed(rows, name) for name in names])
            sums += (part * residual[rows]) @ part.T
            part *= part * np.sqrt(variance[rows])
            variances += part @ part.T
        ratios, place = np.nan_to_num(sums**2 / variances), {n: j for j, n in enumerate(names)}
        return np.array([
            self._screen_by_level((a, b), residual, variance)
            if a[1:] or b[1:]
            else ratios[place[a[0]], place[b[0]]]
            for a, b in pairs
        ])  # fmt: skip

    def _screen_by_level(self, pair: _Pair, residual: Floats, variance: Floats) -> float:
        """That statistic summed over a factor's levels, less what they have in common. It is given as
        the chi-square with one degree of freedom that has the same p-value."""
        cells, other = np.zeros(len(residual), dtype=int), np.ones(len(residual))
        for names in pair:
            if names in self.factors:
                cells = cells * (len(names) + 1) + self.factors[names]
            else:
                other = self._transformed(slice(None), names[0])
        sums, variances = (
            np.bincount(cells, residual * other),
            np.bincount(cells, variance * other**2),
        )
        statistic = np.sum(np.nan_to_num(sums**2 / variances) * (variances > 0))
        statistic -= np.nan_to_num(sums.sum() ** 2 / variances.sum())
        p_value = chdtrc(len(pair[0]) * len(pair[1]), max(statistic, 0.0))
        return float(min(chdtri(1, p_value), statistic))

    def values(self, chosen: Sequence[Block], rows: slice | Ints = slice(None)) -> Floats:
        """The columns of the `chosen` blocks, as terms × rows."""
        ends = np.cumsum([0, *(block.width for block in chosen)])
        out = np.empty((ends[-1], len(self.weights[rows])))
        transformed = cache(partial(self._transformed, rows))
        for block, lines in zip(chosen, np.split(out, ends[1:]), strict=False):
            if block.cuts:
                sides = zip(block.names, block.cuts, strict=True)
                parts = [1.0 * (self.columns[name][rows] >= cut) for name, cut in sides]
            else:
                parts = [
                    transformed(name, block.knots if name == block.spline else (), raw=block.raw)
                    for name in block.names
                ]
            if block.is_product:
                np.multiply(parts[0], parts[1], out=lines)
            elif block.spline:
                lines[:] = parts[0]
            else:
                powers = list(accumulate(parts * max(block.powers), np.multiply))
                np.stack([powers[power - 1] for power in block.powers], out=lines)
        return out

    def _transformed(
        self, rows: slice | Ints, name: str, knots: tuple[float, ...] = (), *, raw: bool = False
    ) -> Floats:
        if (name, raw, knots) not in self._transforms:
            self._transforms[name, raw, knots] = self._transform(name, knots, raw=raw)
        return self._transforms[name, raw, knots](rows)

    def _transform(self, name: str, knots: tuple[float, ...], *, raw: bool) -> _AtRows:
        """The variable as `Block` describes it. A dummy or a contrast is only centred and scaled."""
        column, is_binary = self.columns[name], name not in self.many_valued
        if knots:
            spline = natural_spline(column, np.array(knots))
            return lambda rows: spline[:, rows]
        if not (raw or is_binary):
            return centred_ranks(column, self.weights)
        scale = np.ptp(column) if is_binary else OUTLYING * weighted_sd(column, self.weights)
        mean = self.weights @ column
        return lambda rows: np.clip((column[rows] - mean) / (scale or 1.0), -1.0, 1.0)


def _is_many_valued(column: Floats) -> bool:
    parts = (column[:_FIRST_ROWS], column)
    return any(np.any((part > part.min()) & (part < part.max())) for part in parts)


def _is_code(column: Floats) -> bool:
    return len(np.unique(column[:_FIRST_ROWS])) < _CODES.stop and len(pd.unique(column)) in _CODES


def is_product(name: str, names: Collection[str]) -> bool:
    """Whether the column is the product of others, as the formula's x:z is of x and z."""
    parts = {factor_of(part) for part in name.split(":")}
    return len(parts) > 1 and parts <= {factor_of(other) for other in names if other != name}


def underlying(values: Floats) -> list[int]:
    """The columns that are not a function of another, as age² is of age."""
    kept = list(range(values.shape[1]))
    for base in range(values.shape[1]):
        derived = [j for j in kept if j != base] if base in kept else []
        for rows in (slice(_FIRST_ROWS), slice(None)):
            if derived:
                follows = _are_functions(values[rows, base], values[rows][:, derived])
                derived = np.compress(follows, derived).tolist()
        kept = [j for j in kept if j not in derived]
    return kept


def _are_functions(base: Floats, others: Floats) -> Floats:
    """Whether each column is constant where `base` is, and seldom turns as `base` rises."""
    order = np.argsort(base)
    steps, tied = np.diff(others[order], axis=0), np.diff(base[order]) == 0
    signs = np.sign(steps) * (np.abs(steps) > 1e-9 * np.ptp(others, axis=0))
    follows = ~signs[tied].any(axis=0)
    follows &= np.sum(signs[1:] * signs[:-1] < 0, axis=0) <= _MOST_TURNS
    most = _MOST_TURNS
    if len(base) != _FIRST_ROWS:
        most = min(most, np.sum(~tied) // _VALUES_PER_TURN)
    for j in np.flatnonzero(follows):
        follows[j] = np.count_nonzero(np.diff(signs[signs[:, j] != 0, j])) <= most
    return np.asarray(follows)


def centred_ranks(column: Floats, weights: Floats) -> _AtRows:
    """From some rows to their weighted mid-ranks, scaled to lie between -1 and 1.

    A long column is not sorted. Its deviations d from the mean are mapped into (-1, 1) by
    d / (|d| + mean |d|), and the values that share one of many narrow bins there count as ties.
    """
    if len(column) > _EXACT_RANKS:
        mean, parts = weights @ column / weights.sum(), list(blocks(len(column), 4))
        spread = sum(weights[rows] @ np.abs(column[rows] - mean) for rows in parts) / weights.sum()
        bins, mass = np.empty(len(column), dtype=np.uint16), np.zeros(_BINS + 1)
        for rows in parts:
            size = np.abs(gap := column[rows] - mean) + spread
            bins[rows] = (gap + size) / size * (_BINS / 2)
            mass += np.bincount(bins[rows], weights[rows], len(mass))
        # A crowded bin is a mass point, unless an outlier has squeezed the other values together.
        if mass.max() <= _CROWDED_BIN * mass.sum() or np.ptp(column[bins == np.argmax(mass)]) == 0:
            table = (2 * np.cumsum(mass) - mass) / mass.sum() - 1
            return lambda rows: table.take(bins[rows])
    return np.asarray(2 * mid_ranks(column, weights) - 1).__getitem__


def natural_spline(column: Floats, knots: Floats) -> Floats:
    """What a cubic spline that is linear beyond its outer knots adds to a line; (K - 2) × rows.

    With the K knots scaled to run from 0 to 1, term k is d_k - d_(K-1), where
    d_k(x) = ((x - knot_k)₊³ - (x - 1)₊³) / (1 - knot_k). Beyond 1 the cubes cancel, so the line that
    is left of them is computed directly.
    """
    if len(knots) < 3:
        return np.empty((0, len(column)))
    column = (column - knots[0]) / np.ptp(knots)
    inner = (knots[:-1, None] - knots[0]) / np.ptp(knots)
    cubes = np.maximum(np.minimum(column, 1.0) - inner, 0.0) ** 3 / (1 - inner)
    cubes += 3 * (1 - inner) * np.maximum(column - 1, 0.0)
    return np.asarray(cubes[:-1] - cubes[-1])


def flat(groups: Iterable[Group]) -> list[Block]:
    return list(dict.fromkeys(block for group in groups for block in group))


def changed(group: Group, **changes: Any) -> Group:
    return tuple(replace(block, **changes) for block in group)
