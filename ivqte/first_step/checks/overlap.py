"""Warnings for scores that come too near zero or one."""

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import ARM_OF, Design
from ivqte.errors import counted
from ivqte.first_step.scores.crump import CRUMP
from ivqte.first_step.scores.score import IndexScore, plain_logit
from ivqte.numerics.arrays import Floats

_THIN = 0.02  # overlap is poor when more than this share has less than this probability of an arm


def check(
    design: Design,
    score: Floats,
    target: str,
    trim: float | str | None,
    log: Log,
    *,
    may_adjust: bool,
) -> None:
    """`may_adjust` says that the call has no adjust=, and would accept one."""
    if outside := int(((score < 0) | (score > 1)).sum()):
        text = f"The fitted score lies outside [0, 1] in {counted(outside)}, which were kept."
        log.warn("overlap", text, "Set trim=, or use Logit().")
    remedy = "consider " + 'adjust=".", or ' * may_adjust + "a larger number for trim="
    remedy += "" if trim == CRUMP or design.has_several_arms else ', or trim="crump"'
    _report(design, score, design.mass(target), target, remedy, log)


def check_by_logit(
    design: Design, covariates: Floats, population: Floats, target: str, log: Log
) -> None:
    """For an estimator with no score of its own, judge the target rows by a plain logit."""
    score = plain_logit(design)(covariates)
    _report(design, score, population, target, "keep to the rows where both values occur", log)


def _report(
    design: Design, score: Floats, population: Floats, target: str, remedy: str, log: Log
) -> None:
    # An effect on one arm needs comparisons from the other arm alone.
    rare = (1 - score < _THIN) & (target != "untreated")
    rare |= (score < _THIN) & (target != "treated")
    if (thin := population[rare].sum() / population.sum()) > _THIN:
        log.warn(
            "overlap",
            f"Overlap is poor: {thin:.0%} of the population has less than a {_THIN:.0%} chance of "
            f"one value of {design.assignment_name}, so a few rows carry much weight.",
            f"See diagnostics(), and {remedy}.",
        )


def check_divisors(
    design: Design, score: IndexScore, target: str, log: Log, *, kappa: bool
) -> None:
    """A least-squares score, unlike a logit, keeps its full error as it nears zero or one. Its
    inverse is then far from linear in that error, and the delta method overshoots."""
    divisor = np.abs(
        1 - design.assignment - score.values
    )  # the probability of the row's assignment
    divides = divisor < 0.5
    if kappa:
        divides &= design.treatment != design.assignment
    divides &= design.assignment != ARM_OF.get(target)
    if count := int((divisor[divides] < score.errors(divides)).sum()):
        log.warn(
            "overlap",
            f"In {counted(count)} the weight divides by a least-squares score that is within one "
            "standard error of zero, so the standard errors may be far too large.",
            "Give the same terms to Logit(), or raise trim=.",
        )
