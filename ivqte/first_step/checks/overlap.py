"""Warnings for scores that come too near zero or one."""

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import ARM_OF, Design
from ivqte.errors import counted
from ivqte.first_step.scores.score import IndexScore, plain_logit
from ivqte.numerics.arrays import Floats

_THIN = 0.02  # overlap is poor when more than this share has less than this chance of an arm


def check(design: Design, score: Floats, target: str, log: Log) -> None:
    if outside := int(((score < 0) | (score > 1)).sum()):
        log.warn(
            "overlap",
            f"The fitted score lies outside [0, 1] in {counted(outside)}, which were kept.",
            "Set trim=, or use Logit().",
        )
    _report(
        design, score, design.mass(target), target, 'consider a larger trim=, or trim="crump"', log
    )


def gauge(design: Design, covariates: Floats, population: Floats, target: str, log: Log) -> None:
    """For an estimator with no score of its own, judge the target rows by a plain logit."""
    score = plain_logit(design)(covariates)
    _report(design, score, population, target, "keep to the rows where both values occur", log)


def _report(
    design: Design, score: Floats, population: Floats, target: str, remedy: str, log: Log
) -> None:
    rare = ((1 - score < _THIN) & (target != "untreated")) | (
        (score < _THIN) & (target != "treated")
    )
    if (thin := population[rare].sum() / population.sum()) > _THIN:
        log.warn(
            "overlap",
            f"Overlap is poor: {thin:.0%} of the population has less than a {_THIN:.0%} chance of "
            f"one value of {design.assignment_name}, so a few rows carry much weight.",
            f"See diagnostics(), and {remedy}.",
        )


def check_divisors(design: Design, score: IndexScore, target: str, kappa: bool, log: Log) -> None:
    """A least-squares score, unlike a logit, keeps its full error as it nears zero or one. Its
    inverse is then far from linear in that error, and the delta method overshoots."""
    chance = np.abs(1 - design.assignment - score.values)  # of the row's own assignment
    divides = chance < 0.5
    if kappa:
        divides &= design.treatment != design.assignment
    divides &= design.assignment != ARM_OF.get(target)
    if count := int((chance[divides] < score.errors(divides)).sum()):
        log.warn(
            "overlap",
            f"In {counted(count)} the weight divides by a least-squares score that is within one "
            "standard error of zero, so the standard errors may be far too large.",
            "Give the same terms to Logit(), or raise trim=.",
        )
