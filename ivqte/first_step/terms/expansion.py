"""What a model that is linear in the covariates leaves out: their curves and their products."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from ivqte.design.data import Design
from ivqte.formula.terms import Matrix, factor_of
from ivqte.numerics.arrays import Floats, blocks, mid_ranks, weighted_sd

INDEX = "the fitted index"
ROWS_PER_TERM = 15  # of the smaller arm, for each term that is added
_GLANCE = 200  # rows; a look at so many rules out nearly every relation between two columns
_MOST_TURNS = 8  # of a column that is a polynomial or a like function of another
_EXACT_RANKS = 20_000  # rows; beyond, sorting each column would cost more than the whole fit
_BINS = 4096
_NAMED_STEPS = 3
_MOST_CODES = 60
_OUTLYING = 3.5  # standard deviations, at which a raw value is held


def is_many_valued(column: Floats) -> bool:
    return any(
        bool(np.any((part > part.min()) & (part < part.max())))
        for part in (column[:_GLANCE], column)
    )


def is_product(name: str, names: Collection[str]) -> bool:
    """Whether the column is the product of others, as the formula's x:z is of x and z."""
    parts = {factor_of(part) for part in name.split(":")}
    return len(parts) > 1 and parts <= {factor_of(other) for other in names if other != name}


def underlying(values: Floats) -> list[int]:
    """The columns that are not a function of another, as age² is of age."""
    left = list(range(values.shape[1]))
    for base in range(values.shape[1]):
        others = [j for j in left if j != base]
        for rows in (slice(_GLANCE), slice(None)):
            if base in left and others:
                follows = _follow(values[rows, base], values[rows][:, others])
                others = [j for j, found in zip(others, follows, strict=True) if found]
        left = [j for j in left if base not in left or j not in others]
    return left


def _follow(base: Floats, others: Floats) -> Floats:
    """Whether each column is constant where `base` is, and seldom turns as `base` rises."""
    order = np.argsort(base)
    steps, tied = np.diff(others[order], axis=0), np.diff(base[order]) == 0
    signs = np.sign(steps) * (np.abs(steps) > 1e-9 * np.ptp(others, axis=0))
    follows = ~signs[tied].any(axis=0)
    follows &= np.sum(signs[1:] * signs[:-1] < 0, axis=0) <= _MOST_TURNS
    most = _MOST_TURNS if len(base) == _GLANCE else min(_MOST_TURNS, np.sum(~tied) // 5)
    for j in np.flatnonzero(follows):
        follows[j] = np.count_nonzero(np.diff(signs[signs[:, j] != 0, j])) <= most
    return np.asarray(follows)


def centred_ranks(column: Floats, weights: Floats) -> Floats:
    """Ranks between -1 and 1. In a long column, values that share one of many narrow bins tie."""
    return _ranks(column, weights)(slice(None))


def _ranks(column: Floats, weights: Floats) -> Callable[[slice], Floats]:
    if len(column) > _EXACT_RANKS:
        mean, parts = weights @ column / weights.sum(), list(blocks(len(column), 4))
        spread = sum(weights[rows] @ np.abs(column[rows] - mean) for rows in parts) / weights.sum()
        bins, mass = np.empty(len(column), dtype=np.uint16), np.zeros(_BINS + 1)
        for rows in parts:
            size = np.abs(gap := column[rows] - mean) + spread
            bins[rows] = (gap + size) / size * (_BINS / 2)
            mass += np.bincount(bins[rows], weights[rows], len(mass))
        fullest = column[bins == np.argmax(mass)] if mass.max() > 0.05 * mass.sum() else column[:1]
        if fullest.min() == fullest.max():  # else an outlier has squeezed the rest together
            table = (2 * np.cumsum(mass) - mass) / mass.sum() - 1
            return lambda rows: table.take(bins[rows])
    return np.asarray(2 * mid_ranks(column, weights) - 1).__getitem__


def outcome_ranks(design: Design) -> Floats:
    """Ranks within each treatment group, which are blind to the outcome's units and tails."""
    ranks = np.empty(design.size)
    for rows in (np.flatnonzero(design.treatment == value) for value in (0, 1)):
        ranks[rows] = centred_ranks(design.outcome[rows], design.weights[rows])
    return ranks


@dataclass(frozen=True)
class Addition:
    """Terms that enter together: powers of one variable, or the product of two.

    They are functions of ranks, or with `raw` of values held near the mean, so that no outlier
    can dominate them. With `cuts` they are steps: whether each variable has reached its cut.
    """

    names: tuple[str, ...]
    powers: tuple[int, ...] = (1,)
    raw: bool = False
    cuts: tuple[float, ...] = ()

    @property
    def step(self) -> str:
        return " and ".join(
            f"{n} = {cut:.4g}" for n, cut in zip(self.names, self.cuts, strict=True)
        )

    @property
    def is_product(self) -> bool:
        return len(self.names) == 2


def described(additions: Sequence[Addition]) -> str:
    smooth = [each for each in additions if not each.cuts]
    curves = dict.fromkeys(each.names[0] for each in smooth if not each.is_product)
    pairs = (each.names for each in smooth if each.is_product)
    products = dict.fromkeys(" × ".join(map(factor_of, pair)) for pair in pairs)
    parts = [f"curvature in {', '.join(curves)}"] if curves else []
    if products:
        parts.append(f"the interaction{'s' * (len(products) > 1)} {', '.join(products)}")
    counts = Counter(each.names for each in additions if each.cuts)
    if steps := [
        each.step for each in additions if each.cuts and counts[each.names] <= _NAMED_STEPS
    ]:
        parts.append(f"a step at {', at '.join(steps)}")
    parts += [
        f"{n} steps in {' × '.join(names)}" for names, n in counts.items() if n > _NAMED_STEPS
    ]
    return " and ".join(parts)


class Expansion:
    """Some covariates and perhaps a model's index in them, ready to be curved and multiplied."""

    def __init__(self, matrix: Matrix, weights: Floats, index: Floats | None = None) -> None:
        self.weights, self.effects = weights, matrix.effects
        self.columns = dict(zip(matrix.names, matrix.values.T, strict=True))
        terms = zip(matrix.names, matrix.term_of, strict=True)
        self._term = {name: term for name, term in terms if not is_product(name, matrix.names)}
        count = len(matrix.names) + len(matrix.effects.ids if matrix.effects else ())
        if index is not None and count > 1 and np.ptp(index) > 1e-6:
            self.columns[INDEX] = np.round(index, 9)  # so that equal rows tie
        self._matrix = matrix
        self._centred: dict[tuple[str, bool], Callable[[slice], Floats]] = {}

    @cached_property
    def _many_valued(self) -> list[str]:
        return [name for name, column in self.columns.items() if is_many_valued(column)]

    @cached_property
    def curved(self) -> list[str]:
        """The variables that can have a curve of their own."""
        names = [name for name in self._many_valued if name in self._term]
        values = self._matrix.columns([self._matrix.names.index(name) for name in names]).values
        return [names[j] for j in underlying(values)] + [INDEX] * (INDEX in self._many_valued)

    @cached_property
    def factors(self) -> list[str]:
        """The variables that can enter a product."""
        return [n for n in self._term if n in self.curved or n not in self._many_valued]

    @cached_property
    def coded(self) -> list[str]:
        """The variables with so few values that they may be the numbers of sites or regions."""
        return [
            name
            for name in self.curved
            if name != INDEX
            and len(np.unique(self.columns[name][:_GLANCE])) <= _MOST_CODES
            and 4 < len(pd.unique(self.columns[name])) <= _MOST_CODES
        ]

    def has(self, addition: Addition) -> bool:
        return all(name in self.columns for name in addition.names)

    def centred(self, name: str, raw: bool = False, rows: slice = slice(None)) -> Floats:
        if (name, raw) not in self._centred:
            self._centred[name, raw] = self._centring(name, raw)
        return self._centred[name, raw](rows)

    def _centring(self, name: str, raw: bool) -> Callable[[slice], Floats]:
        column, is_binary = self.columns[name], name not in self._many_valued
        if not (raw or is_binary):
            return _ranks(column, self.weights)
        scale = np.ptp(column) if is_binary else _OUTLYING * weighted_sd(column, self.weights)
        mean = self.weights @ column
        return lambda rows: np.clip((column[rows] - mean) / (scale or 1.0), -1.0, 1.0)

    def values(self, additions: Sequence[Addition], rows: slice = slice(None)) -> Floats:
        """Terms × rows."""
        out = np.empty((sum(len(a.powers) for a in additions), len(self.weights[rows])))
        lines, centred = iter(out), cache(lambda name, raw: self.centred(name, raw, rows))
        for addition in additions:
            if addition.cuts:
                sides = zip(addition.names, addition.cuts, strict=True)
                parts = [1.0 * (self.columns[name][rows] >= cut) for name, cut in sides]
            else:
                parts = [centred(name, addition.raw) for name in addition.names]
            power, reached = parts[0], 1
            for wanted in addition.powers:
                for _ in range(wanted - reached - 1):
                    power = power * parts[0]
                factor = parts[-1] if addition.is_product or wanted > reached else 1.0
                power, reached = np.multiply(power, factor, out=next(lines)), wanted
        return out

    def likeliest_products(
        self, residual: Floats, variance: Floats, most: int
    ) -> tuple[list[Addition], int]:
        """The products that go most with `residual`, by a rough t ratio, and how many there are."""
        names = self.factors
        terms = np.array([self._term[name] for name in names])
        first, second = np.nonzero(np.triu(terms[:, None] != terms))
        best = np.arange(len(first))
        if len(first) > most:
            sums, spread = np.zeros((2, len(names), len(names)))
            for rows in blocks(len(residual), min(len(names), 64)):
                part = np.array([self.centred(name, False, rows) for name in names])
                sums += (part * residual[rows]) @ part.T
                part *= part * np.sqrt(variance[rows])
                spread += part @ part.T
            ratios = np.nan_to_num(sums[first, second] ** 2 / spread[first, second])
            best = np.sort(np.argsort(-ratios.round(8), kind="stable")[:most])
        return [Addition((names[first[j]], names[second[j]])) for j in best], len(first)
