"""The default score: a logit on the covariates, with the terms that the data show it to lack.

1. Fit the logit that is linear in the covariates.
2. Test it (`specification_test.py`), and keep it if it passes at 8%.
3. Otherwise allow one more term for every 15 effective rows of the smaller instrument arm, after any
   design effect of the clusters: at least 3, and at most 60. An arm of under 15 rows allows none.
4. Add steps where the outcome jumps (`terms/jumps.py`), unless they would separate the arms.
5. Add curves and products by forward selection on LM tests (`terms/selection.py`), and refit. The
   levels are lenient, and blocks that predict the outcome enter whatever their p-value. If that
   logit would separate more rows or not converge, select again at strict levels.
6. Repeat step 5 until nothing is added, four times at most.
7. Recalibrate the score if the data reject its probabilities (`recalibration.py`).
8. If the added terms would cost rows or collapse an arm, search again among those that do not. Keep
   that score, unless the data clearly reject it and the assignment does not look clustered.
9. Test the final score, and warn if it is still clearly rejected.

The result is a `Specification`. Refits after trimming and bootstrap draws keep it, and the standard
errors take it as given but allow for the added terms' leverage.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.design.data import Design
from ivqte.first_step.models import Logit
from ivqte.first_step.scores import recalibration
from ivqte.first_step.scores.clustered import clustered_by
from ivqte.first_step.scores.score import (
    DEFAULT_TRIM,
    IndexScore,
    binary_choice,
    on_columns,
    unconverged,
)
from ivqte.first_step.scores.specification_test import (
    LEVEL,
    SpecificationTest,
    spelled,
    with_index,
    without_copies,
)
from ivqte.first_step.terms.added import as_specification
from ivqte.first_step.terms.candidates import (
    CUBIC,
    INDEX,
    ROWS_PER_TERM,
    Block,
    Candidates,
    Group,
    changed,
    flat,
)
from ivqte.first_step.terms.jumps import jumps
from ivqte.first_step.terms.selection import Fitted, LMTests
from ivqte.first_step.terms.specification import Specification, described
from ivqte.numerics.arrays import Floats, effective_rows
from ivqte.numerics.linalg import MOST_LEVERAGE, leverage

# Once the logit is rejected, a term that is wrongly left out costs more than one wrongly put in.
_LENIENT = 0.3  # the level of each curve, and of all products together; one gets a third at most
# A warning needs more evidence than a search does, and most after terms were added.
_WARNING_LEVEL, WARNING_LEVEL_IF_ENLARGED = LEVEL / 5, 0.001
# These bound the time that the search takes.
_MOST_TERMS = 60
_ROUNDS = 4


@dataclass(frozen=True)
class Enlarged(Logit):
    """The default score, once its terms are chosen."""

    specification: Specification = field(kw_only=True)


def checked_logit(design: Design, log: Log, level: float = LEVEL) -> tuple[Enlarged, IndexScore]:
    """The whole algorithm: the terms that it chooses, and the logit on them."""
    score = binary_choice(design, Logit())
    candidates = with_index(design, design.covariates, score)
    linear = Specification.linear(candidates)
    test = SpecificationTest(design, score, candidates)
    if (linear_p_value := test.verdict[0]) >= level:
        return Enlarged(specification=linear), score
    if (merged := without_copies(design, design.covariates)) is not design:
        model = checked_logit(merged, log, level)[0]
        return model, refit(design, model)
    search, shared = _Search(test, linear).finished(), None
    if _costs_rows(design, search.test.score, score):
        sparing = _Search(test, linear, spares=score).finished()
        shared = clustered_by(test)
        if shared or not (sparing.is_rejected or sparing.is_miscalibrated):
            search = sparing
    _report(search, shared, linear_p_value, log)
    return Enlarged(specification=search.specification), search.test.score


def _report(search: "_Search", shared: str | None, linear_p_value: float, log: Log) -> None:
    name, (p_value, missed) = search.test.design.assignment_name, search.test.verdict
    if shared := shared or (clustered_by(search.test) if search.is_rejected else None):
        log.warn(
            "score",
            f"The assignment looks clustered: rows with the same {shared} share their {name} far more "
            "often than chance allows. If groups were assigned, the standard errors are too small.",
            f"Name those groups in cluster=. If {shared} only numbers some sites, write C({shared}).",
        )
    elif search.is_rejected:
        log.warn(
            "score",
            f"The data reject the score for {name} ({spelled(p_value)}), and it "
            f"can take no more terms: it misses {described(missed)}, which can bias the estimates.",
            'Compare with method="matching", or give the score its terms with Logit("...").',
        )
    if search.specification.is_enlarged:
        rejected = "The data reject a logit that is linear in the covariates"
        log.note("score", f"{rejected} ({spelled(linear_p_value)}).")


def _costs_rows(design: Design, score: IndexScore, linear: IndexScore) -> bool:
    """Whether the default trimming would take more rows than under the `linear` logit, or an arm's
    weights would come to rest on fewer rows than one term needs."""
    lost, fewest = [], []
    for each in (score, linear):
        kept = ~each.certain & (np.minimum(each.values, 1 - each.values) >= DEFAULT_TRIM)
        weights = np.where(kept, design.weights / np.abs(1 - design.assignment - each.values), 0.0)
        lost.append(design.weights @ ~kept)
        fewest.append(min(effective_rows(weights[arm]) for arm in design.arms))
    return bool(lost[0] > lost[1] or fewest[0] < min(ROWS_PER_TERM, fewest[1] / 2))


@dataclass
class _Search:
    """The specification so far, and the test of the logit on it. Each step of the search is a
    method, which leaves that logit with at `most` so many columns."""

    test: SpecificationTest
    specification: Specification
    spares: IndexScore | None = None  # no term may cost rows that this score keeps
    is_miscalibrated: bool = False  # and left so, because recalibrating would cost rows

    @property
    def is_rejected(self) -> bool:
        level = WARNING_LEVEL_IF_ENLARGED if self.specification.is_enlarged else _WARNING_LEVEL
        return self.test.verdict[0] < level

    def finished(self) -> "_Search":
        most = self.test.score.basis.shape[1] + (room := _room(self.test.design, self.test.model))
        self.add_steps(most)
        self.add_curves_and_products(most)
        if room:
            self.recalibrate()
        return self

    def recalibrate(self) -> None:
        test = self.test
        design, certain = test.design, test.score.certain
        if certain.any():
            # Those rows will be trimmed, so the others decide, and the refit applies it.
            rest = None if certain.all() else design.take(np.flatnonzero(~certain))
            if rest and _if_miscalibrated(_tested(rest, self.specification)):
                self.specification = self.specification.recalibrated()
        elif score := _if_miscalibrated(test):
            if self.spares and _costs_rows(design, score, self.spares):
                self.is_miscalibrated = True
                return
            self.specification = self.specification.recalibrated()
            self.test = SpecificationTest(design, score, test.candidates)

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
        tested = list(test.groups)
        for curve in test.curves:
            square = replace(curve, powers=(2,), raw=curve.names != (INDEX,))
            tested += [(replace(curve, powers=(4, 5)),), (square,)]
        tested += [changed(product, raw=True) for product in test.products]
        levels: dict[Group, float] = dict.fromkeys(tested, LEVEL / (len(test.curves) + test.pairs))
        if lenient:
            levels |= {(curve,): _LENIENT for curve in test.curves}
            levels |= dict.fromkeys(test.products, _LENIENT / max(3, test.pairs))
            levels |= {group: 1.0 for group in test.groups if group[0] in test.predictive}
        tests = LMTests.of(test.model, test.candidates, flat(tested))
        room = most - test.model.basis.shape[1]
        return tests.select(levels, room)

    def _add(self, new: Sequence[Block], *, may_separate: bool = False) -> bool:
        """Unless the logit then fails to converge, separates more rows, or costs some that it `spares`."""
        test, larger = self.test, self.specification.plus(new)
        score = _logit(test.design, test.candidates, larger)
        if score is None or (score.certain.sum() > test.score.certain.sum() and not may_separate):
            return False
        if self.spares and _costs_rows(test.design, score, self.spares):
            return False
        self.test = SpecificationTest(test.design, score, test.candidates)
        self.specification = larger
        return True


def _if_miscalibrated(test: SpecificationTest | None) -> IndexScore | None:
    """The recalibrated score, if the data reject the tested logit in its favour."""
    if test is None:
        return None
    design, logit = test.design, _with_leverage(test.design, test.score)
    if (score := recalibration.recalibrated(design, logit)) is None:
        return None
    rows = design.units.effective(design.weights) / _design_effect(design, test.model)
    return (
        score if recalibration.p_value(design, logit, score, rows) < recalibration.LEVEL else None
    )


def _room(design: Design, model: Fitted) -> int:
    """How many terms the smaller arm can bear. Its rows are counted as Kish would, and divided by
    the clusters' design effect on the residuals' sum."""
    if min(design.assignment.sum(), (1 - design.assignment).sum()) < ROWS_PER_TERM:
        return 0  # any term might separate so few rows
    rows = min(design.units.effective(design.weights * (design.assignment == a)) for a in (0, 1))
    rows /= _design_effect(design, model)
    return int(np.clip(rows / ROWS_PER_TERM, len(CUBIC), _MOST_TERMS))


def _design_effect(design: Design, model: Fitted) -> float:
    if design.clusters is None:
        return 1.0
    sums = np.bincount(design.clusters, model.residual)
    return max(1.0, float(sums @ sums / (model.residual @ model.residual)))


def _logit(design: Design, candidates: Candidates, terms: Specification) -> IndexScore | None:
    numbers = 3 * design.size * (len(design.covariates.names) + terms.width)
    require_memory(numbers, "The enlarged score", 'Use propensity="logit", or fewer rows.')
    score = on_columns(design, terms.matrix(candidates), "logit", terms.description)
    score = score and _with_leverage(design, score)
    if score and terms.is_recalibrated:
        return recalibration.recalibrated(design, score) or score
    return score


def _with_leverage(design: Design, score: IndexScore) -> IndexScore:
    if score.hc_factor is not None:
        return score
    return replace(score, hc_factor=_hc_factor(design, score))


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


def _in_other_rows(design: Design, terms: Specification) -> tuple[Candidates, Specification]:
    candidates = Candidates(design.covariates, design.weights)
    if any(INDEX in block.names for block in terms.blocks):
        candidates = with_index(design, design.covariates, binary_choice(design, Logit()))
    names = candidates.columns.keys()  # these rows may lack a variable, such as a level's dummy
    return candidates, replace(
        terms, blocks=tuple(b for b in terms.blocks if set(b.names) <= names)
    )


def _tested(design: Design, terms: Specification) -> SpecificationTest | None:
    candidates, terms = _in_other_rows(design, terms)
    score = _logit(design, candidates, terms)
    return SpecificationTest(design, score, candidates) if score else None


def refit(design: Design, model: Enlarged) -> IndexScore:
    """The logit on the chosen terms, in other rows."""
    if not model.specification.is_enlarged:
        return binary_choice(design, Logit())
    if (score := _logit(design, *_in_other_rows(design, model.specification))) is None:
        raise unconverged(design, "logit")
    return score


def as_chosen(design: Design, model: Logit) -> Enlarged:
    """A logit whose added terms the user has fixed, as if the search had chosen them."""
    candidates = with_index(design, design.covariates, binary_choice(design, Logit()))
    return Enlarged(specification=as_specification(model, candidates))
