"""Carry an effect to another population: Hsu, Lai and Lieli (2018)."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivqte.base.findings import Finding, Log
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import IvqteError, counted
from ivqte.estimators.estimates import Estimator, Request, Unconditional, population, unconditional
from ivqte.estimators.options import Support, Target, Trim, needs_of
from ivqte.first_step.checks import common_support, overlap
from ivqte.first_step.models import Auto, Kernel, Logit, Series, Splines, refuse_log_odds
from ivqte.first_step.regressions import neighbours
from ivqte.first_step.regressions.arm_regressions import Carried, Task
from ivqte.first_step.regressions.counterfactual_outcomes import (
    SMALL_TARGET,
    CounterfactualOutcomes,
    imputed,
    is_shrunk,
    new_units,
)
from ivqte.first_step.regressions.imbalance import HARMLESS
from ivqte.first_step.terms import smoothing

_HARMLESS_IN_ONE_ARM = 0.6  # a bias, in standard errors
_FEW_LOST = 0.01  # of the target, to empty cells


@dataclass(frozen=True)
class Counterfactual(Estimator):
    counterfactual: object = None  # checked where it is read
    smoother: Auto | Kernel | Series | Logit = Auto()
    target: Target = "all"
    support: Support = "range"
    trim: Trim = None

    def needs(self) -> Needs:
        own = needs_of(self.smoother)
        return replace(
            own, instrument=False, every_column=True, holds="none", population=self.counterfactual
        )

    def refuse(self, given: Collection[str]) -> None:
        refuse_log_odds(self.smoother)

    def estimate(self, design: Design, request: Request, log: Log) -> Unconditional:
        named = isinstance(self.smoother, Kernel | Series | Logit | Splines)
        smoother: Any = self.smoother if named else Kernel()
        carrier = CounterfactualOutcomes(
            smoother, self.target, self.support, request.corrected, self.trim
        )
        task = carrier.task(design, log)
        carrier, carried = (
            (carrier, carrier.carry(task, log)) if named else _choose(carrier, task, log)
        )
        outcomes = carrier.assemble(task, carried, log)
        kept = task.people.take(np.flatnonzero(carried.keep))
        if design.covariates.names:
            targets = kept.covariates.values
            log.later(overlap.gauge, design, targets, carried.shares, self.target, log)
            log.later(common_support.check_support, design, targets, carried.shares, log)
            log.later(common_support.check_weights, design, outcomes.weights, log)
            if named:
                log.later(common_support.check_balance, task, carried, outcomes.weights, log)
        whom = population(design, self.target)
        if people := design.counterfactual:
            kind = "an independent sample" if people.rows is None else "a transformation"
            whom += f" in the counterfactual population ({kind} of {counted(len(people.weights))})"
        found = unconditional(outcomes, design, request, f"{whom}, by imputation", log)
        found = replace(
            found,
            population=self.target,
            resolved=replace(self, counterfactual=None, smoother=carrier.smoother),
        )
        if not people:
            return found
        title = found.title.replace("Treatment", "Counterfactual Treatment")
        return _for_target(
            replace(found, title=title, counterfactual=carrier), new_units(kept), request, log
        )


def _objection(task: Task, log: Log) -> Carried | str:
    """The default kernel's fit, or what the data show against it."""
    if len(task.variables.continuous) > smoothing.MOST_CONTINUOUS:
        return "There are too many continuous covariates for a kernel"
    sparse = "The data are too sparse for a kernel"
    weights = task.people.weights
    on_support = weights * ~np.any([np.zeros(len(weights), bool), *task.off_support().values()], 0)
    if on_support @ task.in_empty_cells() > _FEW_LOST * weights.sum():
        return sparse
    try:
        carried = task.by_kernel(Kernel(), log)
    except IvqteError:
        return sparse
    total = imputed(task, carried)
    if on_support @ ~carried.keep > _FEW_LOST * weights.sum() or is_shrunk(total):
        return sparse
    if any(neighbours.is_sparse(regression) for regression in carried.regressions):
        return sparse
    if task.variables.continuous:
        found = task.imbalance(carried, total.weights)
        if found.in_effect() > HARMLESS or found.in_each_arm() > _HARMLESS_IN_ONE_ARM:
            return f"A kernel would be biased, as it leaves {found.widest} off the target's mean"
    return carried


def _choose(
    carrier: CounterfactualOutcomes, task: Task, log: Log
) -> tuple[CounterfactualOutcomes, Carried]:
    """The default kernel if the data show nothing against it, and else the flexible regression."""
    trial = Log()
    if isinstance(found := _objection(task, trial), str):
        try:
            trial = Log([Finding("smoother", f"{found}.")])
            carrier, found = replace(carrier, smoother=Splines()), task.flexibly(trial)
        except IvqteError as refusal:  # an arm has fewer rows than a regression has terms
            try:
                found = task.by_kernel(Kernel(), trial := Log())
            except IvqteError:
                raise refusal from None
    log.add(*trial.findings)
    return carrier, found


def _for_target(found: Unconditional, count: float, request: Request, log: Log) -> Unconditional:
    """Satterthwaite's degrees of freedom, when the target's part of the variance rests on few units."""
    if not 1 < count < SMALL_TARGET:
        return found
    if not request.corrected:
        log.warn(
            "few_units",
            f"The target counts as only {count:.0f} rows or clusters, so the intervals may be too "
            "short.",
            'Use vcov="auto", which allows for that.',
        )
        return found
    log.note("errors", "The target is small, so intervals and p-values use Student's t.")
    influence, variance = found.influence(), found.outcomes.variance
    in_target = np.arange(len(influence))[:, None] >= found.design.size
    ratios = variance.errors(influence) / variance.errors(influence * in_target)
    degrees = np.where(np.isnan(ratios), np.inf, (count - 1) * ratios**4)
    return replace(
        found, influence=lambda: influence, product=None, degrees=lambda: degrees, student=True
    )
