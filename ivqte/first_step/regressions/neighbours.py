"""Kernel regressions for both arms on a common support, with every dropped row accounted for."""

from collections.abc import Sequence

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import IvqteError, counted
from ivqte.first_step.models import Kernel
from ivqte.first_step.regressions import support
from ivqte.first_step.regressions.imputation import ArmRegression, Smoothed
from ivqte.first_step.terms import smoothing
from ivqte.numerics.arrays import Bools, Floats, Ints, mid_ranks
from ivqte.numerics.kernel.smoother import Smoother

_MANY_WIDENED = 0.5  # of the targets; past it, the bandwidth that was chosen is the exception
_ALONE = 0.9  # a row with this much of its own fit has, in effect, no neighbour
_MANY_ALONE, _TOO_MANY_ALONE = 0.05, 0.5  # shares of such rows: for a warning, and for an error


def corrects_bias(model: Kernel) -> bool:
    return model.is_automatic if model.correct_bias is None else model.correct_bias


def kernel_regressions(
    design: Design,
    variables: smoothing.Variables | list[smoothing.Variables],
    model: Kernel,
    sources: Sequence[Ints],
    targets: Ints,
    target_weights: Floats,
    rule: str | float,
    ranges: Sequence[Ints],
    remedy: str,
    log: Log,
) -> tuple[list[Smoothed], Bools]:
    """A regression from each of `sources` to the `targets` on the common support, and those.

    The bandwidth is chosen for the outcome's rank, so that one set of weights serves the mean and
    every quantile.
    """
    searching = "cv" in (model.bandwidth, model.discrete)
    response = mid_ranks(design.outcome, design.weights) if searching else design.outcome
    by_arm = variables if isinstance(variables, list) else [variables] * len(sources)
    plans = [
        smoothing.plan(model, own, rows, design.weights, response, design.clusters)
        for own, rows in zip(by_arm, sources, strict=True)
    ]
    if isinstance(variables, list):  # each arm is smoothed on variables of its own
        parts = zip(by_arm, ranges, plans, strict=True)
        reasons = support.joined(
            [support.outside(rule, v, targets, target_weights, [r], [p]) for v, r, p in parts]
        )
        variables = by_arm[0]
    else:
        reasons = support.outside(rule, variables, targets, target_weights, ranges, plans)
    while True:
        keep = support.kept(reasons, len(targets), remedy)
        pairs_of = zip(plans, by_arm, strict=True)
        to_targets = [plan.to(own.points.take(targets[keep])) for plan, own in pairs_of]
        if not (empty := np.any([s.empty for s in to_targets], axis=0)).any():
            break
        reasons["no comparison row within the bandwidth"][np.flatnonzero(keep)[empty]] = True
    support.restrict(reasons, target_weights, remedy, log)
    twice = corrects_bias(model) and bool(variables.continuous or plans[0].shape.mismatch)
    text = smoothing.described(model, plans) + (", bias-corrected" if twice else "")
    log.note("smoother", f"Smoother on {variables.described}: {text}.")
    _report_widening(np.any([s.widened for s in to_targets], axis=0), remedy, log)
    pairs = zip(to_targets, plans, strict=True)
    regressions = [Smoothed(smoother, plan.to(None), twice) for smoother, plan in pairs]
    for regression in regressions:
        _check_neighbours(regression.to_sources, remedy, log)
    return regressions, keep


def _report_widening(widened: Bools, remedy: str, log: Log) -> None:
    text = f"The bandwidth was widened for {counted(widened.sum())} with few neighbours."
    if widened.mean() > _MANY_WIDENED:
        log.warn("smoother", f"{text} The data are too sparse for a kernel to be trusted.", remedy)
    elif widened.any():
        log.note("smoother", text)


def _share_alone(to_sources: Smoother) -> float:
    return float(np.mean(to_sources.diagonal() * to_sources.mass > _ALONE))


def is_sparse(regression: ArmRegression) -> bool:
    """Whether a kernel regression has so few neighbours that it would warn."""
    return isinstance(regression, Smoothed) and (
        regression.to_targets.widened.mean() > _MANY_WIDENED
        or _share_alone(regression.to_sources) > _MANY_ALONE
    )


def _check_neighbours(to_sources: Smoother, remedy: str, log: Log) -> None:
    """A row alone in its window has no residual, so its variance would be counted as zero."""
    alone = _share_alone(to_sources)
    text = "The bandwidth or the cells are too small: "
    text += f"{alone:.0%} of one arm's rows have no neighbour"
    if alone > _TOO_MANY_ALONE:
        raise IvqteError(f"{text}, so no standard error can be estimated. {remedy}")
    if alone > _MANY_ALONE:
        log.warn("smoother", f"{text}, so the standard errors are too small.", remedy)
