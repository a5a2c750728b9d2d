"""Kernel regressions for both arms on a common support, with every dropped row accounted for."""

from collections.abc import Sequence

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import IvqteError, counted
from ivqte.first_step.models import Kernel
from ivqte.first_step.regressions import support
from ivqte.first_step.regressions.imputation import ArmRegression, Smoothed
from ivqte.first_step.scores.propensity import MANY_DROPPED
from ivqte.first_step.terms import smoothing
from ivqte.first_step.terms.smoothing import Variables
from ivqte.numerics.arrays import Bools, Floats, Ints, mid_ranks
from ivqte.numerics.kernel.smoother import Smoother

_MANY_WIDENED = 0.5
_ALONE = 0.9  # a row with this much of its own fit has, in effect, no neighbour
_TOO_MANY_ALONE = 0.5


def corrects_bias(model: Kernel) -> bool:
    return model.is_automatic if model.correct_bias is None else model.correct_bias


def kernel_regressions(
    design: Design,
    found: Variables,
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
    plans = [
        smoothing.plan(model, found, rows, design.weights, response, design.clusters)
        for rows in sources
    ]
    reasons = support.outside(rule, found, targets, target_weights, ranges, plans)
    while True:
        keep = kept(reasons, len(targets), remedy)
        points = found.points.take(targets[keep])
        smoothers = [plan.to(points) for plan in plans]
        if not (empty := np.any([s.empty for s in smoothers], axis=0)).any():
            break
        reason = "no comparison row within the bandwidth"
        reasons.setdefault(reason, np.zeros(len(targets), dtype=bool))[
            np.flatnonzero(keep)[empty]
        ] = True
    report(reasons, keep, target_weights, remedy, log)
    twice = corrects_bias(model) and bool(found.continuous or plans[0].shape.mismatch)
    text = smoothing.described(model, plans) + ", bias-corrected" * twice
    log.note("smoother", f"Smoother on {found.described}: {text}.")
    _report_widening(np.any([s.widened for s in smoothers], axis=0), remedy, log)
    own = [plan.to(None) for plan in plans]
    for smoother in own:
        _check_neighbours(smoother, remedy, log)
    return [Smoothed(to, back, twice) for to, back in zip(smoothers, own, strict=True)], keep


def kept(reasons: dict[str, Bools], count: int, remedy: str) -> Bools:
    keep = ~np.any([np.zeros(count, dtype=bool), *reasons.values()], axis=0)
    if keep.sum() < min(2, count):
        raise IvqteError(
            f"There is no common support: no overlap is left among the {counted(count)} to be "
            f"matched ({_described(reasons)}). {remedy}"
        )
    return np.asarray(keep)


def report(reasons: dict[str, Bools], keep: Bools, weights: Floats, remedy: str, log: Log) -> None:
    if keep.all():
        return
    text = (
        f"{counted((~keep).sum())} of {len(keep):,} outside the common support dropped from the "
        f"target population ({_described(reasons)})."
    )
    if (share := weights @ ~keep / weights.sum()) > MANY_DROPPED:
        log.warn(
            "support",
            f"{text} That is {share:.0%} of it, and the estimates describe the rest.",
            remedy,
        )
    else:
        log.note("support", text)


def _described(reasons: dict[str, Bools]) -> str:
    return "; ".join(
        f"{reason}: {failed.sum():,}" for reason, failed in reasons.items() if failed.any()
    )


def _report_widening(widened: Bools, remedy: str, log: Log) -> None:
    text = f"The bandwidth was widened for {counted(widened.sum())} with few neighbours."
    if widened.mean() > _MANY_WIDENED:
        log.warn("smoother", f"{text} The data are too sparse for a kernel to be trusted.", remedy)
    elif widened.any():
        log.note("smoother", text)


def _alone(own: Smoother) -> float:
    return float(np.mean(own.own_weight() * own.mass > _ALONE))


def is_sparse(regression: ArmRegression) -> bool:
    """Whether a kernel regression has so few neighbours that it would warn."""
    return isinstance(regression, Smoothed) and (
        regression.to_targets.widened.mean() > _MANY_WIDENED
        or _alone(regression.to_sources) > MANY_DROPPED
    )


def _check_neighbours(own: Smoother, remedy: str, log: Log) -> None:
    """A row alone in its window has no residual, so its variance would be counted as zero."""
    alone = _alone(own)
    text = (
        f"The bandwidth or the cells are too small: {alone:.0%} of one arm's rows have no neighbour"
    )
    if alone > _TOO_MANY_ALONE:
        raise IvqteError(f"{text}, so no standard error can be estimated. {remedy}")
    if alone > MANY_DROPPED:
        log.warn("smoother", f"{text}, so the standard errors are too small.", remedy)
