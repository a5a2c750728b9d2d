"""The default score: a logit on the covariates, with the terms that the data show it to lack.

1. Fit the logit that is linear in the covariates.
2. Test it (`SpecificationTest`), and keep it if it passes at 8%. The test's parts are joined by
   Bonferroni's bound:
   - "curves": an LM test of a cubic in each variable's rank, and in the fitted index;
   - "products": an LM test of each product of two variables, and of all together;
   - "shape": an LM test of the one combination of those terms that best predicts the outcome's rank;
   - "tails": the probability of any assignment as unlikely as the least likely one observed;
   - "levels": without clusters, Pearson's test at each value of a variable that has 5 to 60.
3. Otherwise allow one more term for every 15 effective rows of the smaller instrument arm, after any
   design effect of the clusters: at least 3, and at most 60. An arm of under 15 rows allows none.
4. Add steps where the outcome jumps (`terms/jumps.py`), unless they would separate the arms.
5. Add curves and products by forward selection on LM tests (`terms/selection.py`), and refit. The
   levels are lenient, and blocks that predict the outcome enter whatever their p-value. If that
   logit would separate more rows or not converge, select again at strict levels.
6. Repeat step 5 until nothing is added, four times at most.
7. Test the final logit, and warn if it is still clearly rejected.

The result is a `Specification`. Refits after trimming and bootstrap draws keep it, and the standard
errors take it as given but allow for the added terms' leverage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.design.data import Design
from ivqte.first_step.models import Logit
from ivqte.first_step.scores.score import IndexScore, binary_choice, on_columns, unconverged
from ivqte.first_step.terms import selection
from ivqte.first_step.terms.candidates import CUBIC, INDEX, ROWS_PER_TERM, Block, Candidates
from ivqte.first_step.terms.jumps import jumps
from ivqte.first_step.terms.selection import Fitted, Group, LMTests, Moments
from ivqte.first_step.terms.specification import Specification, described
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, blocks, distinct_rows
from ivqte.numerics.bordered import Bordered, Inverse
from ivqte.numerics.linalg import MOST_LEVERAGE, gram, leverage

LEVEL = 0.08  # the parts are conservative, so the whole test's true size is about half of this
# Each part's share of that level. These are judgements, which the coverage study checks and no paper
# gives. "shape" has most, as only a misfit there is a bias. "levels" comes on top where it applies.
_SHARES = {"curves": 0.25, "products": 0.15, "shape": 0.45, "tails": 0.15, "levels": 0.1}
_EXPECTED = 3.0  # rows of the rarer arm at one level, for their count to be about normal
# Once the logit is rejected, a term that is wrongly left out costs more than one wrongly put in.
_LENIENT = 0.3  # the level of each curve, and of all products together; one gets a third at most
# A warning needs more evidence than a search does, and most after terms were added.
_WARNING_LEVEL, _WARNING_LEVEL_IF_ENLARGED = LEVEL / 5, 0.001
# These bound the time that the test and the search take.
_MOST_PRODUCTS = 21  # are tested exactly, which is all of seven variables; every one is screened
_MOST_SHAPE_TERMS = 15
_MOST_TERMS = 60
_ROUNDS = 4


@dataclass(frozen=True)
class Enlarged(Logit):
    """The default score, once its terms are chosen."""

    specification: Specification = field(kw_only=True)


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
        self.blocks = [*self.curves, *self.products]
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
        level = selection.PREDICTIVE_LEVEL / len(self.blocks)
        levels: dict[Group, float] = {(block,): level for block in self.blocks}
        return LMTests(self.blocks, self._moments[1:]).select(levels, _MOST_SHAPE_TERMS)

    def _parts(self, tests: LMTests) -> list[tuple[float, list[Block]]]:
        """Each part's p-value over its share of the level, and the blocks that it tests."""
        shares = [([curve], _SHARES["curves"] / len(self.curves)) for curve in self.curves]
        for_products = _SHARES["products"]
        if 1 < self.pairs == len(self.products):  # their joint test takes half of the share
            for_products /= 2
            shares.append((self.products, for_products))
        shares += [([product], for_products / self.pairs) for product in self.products]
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
        singles = [group[0] for p_value, group in parts if p_value < LEVEL and len(group) == 1]
        return parts[0][0], singles or parts[0][1]


def _as_fitted(design: Design, score: IndexScore, *, linear: bool) -> Fitted:
    # A least-squares score can leave (0, 1), where p(1 - p) is no variance.
    bernoulli = np.clip(score.values * (1 - score.values), 0.01 if linear else 1e-12, None)
    gain = design.weights if linear else design.weights * (score.slope / bernoulli)
    variance, curvature = design.units.per_repeat(gain**2 * bernoulli), gain * score.slope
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
        index = np.clip(score.log_odds(), -40, 40)  # a separated level's are infinite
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


def checked_logit(design: Design, log: Log) -> tuple[Enlarged, IndexScore]:
    """The whole algorithm: the terms that it chooses, and the logit on them."""
    score = binary_choice(design, Logit())
    candidates = with_index(design, design.covariates, score)
    linear = Specification.linear(design, candidates)
    search = _Search(SpecificationTest(design, score, candidates), linear)
    if (linear_p_value := search.test.verdict[0]) >= LEVEL:
        return Enlarged(specification=linear), score
    if (merged := without_copies(design, design.covariates)) is not design:
        model = checked_logit(merged, log)[0]
        return model, refit(design, model)
    most = score.basis.shape[1] + _room(design, search.test.model)
    search.add_steps(most)
    search.add_curves_and_products(most)
    p_value, missed = search.test.verdict
    if p_value < (_WARNING_LEVEL_IF_ENLARGED if search.specification.blocks else _WARNING_LEVEL):
        log.warn(
            "score",
            f"The data reject the score for {design.assignment_name} ({spelled(p_value)}), and it "
            f"can take no more terms: it misses {described(missed)}, which can bias the estimates.",
            'Compare with method="matching", or give the score its terms with Logit("...").',
        )
    if search.specification.blocks:
        rejected = "The data reject a logit that is linear in the covariates"
        log.note("score", f"{rejected} ({spelled(linear_p_value)}).")
    return Enlarged(specification=search.specification), search.test.score


@dataclass
class _Search:
    """The specification so far, and the test of the logit on it. Each step of the search is a
    method, which leaves that logit with at `most` so many columns."""

    test: SpecificationTest
    specification: Specification

    def add_steps(self, most: int) -> None:
        """The outcome's steps, beyond its curves and the products that predict it."""
        design, candidates, score = self.test.design, self.test.candidates, self.test.score
        products = [block for block in self.test.predictive if block.is_product]
        smooth = np.vstack([score.basis[:].T, candidates.values([*self.test.curves, *products])]).T
        steps = jumps(design, candidates, smooth, products, most - score.basis.shape[1])
        # Two steps with a few rows between them can separate those. Then each is tried by itself.
        singly = ([step] for step in sorted(steps, key=lambda step: not step.is_product))
        for new in (steps, *singly):
            if not set(new) <= set(self.specification.blocks):
                self._add(new)

    def add_curves_and_products(self, most: int) -> None:
        for _ in range(_ROUNDS):
            if not (new := self._select(most, lenient=True)):
                return
            # A term that is barely needed must not cost any rows, but one that is needed may.
            if not self._add(new):
                new = self._select(most, lenient=False)
                if not (new and self._add(new, may_separate=True)):
                    return

    def _select(self, most: int, *, lenient: bool) -> list[Block]:
        """What the score lacks and, if `lenient`, what it may lack or what predicts the outcome.

        Besides the test's blocks, the candidates are each rank's fourth and fifth powers, and the
        squares and products of the values themselves, which must meet the strict level.
        """
        test = self.test
        tested = list(test.blocks)
        for curve in test.curves:
            square = replace(curve, powers=(2,), raw=curve.names != (INDEX,))
            tested += [replace(curve, powers=(4, 5)), square]
        tested += [replace(product, raw=True) for product in test.products]
        levels = dict.fromkeys(tested, LEVEL / (len(test.curves) + test.pairs))
        if lenient:
            levels |= dict.fromkeys(test.curves, _LENIENT)
            levels |= dict.fromkeys(test.products, _LENIENT / max(3, test.pairs))
            levels |= dict.fromkeys(test.predictive, 1.0)
        tests = LMTests.of(test.model, test.candidates, tested)
        room = most - test.model.basis.shape[1]
        return tests.select({(block,): level for block, level in levels.items()}, room)

    def _add(self, new: Sequence[Block], *, may_separate: bool = False) -> bool:
        """Add the blocks, unless the logit then fails to converge or separates more rows."""
        test, larger = self.test, self.specification.plus(new)
        score = _logit(test.design, test.candidates, larger)
        if score is None or (score.certain.sum() > test.score.certain.sum() and not may_separate):
            return False
        self.test = SpecificationTest(test.design, score, test.candidates)
        self.specification = larger
        return True


def _room(design: Design, model: Fitted) -> int:
    """How many terms the smaller arm can bear. Its rows are counted as Kish would, and divided by
    the clusters' design effect on the residuals' sum."""
    if min(design.assignment.sum(), (1 - design.assignment).sum()) < ROWS_PER_TERM:
        return 0  # any term might separate so few rows
    rows = min(design.units.effective(design.weights * (design.assignment == a)) for a in (0, 1))
    if design.clusters is not None:
        sums = np.bincount(design.clusters, model.residual)
        rows /= max(1.0, sums @ sums / (model.residual @ model.residual))
    return int(np.clip(rows / ROWS_PER_TERM, len(CUBIC), _MOST_TERMS))


def _logit(design: Design, candidates: Candidates, terms: Specification) -> IndexScore | None:
    numbers = 3 * design.size * (len(design.covariates.names) + terms.width)
    require_memory(numbers, "The enlarged score", 'Use propensity="logit", or fewer rows.')
    score = on_columns(design, terms.matrix(candidates), "logit", terms.description)
    return score and replace(score, hc_factor=_hc_factor(design, score))


def _hc_factor(design: Design, score: IndexScore) -> Floats:
    """√(1 - h₀) / (1 - h), for a row's leverage h₀ in the covariates and h in all the terms.

    Each term that a logit fits takes some of every row's influence away. The added terms are
    allowed for as the jackknife would (HC3), and the covariates as HC2 would. The factor belongs to
    the search: a logit that stays linear has none, and so keeps the errors of `Logit()`. What a
    whole cluster loses beyond its rows' leverage is left to `variance/`.
    """
    curvature = design.weights * score.slope
    of_effects = score.within.self_fit(curvature, None) if score.within else 0.0
    covariates = score.basis[:][:, : len(design.covariates.names) + (not score.within)]
    linear = np.minimum(leverage(covariates, curvature) + of_effects, MOST_LEVERAGE)
    enlarged = np.minimum(leverage(score.basis, curvature) + of_effects, MOST_LEVERAGE)
    return np.asarray(np.sqrt(1 - linear) / (1 - enlarged))


def refit(design: Design, model: Enlarged) -> IndexScore:
    """The logit on the chosen terms in other rows, without any block whose variable they lack."""
    if not (chosen := model.specification.blocks):
        return binary_choice(design, Logit())
    candidates = Candidates(design.covariates, design.weights)
    if any(INDEX in block.names for block in chosen):
        candidates = with_index(design, design.covariates, binary_choice(design, Logit()))
    present = tuple(block for block in chosen if set(block.names) <= candidates.columns.keys())
    if (score := _logit(design, candidates, replace(model.specification, blocks=present))) is None:
        raise unconverged(design, "logit")
    return score
