"""Fit the propensity score, trim, refit, and say what that did to the sample."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivqte.base.findings import Log
from ivqte.design import sample
from ivqte.design.collinear import drop_collinear
from ivqte.design.data import ARM_OF, Design
from ivqte.errors import IvqteError, counted, listing
from ivqte.first_step.models import Auto, Kernel, Known, Learner, Logit, Model, Probit, Series
from ivqte.first_step.scores import compliers, crump, specification_search
from ivqte.first_step.scores import score as scores
from ivqte.first_step.scores.crump import CRUMP
from ivqte.first_step.scores.kernel_score import kernel_score
from ivqte.first_step.scores.learner import learnt_score
from ivqte.first_step.scores.score import Score
from ivqte.first_step.scores.specification_search import Enlarged
from ivqte.numerics.arrays import Bools, Ints
from ivqte.numerics.bordered import separated

DEFAULT_TRIM = 0.001
MANY_DROPPED = 0.05


@dataclass(frozen=True)
class Trimmed:
    design: Design
    score: Score
    kept: Ints
    model: Model  # with what "auto" came to

    @cached_property
    def contrast(self) -> compliers.Reweighted:
        return compliers.by_contrast(self.design, self.score)


def fit(
    design: Design,
    model: Logit | Probit | Series | Known | Kernel | Learner,
    log: Log,
    seed: int = 0,
) -> Score:
    if isinstance(model, Enlarged):
        return specification_search.refit(design, model)
    if isinstance(model, Kernel):
        return kernel_score(design, model, log)
    if isinstance(model, Learner):
        return learnt_score(design, model, seed, log)
    return (
        scores.known(design, model) if isinstance(model, Known) else scores.on_terms(design, model)
    )


def trimmed(
    design: Design,
    model: Model,
    trim: float | str | None,
    log: Log,
    target: str,
    regression: bool,
    seed: int,
    refit: bool = True,
) -> Trimmed:
    """The design without the rows whose score is extreme, and its refitted score.

    A refit moves the scores a little. Only one that lands ten times beyond the limit starts
    another round. Without `refit` the scores stay, and the refit serves their standard errors alone.
    """
    whole, kept = design, np.arange(design.size, dtype=np.min_scalar_type(design.size))
    cut = DEFAULT_TRIM if isinstance(trim, str) else trim
    ends, limit, optimal = (cut or 0.0, 1 - (cut or 0.0)), cut, trim == CRUMP
    score: Score
    while True:
        if isinstance(model, Auto):
            model, score = specification_search.checked_logit(design, log)
        else:
            score = fit(design, model, log, seed)
        drop = score.certain
        if drop.any():
            _report_separation(design, model, drop, cut, log)
        if cut is not None and limit is not None and (refit or not drop.any()):
            edge = np.minimum(score.values, 1 - score.values)
            if drop.any() or edge.min() < limit:
                drop = drop | (edge < cut)
            limit = cut / 10
        if optimal and not score.certain.any():
            low, high = crump.limits(score.values, design.mass(target), target)
            ends, optimal = (max(low, ends[0]), min(high, ends[1])), False
            drop = drop | (score.values < ends[0]) | (score.values > ends[1])
            log.note(
                "score",
                f"Crump, Hotz, Imbens and Mitnik's rule keeps the scores in {_spelled(ends)}.",
            )
        if not drop.any():
            break
        require_both_arms(design, ~drop, f"trim={trim!r}", "Lower trim=, or simplify the score.")
        design, kept = design.take(np.flatnonzero(~drop)), kept[~drop]
        if not (refit or score.certain.any()):
            assert not isinstance(model, Auto)
            score = replace(fit(design, model, Log(), seed), values=score.values[~drop])
            break
    described = score.description
    if design.roles.absorbed:
        known = isinstance(model, Known)
        described += (
            ", so the fixed effects do not enter it" if known else "; with the fixed effects"
        )
    log.note("score", f"Propensity score for {design.assignment_name}: {described}.")
    if lost := whole.size - design.size:
        text = (
            f"{counted(lost)} with a score outside {_spelled(ends)} trimmed"
            f"{', and the score refitted' * refit}; the estimates describe the rows that remain."
        )
        _report_drop(text, whole, kept, target, log)
        sample.require_clusters(design.units)
        design = drop_collinear(design, regression, log)
    return Trimmed(design, score, kept, model)


def _spelled(ends: tuple[float, float]) -> str:
    low, high = (float(f"{each:.3g}") for each in (ends[0], 1 - ends[1]))
    return f"[{low:g}, {1 - high:g}]"


def _report_drop(text: str, whole: Design, kept: Ints, target: str, log: Log) -> None:
    """Only rows of the target population change what is estimated, so they are what is counted."""
    mass, whom = whole.mass(target), "the population"
    if target in ARM_OF:
        whom = f"those with {whole.assignment_name} = {ARM_OF[target]}"
    if (share := 1 - mass[kept].sum() / mass.sum()) > MANY_DROPPED:
        log.warn(
            "dropped_rows",
            f"{text} That is {share:.0%} of {whom}.",
            "See diagnostics() for the overlap.",
        )
    else:
        log.note("dropped_rows", text)


def require_both_arms(design: Design, keep: Bools, cause: str, remedy: str) -> None:
    arms = {
        design.assignment_name: design.assignment,
        design.roles.treatment.text: design.treatment,
    }
    for name, values in arms.items():
        for arm in (0, 1):
            if not (values[keep] == arm).any():
                raise IvqteError(f"{cause} leaves no rows with {name} = {arm}. {remedy}")


def _report_separation(
    design: Design, model: Model, certain: Bools, trim: float | None, log: Log
) -> None:
    name = design.assignment_name
    if isinstance(model, Known):
        culprit = model.key
    else:
        terms = design.terms(getattr(model, "terms", None))
        found = scores.separating_columns(terms.values, terms.names, design.assignment)
        held = terms.effects.names if terms.effects else ()
        if terms.effects and separated(terms.effects, design.assignment, design.weights).any():
            found += held
        absorbed = [design.roles.absorbed_names] * any(map(design.is_absorbed, found))
        found = [name for name in found if not design.is_absorbed(name)] + absorbed
        culprit = listing(found) or f"A combination of {listing([*terms.names, *held])}"
    rest = design.assignment[~certain]
    if not len(rest) or rest.min() == rest.max():
        raise IvqteError(
            f"{culprit} predicts {name} perfectly, so no two rows with different {name} are "
            "comparable. Remove it from the covariates, or use another source of variation."
        )
    text = f"{culprit} predicts {name} perfectly in {counted(certain.sum())}"
    if trim is None:
        raise IvqteError(f"{text}, where no effect is identified. Leave trim= at its default.")
    log.warn("overlap", f"{text}, which were trimmed.", "Merge or drop those cells to keep them.")
