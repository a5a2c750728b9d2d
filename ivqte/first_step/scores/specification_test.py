"""Test whether a fitted score lacks some terms. The test's parts are joined by Bonferroni's bound.

- "curves": an LM test of a cubic in each variable's rank, and in the fitted index;
- "products": an LM test of each product of two variables, and of all together;
- "shape": an LM test of the one combination of those terms that best predicts the outcome's rank;
- "tails": the probability of any assignment as unlikely as the least likely one observed;
- "levels": without clusters, Pearson's test at each value of a variable that has 5 to 60.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ivqte.design.data import Design
from ivqte.first_step.scores.recalibration import Recalibrated
from ivqte.first_step.scores.score import IndexScore
from ivqte.first_step.terms import selection
from ivqte.first_step.terms.candidates import CUBIC, Block, Candidates, Group, flat
from ivqte.first_step.terms.selection import Fitted, LMTests, Moments
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, blocks, distinct_rows
from ivqte.numerics.bordered import Bordered, Inverse, Span
from ivqte.numerics.linalg import gram

LEVEL = 0.08  # the parts are conservative, so the whole test's true size is about half of this
# Each part's share of that level. These are judgements, which the coverage study checks and no paper
# gives. "shape" has most, as only a misfit there is a bias. "levels" comes on top where it applies.
_SHARES = {"curves": 0.25, "products": 0.15, "shape": 0.45, "tails": 0.15, "levels": 0.1}
_EXPECTED = 3.0  # rows of the rarer arm at one level, for their count to be about normal
# These bound the time that the test takes.
_MOST_PRODUCTS = 21  # are tested exactly, which is all of seven variables; every one is screened
_MOST_SHAPE_TERMS = 15


class SpecificationTest:
    """The test of one fitted score, by Bonferroni's bound over its parts.

    The parts are each variable's curve and levels, each product, and all products. A misfit biases
    the estimate only where the outcome bends too, and such a bias can matter while those parts
    still lack power. So one more part tests the single shape that the outcome has in these terms,
    and the last asks whether the row with the largest weight is too unlikely to have occurred.
    `linear` says that the score is fitted by least squares.
    """

    def __init__(
        self, design: Design, score: IndexScore, candidates: Candidates, *, linear: bool = False
    ) -> None:
        self.design, self.score, self.candidates = design, score, candidates
        self.model = model = _as_fitted(design, score, linear=linear)
        self.curves = [Block((name,), CUBIC) for name in candidates.curved]
        self.products, self.pairs = candidates.products(
            model.residual, model.variance, _MOST_PRODUCTS
        )
        self.groups: list[Group] = [*((curve,) for curve in self.curves), *self.products]
        self.blocks = flat(self.groups)
        self.values = partial(candidates.values, self.blocks)
        self.tail_p_value = 1.0 if linear else _tail_p_value(design, score.values)

    @cached_property
    def _moments(self) -> list[Moments]:
        """Of the score and of the outcome, under the model's own variance."""
        outcome = _outcome_residual(self.design, self.model)
        return selection.moments(self.model, self.values, outcome, robust=False)

    @cached_property
    def predictive(self) -> list[Block]:
        """The blocks that predict the outcome."""
        levels = dict.fromkeys(self.groups, selection.PREDICTIVE_LEVEL / len(self.groups))
        return LMTests(self.blocks, self._moments[1:]).select(levels, _MOST_SHAPE_TERMS)

    def _parts(self, tests: LMTests) -> list[tuple[float, list[Block]]]:
        """Each part's p-value over its share of the level, and the blocks that it tests."""
        shares = [([curve], _SHARES["curves"] / len(self.curves)) for curve in self.curves]
        for_products = _SHARES["products"]
        if 1 < self.pairs == len(self.products):  # their joint test takes half of the share
            for_products /= 2
            shares.append((flat(self.products), for_products))
        shares += [(list(product), for_products / self.pairs) for product in self.products]
        parts = [(tests.p_value(group) / share, group) for group, share in shares]
        if self.predictive:
            shape = self._moments[1].slopes(tests.terms(self.predictive))
            p_value = max(version.along(shape).p_value([0]) for version in tests.moments)
            parts.append((p_value / _SHARES["shape"], self.predictive))
        for name in (coded := self.candidates.coded):
            p_value = _levels_p_value(self.model, self.candidates.columns[name])
            parts.append((p_value * len(coded) / _SHARES["levels"], [Block((name,), CUBIC)]))
        if self.curves and self.tail_p_value < 1:
            suspect = min(self.curves, key=lambda c: tests.moments[0].p_value(tests.terms([c])))
            parts.append((self.tail_p_value / _SHARES["tails"], [suspect]))
        return sorted(parts, key=lambda part: part[0])

    @cached_property
    def verdict(self) -> tuple[float, list[Block]]:
        """The p-value, cut off at the level if the score plainly passes, and the blocks most missed."""
        if not self.blocks:
            return 1.0, []
        if self._parts(LMTests(self.blocks, self._moments[:1]))[0][0] >= LEVEL:
            return LEVEL, []  # the robust variance could only raise it
        robust = selection.moments(self.model, self.values, robust=True)
        parts = self._parts(LMTests(self.blocks, [self._moments[0], *robust]))
        rejected = (tuple(group) for p_value, group in parts if p_value < LEVEL)
        return parts[0][0], flat(g for g in rejected if g in self.groups) or parts[0][1]


def _as_fitted(design: Design, score: IndexScore, *, linear: bool) -> Fitted:
    if isinstance(
        score, Recalibrated
    ):  # the LM test allows for any consistent estimate, as Neyman's C(α)
        basis = Span.of(score.derivatives(score.basis[:]), design.weights, None).basis
        score = replace(score.link, basis=basis[:, bool(score.within) :], within=score.within)
    # A least-squares score can leave (0, 1), where p(1 - p) is no variance.
    bernoulli = np.clip(score.values * (1 - score.values), 0.01 if linear else 1e-12, None)
    gain = design.weights if linear else design.weights * (score.slope / bernoulli)
    variance, curvature = design.units.per_repeat(gain**2 * bernoulli), gain * score.slope
    # Each fitted coefficient takes a degree of freedom, which in matched pairs is half of them all.
    fitted = score.basis.shape[1] + (score.effects.rank if score.effects else 0)
    variance = variance * (design.observations / max(design.observations - fitted, 1))
    return Fitted(score.basis, score.residual, variance, curvature, design.units, score.effects)


def _tail_p_value(design: Design, score: Floats) -> float:
    """The expected number of rows whose assignment is as unlikely as the least likely one that
    occurred. It bounds the probability that there is any such row."""
    used = design.weights > 0
    rarer = np.minimum(score, 1 - score) * used
    least = np.abs(1 - design.assignment - score).min(where=used, initial=1.0)
    return float(rarer @ (rarer <= least * (1 + 1e-6)))


def _levels_p_value(model: Fitted, column: Floats) -> float:
    """Pearson's chi-square test of the residuals' sums at each of a column's values. It needs
    independent rows. The model's constant and slope cost two degrees if every value counts."""
    codes = pd.factorize(column)[0]
    sums, variances = np.bincount(codes, model.residual), np.bincount(codes, model.variance)
    full = variances > _EXPECTED * model.variance.max()
    if model.units.ways or full.sum() < 3:
        return 1.0
    return float(chdtrc(full.sum() - 2 * full.all(), np.sum(sums[full] ** 2 / variances[full])))


def _outcome_residual(design: Design, model: Fitted) -> Floats:
    """What the model's terms leave of the outcome's rank within each arm, on the scale of the
    model's own residuals."""
    ranks = selection.outcome_ranks(design)
    for arm in (0, 1):
        rows = design.assignment == arm
        ranks -= _projection(ranks, model, model.curvature * rows) * rows
    ranks *= model.curvature
    ranks *= np.sqrt(model.variance.sum() / max(ranks @ ranks, 1e-300))
    return ranks


def _projection(values: Floats, model: Fitted, weights: Floats) -> Floats:
    if model.effects:
        columns = Bordered(model.basis, model.effects)
        return np.asarray(columns @ (Inverse(columns, weights) @ ((weights * values) @ columns)))
    sums = sum((weights[r] * values[r]) @ model.basis[r] for r in blocks(*model.basis.shape))
    inverse = np.linalg.pinv(gram(model.basis, weights), 1e-10, hermitian=True)
    return np.asarray(model.basis @ (inverse @ sums))


def with_index(design: Design, terms: Matrix, score: IndexScore) -> Candidates:
    """The candidates that are made from a score's terms and from its index in them."""
    index = score.values
    if score.equation and score.within:
        index = score.finite_log_odds()
    elif score.equation:
        index = score.basis @ score.equation.point
    return Candidates(terms, design.weights, index)


def without_copies(design: Design, terms: Matrix) -> Design:
    """Rows that were repeated in place of weights are no new evidence, so they count as weights.
    They are known by this: all rows that agree in `terms` agree in everything else too."""
    groups, first = distinct_rows(*terms.values.T, *(terms.effects.ids if terms.effects else ()))
    if design.clusters is not None or len(first) == design.size:
        return design
    columns = (design.outcome, design.treatment, design.assignment)
    if not all(np.array_equal(column[first][groups], column) for column in columns):
        return design
    return design.take(first, np.bincount(groups, design.weights) / design.weights[first])


def spelled(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"
