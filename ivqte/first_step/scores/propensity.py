"""Fit the propensity score, trim, refit, and say what that did to the sample."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivqte.base.findings import Log
from ivqte.design import sample
from ivqte.design.collinear import drop_collinear
from ivqte.design.data import ARM_OF, Design
from ivqte.errors import IvqteError, counted, listing
from ivqte.first_step.models import Auto, Balancing, Kernel, Known, Learner, Logit, Model
from ivqte.first_step.scores import compliers, crump, several_arms, specification_search
from ivqte.first_step.scores import score as scores
from ivqte.first_step.scores.kernel_score import kernel_score
from ivqte.first_step.scores.learner import learnt_score
from ivqte.first_step.scores.score import DEFAULT_TRIM, Score
from ivqte.first_step.terms.specification import term_names
from ivqte.numerics.arrays import Bools, Ints
from ivqte.numerics.bordered import separated

MANY_DROPPED = 0.05  # the share of the target population from which dropping rows is a warning
# A refit moves the scores a little, and must not start trimming without end. So a refitted score
# may stay down to the cut divided by this.
_REFIT_SLACK = 10


@dataclass(frozen=True)
class Trimmed:
    design: Design
    score: Score
    kept: Ints
    model: Model  # with what "auto" came to

    @cached_property
    def contrast(self) -> compliers.Reweighted:
        return compliers.by_contrast(self.design, self.score)


def fit(design: Design, model: Model, log: Log, seed: int = 0, target: str = "all") -> Score:
    assert not isinstance(model, Auto)
    if design.has_several_arms:
        return several_arms.fit(design, model)
    if isinstance(model, specification_search.Enlarged):
        return specification_search.refit(design, model)
    if isinstance(model, Kernel):
        return kernel_score(design, model, log)
    if isinstance(model, Learner):
        return learnt_score(design, model, seed, log)
    if isinstance(model, Balancing):
        return scores.balancing(design, model, target)
    if isinstance(model, Known):
        return scores.known(design, model)
    return scores.on_terms(design, model)


def trimmed(
    design: Design,
    model: Model,
    trim: float | str | None,
    log: Log,
    target: str,
    seed: int,
    *,
    regression: bool,
    refit: bool,
) -> Trimmed:
    """The design without the rows whose score is extreme, and its refitted score.

    Only a refitted score that lands ten times beyond the limit starts another round. Crump's rule is
    applied once, to the first score that separates no rows. Without `refit` the scores stay, and the
    refit serves their standard errors alone. `regression` says that the covariates are regressors.
    """
    whole, kept = design, np.arange(design.size, dtype=np.min_scalar_type(design.size))
    cut = DEFAULT_TRIM if isinstance(trim, str) else trim
    limit, needs_crump = cut or 0.0, trim == crump.CRUMP
    ends = (limit, 1 - limit)
    if isinstance(model, Logit) and model.is_enlarged and not design.has_several_arms:
        model = specification_search.as_chosen(design, model)
    score: Score
    while True:
        if isinstance(model, Auto):
            check = (
                several_arms.checked
                if design.has_several_arms
                else specification_search.checked_logit
            )
            model, score = check(design, log)
            # A multinomial logit that separates some rows is tested once they are gone.
            model = Auto() if design.has_several_arms and score.certain.any() else model
        else:
            score = fit(design, model, log, seed, target)
        drop = score.certain
        if separates := drop.any():
            _report_separation(design, model, drop, cut, log)
        if cut is not None and (refit or not separates):
            edge = score.least_chance
            if separates or edge.min() < limit:
                drop = drop | (edge < cut)
            limit = cut / _REFIT_SLACK
        if needs_crump and not separates:
            low, high = crump.limits(score.values, design.mass(target), target)
            ends, needs_crump = (max(low, ends[0]), min(high, ends[1])), False
            drop = drop | (score.values < ends[0]) | (score.values > ends[1])
            rule = "Crump, Hotz, Imbens and Mitnik's rule"
            log.note("score", f"{rule} keeps the scores in {_spelled(ends)}.")
        if not drop.any():
            break
        _require_both_arms(design, ~drop, trim)
        design, kept = design.take(np.flatnonzero(~drop)), kept[~drop]
        if not (refit or separates):
            score = replace(fit(design, model, Log(), seed, target), values=score.values[~drop])
            break
    _report_score(design, score, log)
    if lost := whole.size - design.size:
        text = f"{counted(lost)} with a score outside {_spelled(ends)} trimmed"
        _report_drop(f"{text}, and the score refitted" if refit else text, whole, kept, target, log)
        sample.require_clusters(design.units)
        design = drop_collinear(design, regression=regression, log=log)
    return Trimmed(design, score, kept, model)


def _report_score(design: Design, score: Score, log: Log) -> None:
    text = f"Propensity score for {design.assignment_name}: {score.description}"
    if design.roles.absorbed and score.is_estimated:
        text += "; with the fixed effects"
    elif design.roles.absorbed:
        text += ", so the fixed effects do not enter it"
    log.note("score", f"{text}.")


def _spelled(ends: tuple[float, float]) -> str:
    low, high = (float(f"{tail:.3g}") for tail in (ends[0], 1 - ends[1]))
    return f"[{low:g}, {1 - high:g}]"


def _report_drop(text: str, whole: Design, kept: Ints, target: str, log: Log) -> None:
    """Only rows of the target population change what is estimated, so they are what is counted."""
    text += "; the estimates describe the rows that remain."
    mass, whom = whole.mass(target), "the population"
    if target in ARM_OF:
        whom = f"those with {whole.assignment_name} = {ARM_OF[target]}"
    if (share := 1 - mass[kept].sum() / mass.sum()) > MANY_DROPPED:
        text += f" That is {share:.0%} of {whom}."
        log.warn("dropped_rows", text, "See diagnostics() for the overlap.")
    else:
        log.note("dropped_rows", text)


def _require_both_arms(design: Design, keep: Bools, trim: float | str | None) -> None:
    if design.has_several_arms:
        for label, rows in zip(design.arm_labels, design.arms, strict=True):
            if not keep[rows].any():
                raise IvqteError(
                    f"trim={trim!r} leaves no rows in the arm {label!r}. Lower trim=, or simplify the score."
                )
        return
    names = (design.assignment_name, design.roles.treatment.text)
    for name, values in zip(names, (design.assignment, design.treatment), strict=True):
        for value in (0, 1):
            if not (values[keep] == value).any():
                raise IvqteError(
                    f"trim={trim!r} leaves no rows with {name} = {value}. Lower trim=, or simplify "
                    "the score."
                )


def _separating_terms(design: Design, model: Model) -> str:
    """What to blame for rows whose assignment is certain."""
    if isinstance(model, Known):
        return model.key
    terms = design.terms(getattr(model, "terms", None))
    sides = (
        [design.arm_ids == arm for arm in range(len(design.arms))]
        if design.has_several_arms
        else [design.assignment]
    )
    found = (scores.separating_columns(terms.values, terms.names, side) for side in sides)
    culprits = list(dict.fromkeys(name for names in found for name in names))
    factors = terms.effects.names if terms.effects else ()
    if terms.effects and any(
        separated(terms.effects, 1.0 * side, design.weights).any() for side in sides
    ):
        culprits += factors
    named = [name for name in culprits if not design.is_absorbed(name)]
    if len(named) < len(culprits):
        named.append(design.roles.absorbed_names)
    return listing(named) or f"A combination of {listing(term_names([*terms.names, *factors]))}"


def _report_separation(
    design: Design, model: Model, certain: Bools, trim: float | None, log: Log
) -> None:
    name, culprit = design.assignment_name, _separating_terms(design, model)
    rest = (design.arm_ids if design.has_several_arms else design.assignment)[~certain]
    if not len(rest) or rest.min() == rest.max():
        raise IvqteError(
            f"{culprit} predicts {name} perfectly, so no two rows with different {name} are "
            "comparable. Remove it from the covariates, or use another source of variation."
        )
    text = f"{culprit} predicts {name} perfectly in {counted(certain.sum())}"
    if design.has_several_arms:
        text = f"{culprit} rules out some arm of {name} in {counted(certain.sum())}"
    if trim is None:
        raise IvqteError(f"{text}, where no effect is identified. Leave trim= at its default.")
    if design.weights @ certain > MANY_DROPPED:
        log.warn("overlap", f"{text}, which were trimmed.", "Merge those cells to keep their rows.")
    else:
        log.note("overlap", f"{text}, which were trimmed.")
