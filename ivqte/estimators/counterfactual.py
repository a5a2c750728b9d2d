"""Carry an effect to another population: Hsu, Lai and Lieli (2018)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ivqte.design.data import Design, Population
from ivqte.errors import IvqteError, Log, counted
from ivqte.estimators.estimates import Estimates, unconditional
from ivqte.first_step import neighbours, overlap, reach, smoothing
from ivqte.first_step.carrying import Carried, Task
from ivqte.first_step.imputation import Imputed, unshrink
from ivqte.first_step.models import Auto, Kernel, Logit, Series
from ivqte.inference.covariance import standard_errors
from ivqte.inference.potential import PotentialOutcomes
from ivqte.numerics.arrays import Floats, Ints, effective_rows

FLEXIBLE = "flexible"  # the smoother that "auto" turns to
_HARMLESS_IN_ONE_ARM, _HARMFUL = 0.6, 0.5  # biases, in standard errors
_FEW_LOST = 0.01  # of the target, to empty cells
_MATERIAL = 1.15  # the factor on a variance from which leverage is allowed for
_SMALL_TARGET = 30


@dataclass(frozen=True)
class Carrier:
    """The estimator's settings. A result keeps them, to compare its effect with the status quo's."""

    smoother: Kernel | Series | Logit | str
    target: str
    support: str | float
    corrected: bool = False  # whether the standard errors allow for leverage and a small target

    def outcomes(self, design: Design, log: Log) -> PotentialOutcomes:
        task = self.task(design)
        return self.assemble(task, self.carry(task, log), log)

    def task(self, design: Design) -> Task:
        people = design.counterfactual or Population.of(design)
        return Task(design, people, self.target, self.support)

    def carry(self, task: Task, log: Log) -> Carried:
        if isinstance(self.smoother, Kernel):
            return task.by_kernel(self.smoother, log)
        if isinstance(self.smoother, str):
            return task.flexibly(log)
        return task.by_terms(self.smoother, log)

    def assemble(self, task: Task, carried: Carried, log: Log) -> PotentialOutcomes:
        """Equations (3.1) to (3.3), or their Section 7.2 for the treated."""
        design, people = task.design, task.people.take(np.flatnonzero(carried.keep))
        total, clusters = _total(task, carried), _joint_clusters(design, people)
        scales = np.ones(total.size)
        if self.smoother == FLEXIBLE or (self.corrected and _shrunk(total)):
            scales[: design.size] = _unshrink(total)
            log.note("The standard errors allow for leverage.")
        if self.corrected and 1 < (count := _new_units(people)) < _SMALL_TARGET:
            scales[design.size :] = np.sqrt(count / (count - 1))
        if (scales != 1).any():
            total = replace(total, unshrink=scales)
        kernel = self.smoother if isinstance(self.smoother, Kernel) else None
        as_published = kernel is not None and not neighbours.corrects_bias(kernel)
        return PotentialOutcomes(
            design.outcome, design.treatment, total.weights, total, clusters, as_published
        )


def _total(task: Task, carried: Carried) -> Imputed:
    """Equation (4.4): a transformed row shares its original's multiplier, and a new one has its own."""
    rows, size = task.people.originals[carried.keep], task.design.size
    new = rows < 0
    rows[new] = size + np.arange(new.sum())
    return Imputed(
        2 * task.design.treatment - 1,
        task.arms,
        carried.regressions,
        carried.shares,
        rows,
        size + int(new.sum()),
        take_up=carried.take_up,
    )


def _joint_clusters(design: Design, people: Population) -> Ints | None:
    """A new row joins the cluster of any paired row in its own, and otherwise starts another."""
    originals = people.originals
    if not (new := originals < 0).any():
        return design.clusters
    if design.clusters is None and people.clusters is None:
        return None
    first = np.arange(design.size) if design.clusters is None else design.clusters
    second = np.arange(len(new)) if people.clusters is None else people.clusters
    joint = first.max() + 1 + np.arange(second.max() + 1)
    joint[second[~new]] = first[originals[~new]]
    return np.asarray(np.unique(np.append(first, joint[second[new]]), return_inverse=True)[1])


def _unshrink(total: Imputed) -> Floats:
    scales = np.ones(len(total.sign))
    for rows, regression in zip(total.arms, total.regressions, strict=True):
        scales[rows] = unshrink(regression)
    return scales


def _shrunk(total: Imputed) -> bool:
    """Whether fitted residuals would understate the variance by enough to matter."""
    squares = total.weights**2
    return bool(squares @ np.minimum(_unshrink(total), 2.0) ** 2 > _MATERIAL * squares.sum())


def _new_units(people: Population) -> float:
    """The effective number of rows or clusters in an independent counterfactual sample."""
    if people.rows is not None:
        return np.inf
    weights = people.weights
    return effective_rows(
        weights if people.clusters is None else np.bincount(people.clusters, weights)
    )


def _imbalance(task: Task, carried: Carried, weights: Floats) -> reach.Imbalance:
    terms = task.flexible_on(carried.keep).columns(range(task.flexible.needed))
    return reach.imbalance(task.design, terms, carried.shares, weights, task.arms)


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
    total = _total(task, carried)
    if on_support @ ~carried.keep > _FEW_LOST * weights.sum() or _shrunk(total):
        return sparse
    if any(neighbours.is_sparse(regression) for regression in carried.regressions):
        return sparse
    if task.variables.continuous:
        found = _imbalance(task, carried, total.weights)
        if found.in_effect() > reach.HARMLESS or found.in_each_arm() > _HARMLESS_IN_ONE_ARM:
            return f"A kernel would be biased, as it leaves {found.widest} off the target's mean"
    return carried


def _choose(carrier: Carrier, task: Task, log: Log) -> tuple[Carrier, Carried]:
    """The default kernel if the data show nothing against it, and else the flexible regression."""
    trial = Log()
    if isinstance(found := _objection(task, trial), str):
        try:
            trial = Log([f"{found}."])
            carrier, found = replace(carrier, smoother=FLEXIBLE), task.flexibly(trial)
        except IvqteError as refusal:  # an arm has fewer rows than a regression has terms
            try:
                found = task.by_kernel(Kernel(), trial := Log())
            except IvqteError:
                raise refusal from None
    log.notes += trial.notes
    log.doubts += trial.doubts
    return carrier, found


def _check_balance(task: Task, carried: Carried, weights: Floats, log: Log) -> None:
    found = _imbalance(task, carried, weights)
    if found.in_effect(doubt=2.0) > _HARMFUL:
        log.doubt(
            "The smoother does not reweight the arms to the target's covariates, least of all in "
            f"{found.widest}, which implies a bias of up to {found.in_effect():.1f} standard "
            'errors. Use smoother="auto".'
        )


def _degrees(
    outcomes: PotentialOutcomes, quantiles: Floats | None, size: int, count: float
) -> Floats:
    """Satterthwaite's, when only the target's part of the variance rests on few units."""
    influence = outcomes.effect_influence(quantiles, Log())
    whole = standard_errors(influence, outcomes.clusters)
    influence[:size] = 0.0
    degrees = (count - 1) * (whole / standard_errors(influence, outcomes.clusters)) ** 4
    return np.where(np.isnan(degrees), np.inf, degrees)


def counterfactual(
    design: Design,
    log: Log,
    quantiles: Floats | None = None,
    smoother: Auto | Kernel | Series | Logit | str = Auto(),
    target: str = "all",
    support: str | float = "range",
    corrected: bool = False,
) -> Estimates:
    carrier = Carrier(
        Kernel() if isinstance(smoother, Auto) else smoother, target, support, corrected
    )
    task = carrier.task(design)
    if isinstance(smoother, Auto):
        carrier, carried = _choose(carrier, task, log)
        log.settled["smoother"] = carrier.smoother
    else:
        carried = carrier.carry(task, log)
    outcomes, kept = (
        carrier.assemble(task, carried, log),
        task.people.take(np.flatnonzero(carried.keep)),
    )
    if log.heard and design.covariates.names:
        overlap.gauge(design, kept.covariates.values, carried.shares, target, log)
        reach.check_support(design, kept.covariates.values, carried.shares, task.arms, log)
        reach.check_weights(design, outcomes.weights, task.arms, log)
        if not isinstance(smoother, Auto):
            _check_balance(task, carried, outcomes.weights, log)
    whom = "the treated" if target == "treated" else "everyone"
    if (people := design.counterfactual) is None:
        return unconditional(outcomes, design, quantiles, "imputation", whom, None, log)
    kind = "an independent sample" if people.rows is None else "a transformation"
    whom += f" in the counterfactual population ({kind} of {counted(len(people.weights))})"
    found = unconditional(outcomes, design, quantiles, "imputation", whom, None, log)
    if 1 < (count := _new_units(kept)) < _SMALL_TARGET and not corrected:
        log.doubt(
            f"The target counts as only {count:.0f} rows or clusters, so the intervals may be too "
            'short. Use vcov="auto", which allows for that.'
        )
    elif 1 < count < _SMALL_TARGET:
        log.note("The target is small, so intervals and p-values use Student's t.")
        degrees = partial(_degrees, outcomes, quantiles, design.size, count)
        found = replace(found, degrees=degrees, student=True)
    return replace(
        found, title=found.title.replace("Treatment", "Counterfactual Treatment"), carrier=carrier
    )
