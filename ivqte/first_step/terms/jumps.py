"""Thresholds at which the outcome jumps, such as an age of entitlement.

No curve follows a jump, and one that the assignment shares biases every smooth first step. The
outcome shows it far more clearly than a 0/1 assignment does, so that is where it is looked for.
A site's number that was typed as a quantity jumps at every value.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import chdtrc

from ivqte.design.data import Design
from ivqte.first_step.terms import omitted
from ivqte.first_step.terms.expansion import (
    INDEX,
    ROWS_PER_TERM,
    Addition,
    Expansion,
    outcome_ranks,
)
from ivqte.numerics.arrays import Floats
from ivqte.numerics.linalg import SideBySide

_LEVEL = 0.05
_TRIED = 50  # independent tests that the search over one variable's thresholds amounts to
_WARY = 2  # the tests of each variable's levels
_MOST_THRESHOLDS = 1000
_MOST_PAIRS = 3
_ROUNDS = 4
_FEWEST = ROWS_PER_TERM / 2  # rows of each arm beside a step
_EXPECTED = 3.0  # rows of the rarer arm at a value, for its count to be about normal


class _Thresholds:
    """The places at which a column can be cut, with enough rows of each arm on both sides."""

    def __init__(self, design: Design, column: Floats) -> None:
        self.column, self.cuts = column, np.unique(column)
        self.cuts = self.cuts[:: 1 + len(self.cuts) // _MOST_THRESHOLDS]
        self.bins = np.searchsorted(self.cuts, column, side="right") - 1
        arms = np.column_stack([design.assignment, 1 - design.assignment])
        self.rows = self.above(np.ones(len(column)), arms)
        self.allowed = (np.minimum(self.rows, self.rows[0] - self.rows) >= _FEWEST).all(axis=1)

    def every(self) -> list[float]:
        """The cuts that part each value from the next, with rare values joined to a neighbour."""
        places = [0]
        for j in np.flatnonzero(self.allowed):
            if (self.rows[places[-1]] - self.rows[j] >= _FEWEST).all():
                places.append(int(j))
        return [float(self.cuts[j]) for j in places[1:]]

    def above(self, factor: Floats, values: Floats) -> Floats:
        """The sums of factor × values over the rows at or above each cut."""
        adder = sparse.csc_array((factor, self.bins, np.arange(len(factor) + 1)))
        return np.asarray(np.cumsum((adder @ values)[::-1], axis=0)[::-1])

    def best(self, model: omitted.Fitted, factor: Floats) -> float:
        """The cut whose step, times `factor`, explains most of what the model leaves."""
        weights = model.curvature
        new = self.above(weights, factor**2)
        new -= np.sum(self.above(weights * factor, model.basis) ** 2, axis=1)
        gain = self.above(factor, model.residual) ** 2 / np.maximum(new, 1e-9)
        return float(self.cuts[np.argmax(gain.round(12) * self.allowed)])

    def side(self, cut: float, weights: Floats) -> Floats:
        return np.asarray((self.column >= cut) - weights @ (self.column >= cut))


def jumps(
    design: Design, expansion: Expansion, smooth: Floats, products: Sequence[Addition], room: int
) -> list[Addition]:
    """The steps that the `smooth` columns miss: in one variable, or in both of one of `products`."""
    curved = [name for name in expansion.curved if name != INDEX]
    pairs = [each.names for each in products if set(each.names) & set(curved)][:_MOST_PAIRS]
    names = dict.fromkeys([*curved, *(name for pair in pairs for name in pair)])
    places = {name: _Thresholds(design, expansion.columns[name]) for name in names}
    places = {name: each for name, each in places.items() if each.allowed.any()}
    searched = [(name,) for name in curved] + pairs
    searched = [each for each in searched if set(each) <= places.keys()]
    ranks, arms = outcome_ranks(design), np.column_stack([design.treatment, design.assignment])
    found: list[Addition] = []

    def add(model: omitted.Fitted, groups: list[list[Addition]], tried: list[int]) -> bool:
        terms = partial(expansion.values, [step for group in groups for step in group])
        evidence = [omitted.evidence(model, terms, robust)[0] for robust in (False, True)]
        levels = [_LEVEL / len(groups) / count for count in tried]
        widths = omitted.places([len(group) for group in groups])
        chosen = omitted.select(evidence, widths, levels, room - len(found))
        found.extend(step for j in chosen for step in groups[j] if step not in found)
        return bool(chosen)

    def left(response: Floats, *columns: Floats) -> omitted.Fitted:
        return omitted.regression(
            design,
            SideBySide(smooth, *columns, expansion.values(found).T)[:],
            response,
            expansion.effects,
        )

    for _ in range(_ROUNDS if searched and room > 0 else 0):
        model = left(ranks, arms)
        groups = [_steps(model, each, places) for each in searched]
        if not add(model, groups, [_TRIED ** len(each) for each in searched]):
            break
    # Where the levels have no order, a bias can matter though only one of the two shows them.
    if coded := [name for name in expansion.coded if name in places]:
        groups = [
            [Addition((name,), cuts=(cut,)) for cut in places[name].every()] for name in coded
        ]
        curves = expansion.values([Addition((name,), (1, 2, 3)) for name in coded]).T
        for response, known in ((ranks, arms), (design.assignment, arms[:, :0])):
            add(left(response, curves, known), groups, [_WARY] * len(groups))
    return found


def raggedness(model: omitted.Fitted, column: Floats) -> float:
    """The chance of residuals that differ this much between a column's values, in independent rows."""
    values = pd.factorize(column)[0]
    sums, variances = (np.bincount(values, each) for each in (model.residual, model.variance))
    full = variances > _EXPECTED * model.variance.max()
    if model.units.ways or full.sum() < 3:
        return 1.0
    return float(chdtrc(full.sum() - 2 * full.all(), np.sum(sums[full] ** 2 / variances[full])))


def _steps(
    model: omitted.Fitted, names: tuple[str, ...], places: dict[str, _Thresholds]
) -> list[Addition]:
    """The best step in one variable. For two, each is cut in turn, given the other's side."""
    first, weights = places[names[0]], model.curvature
    if len(names) == 1:
        return [Addition(names, cuts=(first.best(model, np.ones(len(weights))),))]
    second = places[names[1]]
    other = float(np.quantile(second.cuts[second.allowed], 0.5, method="lower"))
    for _ in range(2):
        cut = first.best(model, second.side(other, weights))
        other = second.best(model, first.side(cut, weights))
    alone = [Addition((name,), cuts=(at,)) for name, at in zip(names, (cut, other), strict=True)]
    return [*alone, Addition(names, cuts=(cut, other))]
