"""The score as estimators use it: fitted and trimmed, with its checks put off until the end."""

from typing import Any

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.first_step.checks import overlap, small_groups, strength
from ivqte.first_step.models import Balancing, Logit, Model, Probit, Series
from ivqte.first_step.scores import several_arms, specification_test
from ivqte.first_step.scores.propensity import Trimmed, fit, trimmed
from ivqte.first_step.scores.score import IndexScore
from ivqte.first_step.scores.specification_search import WARNING_LEVEL_IF_ENLARGED, Enlarged
from ivqte.first_step.terms.specification import described


def fit_score(
    design: Design,
    model: Model,
    trim: float | str | None,
    log: Log,
    target: str = "all",
    *,
    regression: bool = False,
    seed: int = 0,
    refit: bool = True,
    may_adjust: bool = False,
) -> Trimmed:
    first = trimmed(design, model, trim, log, target, seed, regression=regression, refit=refit)
    design, score = first.design, first.score
    if isinstance(model, Logit | Probit | Series) and isinstance(score, IndexScore):
        log.later(warn_if_rejected, design, first.model, score if refit else None, log)
    if design.has_several_arms:
        is_named = isinstance(model, Logit) and not (
            model.is_enlarged or isinstance(model, Enlarged)
        )
        if is_named:
            log.later(_warn_if_a_pair_rejects, design, model, log)
        log.later(
            overlap.check, design, score.least_chance, target, trim, log, may_adjust=may_adjust
        )
        return first
    if isinstance(model, Balancing):  # it is the same logit, fitted another way
        log.later(warn_if_rejected, design, Logit(model.terms), None, log)
    if isinstance(score, IndexScore) and score.equation:
        terms = design.terms(getattr(model, "terms", None))
        log.later(small_groups.check_score, design, terms, score.values, log)
    log.later(overlap.check, design, score.values, target, trim, log, may_adjust=may_adjust)
    if isinstance(model, Series) and isinstance(score, IndexScore):
        log.later(overlap.check_divisors, design, score, target, log, kappa=regression)
    if design.instruments is not None:
        strength.require_first_stage(design, first.contrast, log)
    return first


def _warn_if_a_pair_rejects(design: Design, model: Any, log: Log) -> None:
    for each in (pairs := several_arms.pairs(design)):
        warn_if_rejected(each, model, None, said := Log(), len(pairs))
        if said.findings:  # one pair speaks for all
            log.add(*said.findings)
            return


def warn_if_rejected(design: Design, model: Any, score: Any, log: Log, tests: int = 1) -> None:
    """Give a score that the user named the default one's test. Without a `score` it is refitted. So
    many `tests` share the level."""
    terms, score = design.terms(model.terms), score or fit(design, model, Log())
    is_enlarged = isinstance(model, Enlarged) and model.specification.is_enlarged
    candidates, linear = (
        specification_test.with_index(design, terms, score),
        isinstance(model, Series),
    )
    p_value, missed = specification_test.SpecificationTest(
        design, score, candidates, linear=linear
    ).verdict
    if p_value * tests >= (WARNING_LEVEL_IF_ENLARGED if is_enlarged else specification_test.LEVEL):
        return
    if (merged := specification_test.without_copies(design, terms)) is not design:
        warn_if_rejected(merged, model, None, log, tests)
    else:
        log.warn(
            "score",
            f"The data reject the model of the score for {design.assignment_name} "
            f"({specification_test.spelled(p_value)}): it misses {described(missed)}, which can bias the estimates.",
            'Use propensity="auto", which adds what is missing, or give it such terms.',
        )
