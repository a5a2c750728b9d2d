"""Candidate steps: thresholds at which the outcome jumps, such as an age of entitlement.

No curve follows a jump, and one that the assignment shares biases every smooth first step. The
outcome shows it far more clearly than a 0/1 assignment does, so that is where it is looked for.
A site's number that was typed as a quantity jumps at every value.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ivqte.design.data import Design
from ivqte.first_step.terms import selection
from ivqte.first_step.terms.candidates import CUBIC, INDEX, ROWS_PER_TERM, Block, Candidates, Group
from ivqte.first_step.terms.selection import Fitted, LMTests
from ivqte.numerics.arrays import Floats
from ivqte.numerics.linalg import SideBySide

_LEVEL = 0.05  # Bonferroni's bound on the probability of a false step, in one round
_TESTS_PER_SEARCH = 50  # the independent tests that a search over one variable's cuts amounts to
_FEWEST_ROWS = ROWS_PER_TERM / 2  # of each arm on each side of a step, lest it separate the arms
# These three bound the time that the search takes.
_MOST_CUTS = 1000
_MOST_PAIRS = 3
_ROUNDS = 4


class _Thresholds:
    """The places at which a column can be cut, with enough rows of each arm on both sides."""

    def __init__(self, design: Design, column: Floats) -> None:
        self.column, values = column, np.unique(column)
        self.cuts = values[:: 1 + len(values) // _MOST_CUTS]
        self.bins = np.searchsorted(self.cuts, column, side="right") - 1
        arms = np.column_stack([design.assignment, 1 - design.assignment])
        self.rows = self.above(np.ones(len(column)), arms)
        self.allowed = (np.minimum(self.rows, self.rows[0] - self.rows) >= _FEWEST_ROWS).all(axis=1)

    def every(self) -> list[float]:
        """The cuts that part each value from the next, with rare values joined to a neighbour."""
        places = [0]
        for j in np.flatnonzero(self.allowed):
            if (self.rows[places[-1]] - self.rows[j] >= _FEWEST_ROWS).all():
                places.append(int(j))
        return [float(self.cuts[j]) for j in places[1:]]

    def above(self, factor: Floats, values: Floats) -> Floats:
        """The sums of factor × values over the rows at or above each cut."""
        adder = sparse.csc_array((factor, self.bins, np.arange(len(factor) + 1)))
        return np.asarray(np.cumsum((adder @ values)[::-1], axis=0)[::-1])

    def best(self, model: Fitted, factor: Floats) -> float:
        """The cut whose step, times `factor`, most lowers a regression's sum of squares.

        For such a term t the fall is (Σ residual × t)² / (|t|² - |basis' t|²), as the basis is
        orthonormal. Running sums give that for every cut at once.
        """
        weights = model.curvature
        length = self.above(weights, factor**2)
        length -= np.sum(self.above(weights * factor, model.basis) ** 2, axis=1)
        gain = self.above(factor, model.residual) ** 2 / np.maximum(length, 1e-9)
        return float(self.cuts[np.argmax(gain.round(12) * self.allowed)])

    def centred_step(self, cut: float, weights: Floats) -> Floats:
        return np.asarray((self.column >= cut) - weights @ (self.column >= cut))


def jumps(
    design: Design, candidates: Candidates, smooth: Floats, chosen: Sequence[Block], room: int
) -> list[Block]:
    """The steps that the `smooth` columns (rows × terms) miss, up to `room` of them.

    Each round finds the best cut in each variable, and in both variables of a product among the
    `chosen` blocks that has no factor, and keeps those that predict the outcome's rank. Then a variable with few
    values gets a step at every one, if those predict the outcome or the assignment.
    """
    curved = [name for name in candidates.curved if name != INDEX]
    pairs = [b.names for b in chosen if b.is_product and set(b.names) & set(curved)]
    pairs = [names for names in pairs if not candidates.in_factors.intersection(names)]
    searched = [(name,) for name in curved] + list(dict.fromkeys(pairs))[:_MOST_PAIRS]
    variables = set().union(*searched)
    places = {name: _Thresholds(design, candidates.columns[name]) for name in variables}
    places = {name: cuts for name, cuts in places.items() if cuts.allowed.any()}
    searched = [names for names in searched if set(names) <= places.keys()]
    ranks = selection.outcome_ranks(design)
    arms = np.column_stack([design.treatment, design.assignment])
    steps: list[Block] = []

    def regress(response: Floats, *controls: Floats) -> Fitted:
        columns = SideBySide(smooth, *controls, candidates.values(steps).T)[:]
        return selection.regression(design, columns, response, candidates.matrix.effects)

    def significant(model: Fitted, levels: dict[Group, float]) -> list[Block]:
        tested = list(dict.fromkeys(step for group in levels for step in group))
        selected = LMTests.of(model, candidates, tested).select(levels, room - len(steps))
        return [step for step in selected if step not in steps]

    for _ in range(_ROUNDS if searched and room > 0 else 0):
        model, level = regress(ranks, arms), _LEVEL / len(searched)
        levels = {
            _best(model, names, places): level / _TESTS_PER_SEARCH ** len(names)
            for names in searched
        }
        if not (new := significant(model, levels)):
            break
        steps += new
    # Where the values have no order, a bias can matter though only one of the two tests shows them.
    if coded := [name for name in candidates.coded if name in places]:
        groups = [tuple(Block((n,), cuts=(cut,)) for cut in places[n].every()) for n in coded]
        levels = dict.fromkeys(groups, _LEVEL / len(coded) / 2)
        curves = candidates.values([Block((name,), CUBIC) for name in coded]).T
        steps += significant(regress(ranks, curves, arms), levels)
        steps += significant(regress(design.assignment, curves), levels)
    return steps


def _best(model: Fitted, names: tuple[str, ...], places: dict[str, _Thresholds]) -> Group:
    """The best step in one variable. For two, each is cut in turn given the other's step, starting
    from the middle, and the group is both steps and their product."""
    first, weights = places[names[0]], model.curvature
    if len(names) == 1:
        return (Block(names, cuts=(first.best(model, np.ones(len(weights))),)),)
    second = places[names[1]]
    second_cut = float(np.quantile(second.cuts[second.allowed], 0.5, method="lower"))
    for _ in range(2):
        first_cut = first.best(model, second.centred_step(second_cut, weights))
        second_cut = second.best(model, first.centred_step(first_cut, weights))
    cuts = (first_cut, second_cut)
    return Block(names[:1], cuts=cuts[:1]), Block(names[1:], cuts=cuts[1:]), Block(names, cuts=cuts)
