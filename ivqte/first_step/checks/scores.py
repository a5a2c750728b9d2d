"""The score as estimators use it: fitted and trimmed, with its checks put off until the end."""

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.first_step.checks import overlap, small_groups, strength
from ivqte.first_step.models import Logit, Model, Probit, Series
from ivqte.first_step.scores import score as scores
from ivqte.first_step.scores import specification_search
from ivqte.first_step.scores.propensity import Trimmed, trimmed
from ivqte.first_step.terms.expansion import described


def scored(
    design: Design,
    model: Model,
    trim: float | str | None,
    log: Log,
    target: str = "all",
    regression: bool = False,
    seed: int = 0,
    refit: bool = True,
) -> Trimmed:
    first = trimmed(design, model, trim, log, target, regression, seed, refit)
    design, score = first.design, first.score
    if isinstance(model, Logit | Probit | Series) and isinstance(score, scores.IndexScore):
        log.later(warn_if_rejected, design, model, score if refit else None, log)
    if isinstance(score, scores.IndexScore) and score.equation:
        terms = design.terms(getattr(model, "terms", None))
        log.later(small_groups.check_score, design, terms, score.values, log)
    log.later(overlap.check, design, score.values, target, log)
    if isinstance(model, Series) and isinstance(score, scores.IndexScore):
        log.later(overlap.check_divisors, design, score, target, regression, log)
    if design.instruments is not None:
        strength.require_first_stage(design, first.contrast, log)
    return first


def warn_if_rejected(
    design: Design, model: Logit | Probit | Series, score: scores.IndexScore | None, log: Log
) -> None:
    terms, score = design.terms(model.terms), score or scores.on_terms(design, model)
    expansion = specification_search.expanded(design, terms, score)
    chance, missed = specification_search.Check(
        design, score, expansion, isinstance(model, Series)
    ).verdict
    if chance >= specification_search.LEVEL:
        return
    if (merged := specification_search.without_copies(design, terms)) is not design:
        warn_if_rejected(merged, model, scores.on_terms(merged, model), log)
    else:
        log.warn(
            "score",
            f"The data reject the model of the score for {design.assignment_name} "
            f"({specification_search.spelled(chance)}): it misses {described(missed)}, which can bias the "
            "estimates.",
            'Use propensity="auto", which adds what is missing, or give it such terms.',
        )
