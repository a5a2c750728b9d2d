"""Each treatment arm's regression, read at the rows of a counterfactual population."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design, Population
from ivqte.errors import IvqteError, listing
from ivqte.first_step.models import Kernel, Logit, Series
from ivqte.first_step.regressions import neighbours, parametric
from ivqte.first_step.regressions import support as supports
from ivqte.first_step.regressions.flexible import Flexible, flexible_terms
from ivqte.first_step.regressions.imbalance import Imbalance, imbalance
from ivqte.first_step.regressions.imputation import ArmRegression, TakeUp
from ivqte.first_step.terms import smoothing
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Bools, Floats, Ints
from ivqte.numerics.linalg import broken_ties

_PARAMETRIC = 'Use smoother="auto", which fits a flexible regression.'
_REMEDY = 'Compare the two samples with describe(), widen the bandwidth, or use smoother="auto".'
_COMPARE = "Compare the two samples with describe(), and merge rare levels."


@dataclass(frozen=True)
class Carried:
    regressions: tuple[ArmRegression, ArmRegression]
    keep: Bools  # the counterfactual rows on the common support
    shares: Floats  # of those
    take_up: TakeUp | None


@dataclass(frozen=True)
class Task:
    design: Design
    people: Population
    target: str
    support: str | float

    @property
    def _everyone(self) -> Ints:
        return np.arange(self.design.size)

    @property
    def _targets(self) -> Ints:
        return self.design.size + np.arange(len(self.people.weights))

    @cached_property
    def variables(self) -> smoothing.Variables:
        return smoothing.variables(self.design.covariates, self.people.covariates.values)

    def stacked(self, terms: str | None, keep: Bools) -> Matrix:
        own = self.design.terms(terms)
        other = self.people.covariates if terms is None else self.people.extras[terms]
        return replace(own, values=np.vstack([own.values, other.values[keep]]))

    @cached_property
    def flexible(self) -> Flexible:
        every = np.ones(len(self.people.weights), dtype=bool)
        return flexible_terms(self.design, self.stacked(None, every))

    def flexible_on(self, keep: Bools) -> Matrix:
        return self.flexible.terms.rows(np.append(self._everyone, self._targets[keep]))

    def imbalance(self, carried: Carried, weights: Floats) -> Imbalance:
        terms = self.flexible_on(carried.keep).columns(range(self.flexible.needed))
        return imbalance(self.design, terms, carried.shares, weights)

    def in_empty_cells(self) -> Bools:
        """The rows whose combination of categories one arm lacks."""
        cells = self.variables.cells
        untreated, treated = (cells[rows] for rows in self.design.arms)
        return ~np.isin(cells[self._targets], np.intersect1d(untreated, treated))

    def by_kernel(self, model: Kernel, log: Log) -> Carried:
        found = smoothing.smoothable(self.variables, model, _PARAMETRIC, log)
        model = replace(model, degree=model.degree or 0)  # the paper's is local constant
        sources = [*self.design.arms, *[self._everyone] * (self.target != "all")]
        smoothed, keep = neighbours.kernel_regressions(
            self.design,
            found,
            model,
            sources,
            self._targets,
            self.people.weights,
            self.support,
            [self._everyone],
            _REMEDY,
            log,
        )
        weights = self.people.weights[keep]
        shares, take_up = weights / weights.sum(), None
        if self.target != "all":
            residual, chance = smoothed[2].fit(self.design.treatment[:, None])
            shares, take_up = _in_arm(
                smoothed[2], residual[:, 0], chance[:, 0], weights, self.target
            )
        return Carried((smoothed[0], smoothed[1]), keep, shares, take_up)

    def off_support(self) -> dict[str, Bools]:
        """The rows that fail the rule of `support`, whatever cells the arms have."""
        found, design, plans = self.variables, self.design, []
        if self.support not in ("range", "none"):
            model = Kernel(degree=0, discrete=1.0)
            plans = [
                smoothing.plan(model, found, rows, design.weights, design.outcome, None)
                for rows in self.design.arms
            ]
        return supports.outside(
            self.support, found, self._targets, self.people.weights, [self._everyone], plans
        )

    def _kept(self, reasons: dict[str, Bools], log: Log) -> Bools:
        keep = neighbours.kept(reasons, len(self.people.weights), _COMPARE)
        neighbours.report(reasons, keep, self.people.weights, _COMPARE, log)
        return keep

    def by_terms(self, model: Series | Logit, log: Log) -> Carried:
        if self.support not in ("range", "none"):
            raise IvqteError('Density trimming needs a Kernel. Use support="range" or "none".')
        keep = self._kept(self.off_support(), log)
        terms, described = self.stacked(model.terms, keep), model.terms or "the covariates"
        if model == Series():
            terms, order = parametric.cross_validated_terms(self.design, terms)
            described += f", {order} by cross-validation"
        return self._regress(terms, keep, isinstance(model, Logit), described, log)

    def flexibly(self, log: Log) -> Carried:
        """A level that one arm lacks has no coefficient there, so its rows are off the support.
        So is an outlier, to which the other arm's line could only be stretched."""
        covariates, reasons, found = self.design.covariates, self.off_support(), self.variables
        for value, rows in enumerate(self.design.arms):
            arm = f"{self.design.roles.treatment} = {value}"
            broken = broken_ties(
                covariates.values[rows], self.design.weights[rows], self.people.covariates.values
            )
            if names := listing(np.array(covariates.names)[broken.any(axis=0)]):
                reasons[f"values of {names} that no row with {arm} has"] = np.asarray(
                    broken.any(axis=1)
                )
            if self.support != "none":
                far = supports.far_beyond(found, rows, self._targets)
                reasons |= {f"{name} far from every row with {arm}": far[name] for name in far}
        keep = self._kept(reasons, log)
        return self._regress(self.flexible_on(keep), keep, False, self.flexible.described, log)

    def _regress(
        self, terms: Matrix, keep: Bools, tilted: bool, described: str, log: Log
    ) -> Carried:
        design, targets, weights = (
            self.design,
            self._targets[: keep.sum()],
            self.people.weights[keep],
        )
        shares, take_up = weights / weights.sum(), None
        if self.target != "all":
            basis = parametric.bases(terms, self._everyone, targets, design.weights)
            chance = parametric.logit_take_up(*basis, design.treatment, design.weights)
            shares, take_up = _in_arm(*chance, weights, self.target)
        regressions = []
        for rows in self.design.arms:
            basis = parametric.bases(terms, rows, targets, design.weights[rows])
            if tilted:
                regressions.append(parametric.density_ratio(*basis, design.weights[rows], shares))
            else:
                regressions.append(parametric.least_squares(*basis, design.weights[rows]))
        kind = "Density ratio log-linear" if tilted else "Linear distribution regression"
        log.note("smoother", f"{kind} in {described}.")
        return Carried((regressions[0], regressions[1]), keep, shares, take_up)


def _in_arm(
    regression: ArmRegression, residual: Floats, chance: Floats, weights: Floats, target: str
) -> tuple[Floats, TakeUp]:
    """Each counterfactual row counts by its chance of treatment (their Lemma 4), or of none."""
    sign, chance = (1, chance) if target == "treated" else (-1, 1 - chance)
    if not (total := weights @ chance) > 1e-9 * weights.sum():
        raise IvqteError(f'No counterfactual row would be {target}. Use target="all".')
    return weights * chance / total, TakeUp(regression, residual, sign * weights / total)
