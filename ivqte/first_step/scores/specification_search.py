"""Test a score against curvature and interactions, and enlarge the default one that fails."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.design.data import Design
from ivqte.first_step.models import Logit
from ivqte.first_step.scores.score import (
    IndexScore,
    binary_choice,
    on_columns,
    unconverged,
)
from ivqte.first_step.terms import omitted
from ivqte.first_step.terms.expansion import (
    INDEX,
    ROWS_PER_TERM,
    Addition,
    Expansion,
    described,
    outcome_ranks,
)
from ivqte.first_step.terms.jumps import jumps, raggedness
from ivqte.first_step.terms.omitted import Evidence, Fitted
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, blocks, distinct_rows
from ivqte.numerics.bordered import Bordered, Inverse
from ivqte.numerics.linalg import MOST_LEVERAGE, gram, leverage

LEVEL = 0.08  # Bonferroni's bound for the whole test, whose true size is about half of it
_CURVES, _PRODUCTS, _SHAPE, _TAILS = 0.25, 0.15, 0.45, 0.15  # the parts' shares of the level
_LEVELS = 0.1  # and a further share, where a variable has few values
_PREDICTS = 0.2  # the chance that some addition is taken to predict an outcome that is linear
_MOST_SHAPING = 15
_CUBIC = (1, 2, 3)
_MOST_PRODUCTS = 21  # that are tested exactly; every one is screened
_MOST_TERMS = 60
_ROUNDS = 4
# Once the logit is rejected, a term that is wrongly left out costs more than one wrongly put in.
_LENIENT = 0.3
_STILL_REJECTED = 0.001


@dataclass(frozen=True)
class Enlarged(Logit):
    """The default score, once the data have had their say. Refits keep its `additions`."""

    additions: tuple[Addition, ...] = ()


class Check:
    """The test of one fitted score, by Bonferroni's bound over its parts.

    The parts are each variable's curve and levels, each product, and all products. A misfit biases
    the estimate only where the outcome bends too, and such a bias can matter while those parts
    still lack power. So one more part tests the single shape that the outcome has in these terms,
    and the last asks whether the row with the largest weight is too unlikely to have occurred.
    """

    def __init__(
        self, design: Design, score: IndexScore, expansion: Expansion, linear: bool = False
    ) -> None:
        self.design, self.expansion = design, expansion
        self.model = fitted(design, score, linear)
        self.curves = [Addition((name,), _CUBIC) for name in expansion.curved]
        self.products, self.pairs = expansion.likeliest_products(
            self.model.residual, self.model.variance, _MOST_PRODUCTS
        )
        self.surprise = 1.0 if linear else _surprise(design, score.values)
        self.ragged = {
            expansion.curved.index(name): raggedness(self.model, expansion.columns[name])
            for name in expansion.coded
        }
        self.additions = [*self.curves, *self.products]
        self.places = omitted.places([len(each.powers) for each in self.additions])

    def _evidence(
        self, additions: Sequence[Addition], robust: bool, *others: Floats
    ) -> list[Evidence]:
        return omitted.evidence(
            self.model, partial(self.expansion.values, additions), robust, *others
        )

    @cached_property
    def _modelled(self) -> list[Evidence]:
        """For the score, and for the outcome."""
        return self._evidence(self.additions, False, _outcome_residual(self.design, self.model))

    @cached_property
    def _shaping(self) -> list[int]:
        """The additions that predict the outcome."""
        level = [_PREDICTS / len(self.places)] * len(self.places)
        return omitted.select(self._modelled[1:], self.places, level, _MOST_SHAPING)

    def _parts(self, found: Sequence[Evidence]) -> list[tuple[float, list[int]]]:
        """Each part's p-value over its share of the level, and the additions that it tests."""
        curves = list(range(len(self.curves)))
        products = list(range(len(curves), len(self.additions)))
        together = 1 < self.pairs == len(products)
        groups = [([j], _CURVES / len(curves)) for j in curves]
        groups += [([j], _PRODUCTS / self.pairs / (1 + together)) for j in products]
        groups += [(products, _PRODUCTS / 2)] * together
        parts = [(omitted.p_value(found, self._terms(g)) / share, g) for g, share in groups]
        if self._shaping:
            shape = self._modelled[1].slopes(self._terms(self._shaping))
            chance = omitted.p_value([each.along(shape) for each in found], [0])
            parts.append((chance / _SHAPE, self._shaping))
        parts += [(p * len(self.ragged) / _LEVELS, [j]) for j, p in self.ragged.items()]
        if curves and self.surprise < 1:
            likeliest = min(curves, key=lambda j: found[0].p_value(self.places[j]))
            parts.append((self.surprise / _TAILS, [likeliest]))
        return parts

    def _terms(self, group: Sequence[int]) -> list[int]:
        return [place for j in group for place in self.places[j]]

    @cached_property
    def verdict(self) -> tuple[float, list[Addition]]:
        """The p-value, and the additions that are most missed."""
        if not self.additions:
            return 1.0, []
        found = self._modelled[:1]
        if min(self._parts(found))[0] >= LEVEL:  # the robust variance could only raise it
            return LEVEL, []
        parts = sorted(self._parts(found + self._evidence(self.additions, True)))
        alone = [group[0] for chance, group in parts if chance < LEVEL and len(group) == 1]
        return parts[0][0], [self.additions[j] for j in dict.fromkeys(alone or parts[0][1])]

    def jumps(self, room: int) -> list[Addition]:
        """The outcome's steps, beyond its curves and the products that predict it."""
        products = [self.additions[j] for j in self._shaping if self.additions[j].is_product]
        smooth = np.vstack(
            [self.model.basis[:].T, self.expansion.values([*self.curves, *products])]
        )
        return jumps(self.design, self.expansion, smooth.T, products, room)

    def worth_adding(self, room: int, lenient: bool) -> list[Addition]:
        """What the score lacks and, if `lenient`, what it may lack or what predicts the outcome."""
        strict = LEVEL / (len(self.curves) + self.pairs)
        levels = dict.fromkeys(self.additions, strict)
        for each in self.curves:
            levels[replace(each, powers=(4, 5))] = strict
            levels[replace(each, powers=(2,), raw=each.names != (INDEX,))] = strict
        levels |= {replace(each, raw=True): strict for each in self.products}
        if lenient:
            levels |= dict.fromkeys(self.curves, _LENIENT)
            levels |= dict.fromkeys(self.products, _LENIENT / max(3, self.pairs))
            levels |= {self.additions[j]: 1.0 for j in self._shaping}
        additions = list(levels)
        found = [*self._evidence(additions, False), *self._evidence(additions, True)]
        places = omitted.places([len(each.powers) for each in additions])
        return [additions[j] for j in omitted.select(found, places, list(levels.values()), room)]


def _surprise(design: Design, score: Floats) -> float:
    """How many rows should have an assignment as unlikely as the least likely one that occurred."""
    used = design.weights > 0
    rarer = np.minimum(score, 1 - score) * used
    least = np.abs(1 - design.assignment - score).min(where=used, initial=1.0)
    return float(rarer @ (rarer <= least * (1 + 1e-6)))


def _outcome_residual(design: Design, model: Fitted) -> Floats:
    """What the model's terms leave of the outcome within each arm, on the scale of the model's own
    residuals."""
    ranks = outcome_ranks(design)
    for arm in (0, 1):
        rows = design.assignment == arm
        ranks -= _fit_to(ranks, model, model.curvature * rows) * rows
    ranks *= model.curvature
    ranks *= np.sqrt(model.variance.sum() / max(ranks @ ranks, 1e-300))
    return ranks


def _fit_to(values: Floats, model: Fitted, weights: Floats) -> Floats:
    if model.effects:
        columns = Bordered(model.basis, model.effects)
        return np.asarray(columns @ (Inverse(columns, weights) @ ((weights * values) @ columns)))
    sums = sum((weights[r] * values[r]) @ model.basis[r] for r in blocks(*model.basis.shape))
    inverse = np.linalg.pinv(gram(model.basis, weights), 1e-10, hermitian=True)
    return np.asarray(model.basis @ (inverse @ sums))


def fitted(design: Design, score: IndexScore, linear: bool = False) -> Fitted:
    spread = np.clip(score.values * (1 - score.values), 0.01 if linear else 1e-12, None)
    gain = design.weights if linear else design.weights * (score.slope / spread)
    variance = gain**2 * spread
    return Fitted.of(
        design, score.basis, score.residual, variance, gain * score.slope, score.effects
    )


def expanded(design: Design, terms: Matrix, score: IndexScore) -> Expansion:
    index = score.values
    if score.equation is not None:
        index = (
            np.clip(score.log_odds(), -40, 40)
            if score.within
            else score.basis @ score.equation.point
        )
    return Expansion(terms, design.weights, index)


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


def spelled(chance: float) -> str:
    return "p < 0.001" if chance < 0.001 else f"p = {chance:.3f}"


def checked_logit(design: Design, log: Log) -> tuple[Enlarged, IndexScore]:
    """The logit on the covariates, with the terms that the data show it to lack."""
    score = binary_choice(design, Logit())
    expansion = expanded(design, design.covariates, score)
    check = Check(design, score, expansion)
    if (first := check.verdict[0]) >= LEVEL:
        return Enlarged(), score
    if (merged := without_copies(design, design.covariates)) is not design:
        model = checked_logit(merged, log)[0]
        return model, refit(design, model)
    additions: list[Addition] = []
    most = score.basis.shape[1] + room(design, check.model)
    steps = check.jumps(most - score.basis.shape[1])
    # Two steps with a few rows between them can separate those. Then each is tried by itself.
    for new in (steps, *([step] for step in sorted(steps, key=lambda step: not step.is_product))):
        if not set(new) <= set(additions):
            trial = _with(design, expansion, [*additions, *new])
            if trial is not None and trial.certain.sum() <= score.certain.sum():
                additions, score = [*additions, *new], trial
    check = Check(design, score, expansion) if additions else check
    for _ in range(_ROUNDS):
        for lenient in (True, False):  # a term that is barely needed must not cost any rows
            new = check.worth_adding(most - score.basis.shape[1], lenient)
            trial = _with(design, expansion, [*additions, *new]) if new else score
            if trial is not None and trial.certain.sum() <= score.certain.sum():
                break
        if trial is None or trial is score:
            break
        additions, score = [*additions, *new], trial
        check = Check(design, score, expansion)
    chance, missed = check.verdict
    if chance < (_STILL_REJECTED if additions else LEVEL / 5):
        log.warn(
            "score",
            f"The data reject the score for {design.assignment_name} ({spelled(chance)}), and it "
            f"can take no more terms: it misses {described(missed)}, which can bias the estimates.",
            'Compare with method="matching", or give the score its terms with Logit("...").',
        )
    if additions:
        log.note(
            "score", f"The data reject a logit that is linear in the covariates ({spelled(first)})."
        )
    return Enlarged(None, tuple(additions)), score


def room(design: Design, model: Fitted) -> int:
    """How many terms the smaller arm can bear, with weights and clusters counted."""
    rows = min(design.units.effective(design.weights * (design.assignment == a)) for a in (0, 1))
    if min(design.assignment.sum(), (1 - design.assignment).sum()) < ROWS_PER_TERM:
        return 0  # any term might separate so few rows
    if design.clusters is not None:
        sums = np.bincount(design.clusters, model.residual)
        rows /= max(1.0, sums @ sums / (model.residual @ model.residual))
    return int(np.clip(rows / ROWS_PER_TERM, len(_CUBIC), _MOST_TERMS))


def _terms(design: Design, expansion: Expansion, additions: Sequence[Addition]) -> Matrix:
    names = (*design.covariates.names, *(name for each in additions for name in _labels(each)))
    require_memory(
        3 * design.size * len(names), "The enlarged score", 'Use propensity="logit", or fewer rows.'
    )
    values: Floats = np.vstack([design.covariates.values.T, expansion.values(additions)]).T
    return Matrix(values, names, tuple(range(len(names))), design.effects)


def _labels(addition: Addition) -> list[str]:
    if addition.cuts:
        return [f"step({addition.step})"]
    base = ":".join(f"{'scaled' if addition.raw else 'rank'}({name})" for name in addition.names)
    return [base if power == 1 else f"{base}^{power}" for power in addition.powers]


def _with(design: Design, expansion: Expansion, additions: Sequence[Addition]) -> IndexScore | None:
    terms = _terms(design, expansion, additions)
    score = on_columns(design, terms, "logit", f"the covariates, with {described(additions)}")
    return score and replace(score, hc_factor=_hc_factor(design, score))


def _hc_factor(design: Design, score: IndexScore) -> Floats:
    """Each term that a logit fits takes some of every row's influence away. The added terms are
    allowed for as the jackknife would (HC3), and the covariates as HC2 would."""
    curvature = design.weights * score.slope
    levels = score.within.own_part(curvature, None) if score.within else 0.0
    plain, enlarged = (
        np.minimum(leverage(basis, curvature) + levels, MOST_LEVERAGE)
        for basis in (
            score.basis[:][:, : len(design.covariates.names) + (not score.within)],
            score.basis,
        )
    )
    return np.asarray(np.sqrt(1 - plain) / (1 - enlarged))


def refit(design: Design, model: Enlarged) -> IndexScore:
    if not model.additions:
        return binary_choice(design, Logit())
    expansion = Expansion(design.covariates, design.weights)
    if any(INDEX in each.names for each in model.additions):
        expansion = expanded(design, design.covariates, binary_choice(design, Logit()))
    additions = [each for each in model.additions if expansion.has(each)]
    if (score := _with(design, expansion, additions)) is None:
        raise unconverged(design, "logit")
    return score
