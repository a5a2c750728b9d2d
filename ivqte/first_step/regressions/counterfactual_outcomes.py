"""The potential outcomes in a counterfactual population, from each arm's regression."""

from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.design.data import Design, Population
from ivqte.design.strata import small_strata
from ivqte.first_step.models import Kernel, Logit, Series, Splines
from ivqte.first_step.regressions import neighbours
from ivqte.first_step.regressions.arm_regressions import Carried, Task
from ivqte.first_step.regressions.imputation import Imputed, hc_factor
from ivqte.first_step.scores import crump
from ivqte.first_step.scores.score import plain_logit
from ivqte.numerics.arrays import Floats, effective_rows
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units, numbered

SMALL_TARGET = 30
_MATERIAL = 1.15  # the factor on a variance from which leverage is allowed for


@dataclass(frozen=True)
class CounterfactualOutcomes:
    """The settings. A result keeps them, to compare its effect with the status quo's."""

    smoother: Kernel | Series | Logit | Splines
    target: str
    support: str | float
    corrected: bool = False  # whether the standard errors allow for leverage and a small target
    trim: float | str | None = None

    def outcomes(self, design: Design, log: Log) -> PotentialOutcomes:
        task = self.task(design, log)
        return self.assemble(task, self.carry(task, log), log)

    def task(self, design: Design, log: Log) -> Task:
        people = design.counterfactual or Population.of(design)
        if self.trim is not None:
            people = self._overlapping(design, people, log)
        return Task(design, people, self.target, self.support)

    def _overlapping(self, design: Design, people: Population, log: Log) -> Population:
        """The target without the rows whose score is extreme. All the data still serve as comparisons."""
        score = plain_logit(design)
        if isinstance(self.trim, str):
            own = score(design.covariates.values)
            low, high = crump.limits(own, design.mass(self.target), self.target)
        else:
            low, high = self.trim or 0.0, 1 - (self.trim or 0.0)
        chances, remedy = score(people.covariates.values), "Lower trim=, or leave it out."
        reasons = {
            f"a logit's score outside [{low:.3g}, {high:.3g}]": (chances < low) | (chances > high)
        }
        keep = neighbours.kept(reasons, len(chances), remedy)
        neighbours.report(reasons, keep, people.weights, remedy, log)
        return people.take(np.flatnonzero(keep))

    def carry(self, task: Task, log: Log) -> Carried:
        if isinstance(self.smoother, Kernel):
            return task.by_kernel(self.smoother, log)
        if isinstance(self.smoother, Splines):
            return task.flexibly(log)
        return task.by_terms(self.smoother, log)

    def assemble(self, task: Task, carried: Carried, log: Log) -> PotentialOutcomes:
        """Equations (3.1) to (3.3), or their Section 7.2 for the treated."""
        design, people = task.design, task.people.take(np.flatnonzero(carried.keep))
        total = imputed(task, carried)
        scales = np.ones(total.size)
        shrunk = self.smoother == Splines() or (self.corrected and is_shrunk(total))
        if shrunk and not (self.corrected and small_strata(design)):  # those become clusters
            scales[: design.size] = _hc_factor(total)
            log.note("errors", "The standard errors allow for leverage.")
        if self.corrected and 1 < (count := new_units(people)) < SMALL_TARGET:
            scales[design.size :] = np.sqrt(count / (count - 1))
        if (scales != 1).any():
            total = replace(total, hc_factor=scales)
        kernel = self.smoother if isinstance(self.smoother, Kernel) else None
        as_published = kernel is not None and not neighbours.corrects_bias(kernel)
        units = _joint_units(design, people)
        return replace(
            PotentialOutcomes.of(design, total), variance=Variance(units), running_max=as_published
        )


def imputed(task: Task, carried: Carried) -> Imputed:
    """Equation (4.4): a transformed row shares its original's multiplier, and a new one has its own."""
    rows, size = task.people.originals[carried.keep], task.design.size
    new = rows < 0
    rows[new] = size + np.arange(new.sum())
    return Imputed(
        2 * task.design.treatment - 1,
        task.design.arms,
        carried.regressions,
        carried.shares,
        rows,
        size + int(new.sum()),
        take_up=carried.take_up,
    )


def _joint_units(design: Design, people: Population) -> Units:
    """A new row joins the cluster of any paired row in its own, and otherwise starts another."""
    originals, own, other = people.originals, design.units, people.units
    if not (new := originals < 0).any():
        return own
    ways = []
    for way in range(max(len(own.ways), len(other.ways))):
        first, second = (
            units.ways[min(way, len(units.ways) - 1)] if units.ways else np.arange(size)
            for units, size in ((own, design.size), (other, len(new)))
        )
        joint = first.max() + 1 + np.arange(second.max() + 1)
        joint[second[~new]] = first[originals[~new]]
        ways.append(numbered(np.append(first, joint[second[new]])))
    repeats = np.append(
        np.ones(design.size) if own.repeats is None else own.repeats,
        np.ones(new.sum()) if other.repeats is None else other.repeats[new],
    )
    return replace(own, ways=tuple(ways), repeats=repeats if repeats.max() > 1 else None)


def _hc_factor(total: Imputed) -> Floats:
    scales = np.ones(len(total.sign))
    for rows, regression in zip(total.arms, total.regressions, strict=True):
        scales[rows] = hc_factor(regression)
    return scales


def is_shrunk(total: Imputed) -> bool:
    """Whether fitted residuals would understate the variance by enough to matter."""
    squares = total.weights**2
    return bool(squares @ np.minimum(_hc_factor(total), 2.0) ** 2 > _MATERIAL * squares.sum())


def new_units(people: Population) -> float:
    """The effective number of rows or clusters in an independent counterfactual sample."""
    if people.rows is not None:
        return np.inf
    if (clusters := people.units.clusters) is None:
        return people.units.effective(people.weights)
    return effective_rows(np.bincount(clusters, people.weights))
