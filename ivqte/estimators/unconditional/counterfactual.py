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
from ivqte.first_step.regressions.arm_regressions import ArmRegressions, Imputation
from ivqte.first_step.regressions.counterfactual_outcomes import (
    SMALL_TARGET,
    CounterfactualOutcomes,
    has_high_leverage,
    imputed,
    new_units,
)
from ivqte.first_step.regressions.imbalance import HARMLESS
from ivqte.first_step.terms import smoothing

_HARMLESS_IN_ONE_ARM = 0.6  # a bias, in standard errors
_FEW_LOST = 0.01  # of the target, to empty cells


@dataclass(frozen=True)
class Counterfactual(Estimator):
    counterfactual: object = None  # checked where it is read
    smoother: Auto | Kernel | Series | Logit | Splines = Auto()
    target: Target = "all"
    support: Support = "range"
    trim: Trim = None

    def needs(self) -> Needs:
        needs = replace(needs_of(self.smoother), instrument=False, absorbs="none")
        return replace(needs, every_column=True, population=self.counterfactual)

    def refuse(self, given: Collection[str]) -> None:
        refuse_log_odds(self.smoother)

    def estimate(self, design: Design, request: Request, log: Log) -> Unconditional:
        named = isinstance(self.smoother, Kernel | Series | Logit | Splines)
        smoother: Any = self.smoother if named else Kernel()
        settings = CounterfactualOutcomes(
            smoother, self.target, self.support, request.corrected, self.trim
        )
        imputation = settings.imputation(design, log)
        if named:
            fitted = settings.regress(imputation, log)
        else:
            settings, fitted = _choose(settings, imputation, log)
        outcomes = settings.assemble(imputation, fitted, log)
        kept = imputation.population.take(np.flatnonzero(fitted.keep))
        if design.covariates.names:
            targets = kept.covariates.values
            log.later(overlap.check_by_logit, design, targets, fitted.shares, self.target, log)
            log.later(common_support.check_support, design, targets, fitted.shares, log)
            log.later(common_support.check_weights, design, outcomes.weights, log)
            if named and not isinstance(self.smoother, Splines):
                log.later(common_support.check_balance, imputation, fitted, outcomes.weights, log)
        whom = population(design, self.target)
        if target := design.counterfactual:
            kind = "an independent sample" if target.rows is None else "a transformation"
            whom += f" in the counterfactual population ({kind} of {counted(len(target.weights))})"
        estimates = unconditional(outcomes, design, request, f"{whom}, by imputation", log)
        resolved = replace(self, counterfactual=None, smoother=settings.smoother)
        estimates = replace(estimates, population=self.target, resolved=resolved)
        if not target:
            return estimates
        title = estimates.title.replace("Treatment", "Counterfactual Treatment")
        estimates = replace(estimates, title=title, counterfactual=settings)
        return _for_target(estimates, new_units(kept), request, log)


def _objection(imputation: Imputation, log: Log) -> ArmRegressions | str:
    """The default kernel's fit, or what the data show against it."""
    if len(imputation.variables.continuous) > smoothing.MOST_CONTINUOUS:
        return "There are too many continuous covariates for a kernel"
    sparse = "The data are too sparse for a kernel"
    weights = imputation.population.weights
    reasons = [np.zeros(len(weights), bool), *imputation.off_support().values()]
    on_support = weights * ~np.any(reasons, 0)
    if on_support @ imputation.in_empty_cells() > _FEW_LOST * weights.sum():
        return sparse
    try:
        fitted = imputation.by_kernel(Kernel(), log)
    except IvqteError:
        return sparse
    total = imputed(imputation, fitted)
    if on_support @ ~fitted.keep > _FEW_LOST * weights.sum() or has_high_leverage(total):
        return sparse
    if any(neighbours.is_sparse(regression) for regression in fitted.regressions):
        return sparse
    if imputation.variables.continuous:
        imbalance = imputation.imbalance(fitted, total.weights)
        if imbalance.in_effect() > HARMLESS or imbalance.in_each_arm() > _HARMLESS_IN_ONE_ARM:
            return (
                f"A kernel would be biased, as it leaves {imbalance.widest} off the target's mean"
            )
    return fitted


def _choose(
    settings: CounterfactualOutcomes, imputation: Imputation, log: Log
) -> tuple[CounterfactualOutcomes, ArmRegressions]:
    """The default kernel if the data show nothing against it, and else the flexible regression."""
    trial = Log()
    if isinstance(fitted := _objection(imputation, trial), str):
        try:
            trial = Log([Finding("smoother", f"{fitted}.")])
            settings, fitted = replace(settings, smoother=Splines()), imputation.by_splines(trial)
        except IvqteError as refusal:  # an arm has fewer rows than a regression has terms
            try:
                fitted = imputation.by_kernel(Kernel(), trial := Log())
            except IvqteError:
                raise refusal from None
    log.add(*trial.findings)
    return settings, fitted


def _for_target(
    estimates: Unconditional, count: float, request: Request, log: Log
) -> Unconditional:
    """Satterthwaite's degrees of freedom, when the target's part of the variance rests on few units."""
    if not 1 < count < SMALL_TARGET:
        return estimates
    if not request.corrected:
        log.warn(
            "few_units",
            f"The target counts as only {count:.0f} rows or clusters, so the intervals may be too "
            "short.",
            'Use vcov="auto", which allows for that.',
        )
        return estimates
    log.note("errors", "The target is small, so intervals and p-values use Student's t.")
    influence, variance = estimates.influence(), estimates.outcomes.variance
    in_target = np.arange(len(influence))[:, None] >= estimates.design.size
    ratios = variance.errors(influence) / variance.errors(influence * in_target)
    degrees = np.where(np.isnan(ratios), np.inf, (count - 1) * ratios**4)
    return replace(
        estimates, influence=lambda: influence, product=None, degrees=lambda: degrees, student=True
    )
