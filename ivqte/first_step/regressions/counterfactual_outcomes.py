"""The potential outcomes in a counterfactual population, from each arm's regression.

The equations are those of Hsu, Lai and Lieli (2018).
"""

from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.base.parts import Part
from ivqte.core.potential import PotentialOutcomes
from ivqte.design.data import Design, Population
from ivqte.design.strata import small_strata
from ivqte.first_step.models import Kernel, Logit, Series, Splines
from ivqte.first_step.regressions import support
from ivqte.first_step.regressions.arm_regressions import ArmRegressions, Imputation
from ivqte.first_step.regressions.imputation import Imputed, hc_factor
from ivqte.first_step.regressions.neighbours import corrects_bias
from ivqte.first_step.scores import crump
from ivqte.first_step.scores.score import plain_logit
from ivqte.numerics.arrays import Floats, effective_rows
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units, numbered

SMALL_TARGET = 30  # rows or clusters; with more, Student's t is all but normal
_MATERIAL = 1.15  # the factor on a variance from which leverage is allowed for
_MOST_HC_FACTOR = 2.0  # in that judgement, so that a few rows that are fitted exactly do not decide


@dataclass(frozen=True)
class CounterfactualOutcomes(Part):
    """The settings. A result keeps them, to compare its effect with the status quo's."""

    smoother: Kernel | Series | Logit | Splines
    target: str
    support: str | float
    corrected: bool = False  # whether the standard errors allow for leverage and a small target
    trim: float | str | None = None

    def outcomes(self, design: Design, log: Log) -> PotentialOutcomes:
        imputation = self.imputation(design, log)
        return self.assemble(imputation, self.regress(imputation, log), log)

    def imputation(self, design: Design, log: Log) -> Imputation:
        population = design.counterfactual or Population.of(design)
        if self.trim is not None:
            population = self._overlapping(design, population, log)
        return Imputation(design, population, self.target, self.support)

    def _overlapping(self, design: Design, population: Population, log: Log) -> Population:
        """The target without the rows whose score is extreme. All the data still serve as comparisons."""
        score_of = plain_logit(design)
        if isinstance(self.trim, str):
            in_sample = score_of(design.covariates.values)
            low, high = crump.limits(in_sample, design.mass(self.target), self.target)
        else:
            low, high = self.trim or 0.0, 1 - (self.trim or 0.0)
        score, remedy = score_of(population.covariates.values), "Lower trim=, or leave it out."
        reasons = {
            f"a logit's score outside [{low:.3g}, {high:.3g}]": (score < low) | (score > high)
        }
        keep = support.restrict(reasons, population.weights, remedy, log)
        return population.take(np.flatnonzero(keep))

    def regress(self, imputation: Imputation, log: Log) -> ArmRegressions:
        if isinstance(self.smoother, Kernel):
            return imputation.by_kernel(self.smoother, log)
        if isinstance(self.smoother, Splines):
            return imputation.by_splines(log)
        return imputation.by_terms(self.smoother, log)

    def assemble(
        self, imputation: Imputation, fitted: ArmRegressions, log: Log
    ) -> PotentialOutcomes:
        """Equations (3.1) to (3.3), or their Section 7.2 for the treated."""
        design = imputation.design
        population = imputation.population.take(np.flatnonzero(fitted.keep))
        total = imputed(imputation, fitted)
        scales = np.ones(total.size)
        shrunk = self.smoother == Splines() or (self.corrected and has_high_leverage(total))
        if shrunk and not (self.corrected and small_strata(design)):  # those become clusters
            scales[: design.size] = _hc_factor(total)
            log.note("errors", "The standard errors allow for leverage.")
        if self.corrected and 1 < (count := new_units(population)) < SMALL_TARGET:
            scales[design.size :] = np.sqrt(count / (count - 1))
        if (scales != 1).any():
            total = replace(total, hc_factor=scales)
        as_published = isinstance(self.smoother, Kernel) and not corrects_bias(self.smoother)
        variance = Variance(_joint_units(design, population))
        outcomes = PotentialOutcomes.of(design, total)
        return replace(outcomes, variance=variance, running_max=as_published)


def imputed(imputation: Imputation, fitted: ArmRegressions) -> Imputed:
    """Equation (4.4): a transformed row shares its original's multiplier, and a new one has its own."""
    design, rows = imputation.design, imputation.population.originals[fitted.keep]
    new = rows < 0
    rows[new] = design.size + np.arange(new.sum())
    sign, size = 2 * design.treatment - 1, design.size + int(new.sum())
    return Imputed(sign, design.arms, fitted.regressions, fitted.shares, rows, size, fitted.take_up)


def _joint_units(design: Design, population: Population) -> Units:
    """A new row joins the cluster of any paired row in its own, and otherwise starts another."""
    originals, sample, target = population.originals, design.units, population.units
    if not (new := originals < 0).any():
        return sample
    ways = []
    for way in range(max(len(sample.ways), len(target.ways))):
        first, second = (
            units.ways[min(way, len(units.ways) - 1)] if units.ways else np.arange(size)
            for units, size in ((sample, design.size), (target, len(new)))
        )
        joint = first.max() + 1 + np.arange(second.max() + 1)
        joint[second[~new]] = first[originals[~new]]
        ways.append(numbered(np.append(first, joint[second[new]])))
    repeats = np.append(
        np.ones(design.size) if sample.repeats is None else sample.repeats,
        np.ones(new.sum()) if target.repeats is None else target.repeats[new],
    )
    return replace(sample, ways=tuple(ways), repeats=repeats if repeats.max() > 1 else None)


def _hc_factor(total: Imputed) -> Floats:
    scales = np.ones(len(total.sign))
    for rows, regression in zip(total.arms, total.regressions, strict=True):
        scales[rows] = hc_factor(regression)
    return scales


def has_high_leverage(total: Imputed) -> bool:
    """Whether fitted residuals would understate the variance by enough to matter."""
    squares, factors = total.weights**2, np.minimum(_hc_factor(total), _MOST_HC_FACTOR)
    return bool(squares @ factors**2 > _MATERIAL * squares.sum())


def new_units(population: Population) -> float:
    """The effective number of rows or clusters in an independent counterfactual sample."""
    if population.rows is not None:
        return np.inf
    if (clusters := population.units.clusters) is None:
        return population.units.effective(population.weights)
    return effective_rows(np.bincount(clusters, population.weights))
