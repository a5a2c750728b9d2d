"""Each treatment arm's regression, read at the rows of a counterfactual population.

The references are to Hsu, Lai and Lieli (2018). Rows are stacked: the design's, then the targets'.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design, Population
from ivqte.errors import IvqteError, listing
from ivqte.first_step.models import Kernel, Logit, Series
from ivqte.first_step.regressions import parametric
from ivqte.first_step.regressions import support as supports
from ivqte.first_step.regressions.flexible import Flexible, flexible_terms
from ivqte.first_step.regressions.imbalance import Imbalance, imbalance
from ivqte.first_step.regressions.imputation import ArmRegression, TakeUp
from ivqte.first_step.regressions.neighbours import kernel_regressions
from ivqte.first_step.terms import smoothing
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Bools, Floats, Ints
from ivqte.numerics.linalg import broken_relations

_PARAMETRIC = 'Use smoother="auto", which fits a flexible regression.'
_WIDEN = 'Compare the two samples with describe(), widen the bandwidth, or use smoother="auto".'
_COMPARE = "Compare the two samples with describe(), and merge rare levels."


@dataclass(frozen=True)
class ArmRegressions:
    """The two arms' regressions, and the target rows over which they are averaged."""

    regressions: tuple[ArmRegression, ArmRegression]
    keep: Bools  # the counterfactual rows on the common support
    shares: Floats  # of those
    take_up: TakeUp | None


@dataclass(frozen=True)
class Imputation:
    """A sample and a target population, with a method for each kind of regression."""

    design: Design
    population: Population
    target: str
    support: str | float

    @property
    def _sample(self) -> Ints:
        return np.arange(self.design.size)

    @property
    def _targets(self) -> Ints:
        return self.design.size + np.arange(len(self.population.weights))

    @cached_property
    def variables(self) -> smoothing.Variables:
        return smoothing.variables(self.design.covariates, self.population.covariates.values)

    def _stacked(self, terms: str | None, keep: Bools) -> Matrix:
        in_sample = self.design.terms(terms)
        in_target = self.population.covariates if terms is None else self.population.extras[terms]
        return replace(in_sample, values=np.vstack([in_sample.values, in_target.values[keep]]))

    @cached_property
    def _flexible(self) -> Flexible:
        return flexible_terms(self.design, self._stacked(None, np.full(len(self._targets), True)))

    def _flexible_terms(self, keep: Bools) -> Matrix:
        return self._flexible.terms.rows(np.append(self._sample, self._targets[keep]))

    def imbalance(self, fitted: ArmRegressions, weights: Floats) -> Imbalance:
        terms = self._flexible_terms(fitted.keep).columns(range(self._flexible.needed))
        return imbalance(self.design, terms, fitted.shares, weights)

    def in_empty_cells(self) -> Bools:
        """The rows whose combination of categories one arm lacks."""
        cells = self.variables.cells
        untreated, treated = (cells[rows] for rows in self.design.arms)
        return ~np.isin(cells[self._targets], np.intersect1d(untreated, treated))

    def off_support(self) -> supports.Reasons:
        """The rows that fail the rule of `support`, whatever cells the arms have."""
        design, pooled = self.design, Kernel(degree=0, discrete=1.0)
        plans = [
            smoothing.plan(pooled, self.variables, rows, design.weights, design.outcome, None)
            for rows in (() if self.support in ("range", "none") else design.arms)
        ]
        targets, weights = self._targets, self.population.weights
        return supports.outside(
            self.support, self.variables, targets, weights, [self._sample], plans
        )

    def by_kernel(self, model: Kernel, log: Log) -> ArmRegressions:
        variables = smoothing.smoothable(self.variables, model, _PARAMETRIC, log)
        model = replace(model, degree=model.degree or 0)  # the paper's is local constant
        design, targets, weights = self.design, self._targets, self.population.weights
        everyone = [self._sample]
        sources = design.arms if self.target == "all" else [*design.arms, *everyone]
        smoothed, keep = kernel_regressions(
            design, variables, model, sources, targets, weights, self.support, everyone, _WIDEN, log
        )
        shares, take_up = weights[keep] / weights[keep].sum(), None
        if self.target != "all":
            residual, score = smoothed[2].fit(design.treatment[:, None])
            shares, take_up = self._in_arm(smoothed[2], residual[:, 0], score[:, 0], keep)
        return ArmRegressions((smoothed[0], smoothed[1]), keep, shares, take_up)

    def by_terms(self, model: Series | Logit, log: Log) -> ArmRegressions:
        if self.support not in ("range", "none"):
            raise IvqteError('Density trimming needs a Kernel. Use support="range" or "none".')
        keep = supports.restrict(self.off_support(), self.population.weights, _COMPARE, log)
        terms, described = self._stacked(model.terms, keep), model.terms or "the covariates"
        if model == Series():
            terms, order = parametric.cross_validated_terms(self.design, terms)
            described += f", {order} by cross-validation"
        return self._regress(terms, keep, described, log, tilted=isinstance(model, Logit))

    def by_splines(self, log: Log) -> ArmRegressions:
        """A level that one arm lacks has no coefficient there, so its rows are off the support.
        So is an outlier, to which the other arm's line could only be stretched."""
        design, population, reasons = self.design, self.population, self.off_support()
        for value, rows in enumerate(design.arms):
            arm, sample = f"{design.roles.treatment} = {value}", design.covariates.values[rows]
            unseen = broken_relations(sample, design.weights[rows], population.covariates.values)
            names = listing(np.array(design.covariates.names)[unseen.any(axis=0)])
            reasons[f"values of {names} that no row with {arm} has"] = np.any(unseen, axis=1)
            if self.support != "none":
                far = supports.far_beyond(self.variables, rows, self._targets)
                reasons |= {f"{name} far from every row with {arm}": far[name] for name in far}
        keep = supports.restrict(reasons, population.weights, _COMPARE, log)
        described = self._flexible.specification.description
        return self._regress(self._flexible_terms(keep), keep, described, log, tilted=False)

    def _regress(
        self, terms: Matrix, keep: Bools, described: str, log: Log, *, tilted: bool
    ) -> ArmRegressions:
        design, targets = self.design, self._targets[: keep.sum()]
        shares, take_up = self.population.weights[keep] / self.population.weights[keep].sum(), None
        if self.target != "all":
            bases = parametric.bases(terms, self._sample, targets, design.weights)
            logit = parametric.logit_take_up(*bases, design.treatment, design.weights)
            shares, take_up = self._in_arm(*logit, keep)

        def regression(rows: Ints) -> ArmRegression:
            bases = parametric.bases(terms, rows, targets, design.weights[rows])
            if tilted:
                return parametric.density_ratio(*bases, design.weights[rows], shares)
            return parametric.least_squares(*bases, design.weights[rows])

        kind = "Density ratio log-linear" if tilted else "Linear distribution regression"
        log.note("smoother", f"{kind} in {described}.")
        untreated, treated = map(regression, design.arms)
        return ArmRegressions((untreated, treated), keep, shares, take_up)

    def _in_arm(
        self, regression: ArmRegression, residual: Floats, score: Floats, keep: Bools
    ) -> tuple[Floats, TakeUp]:
        """Each target row counts by its probability of treatment, or of none (Lemma 4)."""
        weights = self.population.weights[keep]
        sign, probability = (1, score) if self.target == "treated" else (-1, 1 - score)
        if not (total := weights @ probability) > 1e-9 * weights.sum():
            raise IvqteError(f'No counterfactual row would be {self.target}. Use target="all".')
        return weights * probability / total, TakeUp(regression, residual, sign * weights / total)
