"""Carry an effect to another population: Hsu, Lai and Lieli (2018)."""

from dataclasses import dataclass, replace

import numpy as np

from ivqte.design.data import Design, Population
from ivqte.design.terms import Matrix
from ivqte.errors import IvqteError, Log, counted
from ivqte.estimators.estimates import Estimates, unconditional
from ivqte.first_step import neighbours, overlap, parametric, smoothing
from ivqte.first_step import support as supports
from ivqte.first_step.imputation import Imputed, Regression, TakeUp
from ivqte.first_step.models import Kernel, Logit, Series
from ivqte.inference.potential import PotentialOutcomes
from ivqte.numerics.arrays import Bools, Floats, Ints

_PARAMETRIC = "Use smoother=Series() (distribution regression) or Logit() (a fitted density ratio)."
_REMEDY = "Compare the two samples with describe(), widen the bandwidth, or use smoother=Series()."


@dataclass(frozen=True)
class _Fitted:
    regressions: tuple[Regression, Regression]
    keep: Bools
    shares: Floats
    take_up: TakeUp | None


@dataclass(frozen=True)
class Carrier:
    """The estimator's settings. A result keeps them, to compare its effect with the status quo's."""

    smoother: Kernel | Series | Logit
    target: str
    support: str | float

    def outcomes(self, design: Design, log: Log) -> PotentialOutcomes:
        """Equations (3.1) to (3.3), or their Section 7.2 for the treated."""
        everyone = np.arange(design.size)
        people = design.counterfactual or Population(
            design.covariates, design.extras, design.weights, None, everyone
        )
        arms = (np.flatnonzero(design.treatment == 0), np.flatnonzero(design.treatment == 1))
        if isinstance(self.smoother, Kernel):
            fitted = self._by_kernel(design, people, arms, self.smoother, log)
        else:
            fitted = self._by_terms(design, people, arms, self.smoother, log)
        kept = np.flatnonzero(fitted.keep)
        overlap.gauge(design, people.covariates.values[kept], fitted.shares, self.target, log)
        # Equation (4.4): a transformed row shares its original's multiplier, and a new one has its own.
        rows = design.size + np.arange(len(kept)) if people.rows is None else people.rows[kept]
        size = design.size + (len(kept) if people.rows is None else 0)
        sign = 2 * design.treatment - 1
        total = Imputed(
            sign, arms, fitted.regressions, fitted.shares, rows, size, take_up=fitted.take_up
        )
        clusters = (
            design.clusters
            if people.rows is not None
            else _joint_clusters(design, people.take(kept))
        )
        as_published = isinstance(self.smoother, Kernel) and not neighbours.corrects_bias(
            self.smoother
        )
        return PotentialOutcomes(
            design.outcome, design.treatment, total.weights, total, clusters, as_published
        )

    def _by_kernel(
        self, design: Design, people: Population, arms: tuple[Ints, Ints], model: Kernel, log: Log
    ) -> _Fitted:
        found = smoothing.variables(design.covariates, people.covariates.values)
        smoothing.check_dimension(found, model, _PARAMETRIC, log)
        model = replace(model, degree=model.degree or 0)  # the paper's is local constant
        everyone, targets = np.arange(design.size), design.size + np.arange(len(people.weights))
        sources = [*arms, everyone] if self.target == "treated" else list(arms)
        smoothed, keep = neighbours.kernel_regressions(
            design,
            found,
            model,
            sources,
            targets,
            people.weights,
            self.support,
            [everyone],
            _REMEDY,
            log,
        )
        weights = people.weights[keep]
        shares, take_up = weights / weights.sum(), None
        if self.target == "treated":
            residual, chance = smoothed[2].fit(design.treatment[:, None])
            shares, take_up = _treated(smoothed[2], residual[:, 0], chance[:, 0], weights)
        return _Fitted((smoothed[0], smoothed[1]), keep, shares, take_up)

    def _by_terms(
        self,
        design: Design,
        people: Population,
        arms: tuple[Ints, Ints],
        model: Series | Logit,
        log: Log,
    ) -> _Fitted:
        if self.support not in ("range", "none"):
            raise IvqteError('Density trimming needs a Kernel. Use support="range" or "none".')
        everyone, targets = np.arange(design.size), design.size + np.arange(len(people.weights))
        found = smoothing.variables(design.covariates, people.covariates.values)
        reasons = supports.outside(self.support, found, targets, people.weights, [everyone], [])
        keep = neighbours.kept(reasons, len(targets), _REMEDY)
        neighbours.report(reasons, keep, people.weights, _REMEDY, log)
        own = design.terms(model.terms)
        other = people.covariates if model.terms is None else people.extras[model.terms]
        terms = Matrix(np.vstack([own.values, other.values[keep]]), own.names, own.term_of)
        targets, described = targets[: keep.sum()], model.terms or "the covariates"
        if model == Series():
            terms, order = parametric.cross_validated_terms(design, terms, arms)
            described += f", {order} by cross-validation"
        weights = people.weights[keep]
        shares, take_up = weights / weights.sum(), None
        if self.target == "treated":
            shares, take_up = _treated(*_take_up(design, terms, targets, model), weights)
        regressions = []
        for rows in arms:
            basis = parametric.bases(terms, rows, targets, design.weights[rows])
            if isinstance(model, Series):
                regressions.append(parametric.least_squares(*basis, design.weights[rows]))
            else:
                regressions.append(parametric.density_ratio(*basis, design.weights[rows], shares))
        kind = (
            "Linear distribution regression"
            if isinstance(model, Series)
            else "Density ratio log-linear"
        )
        log.note(f"{kind} in {described}.")
        return _Fitted((regressions[0], regressions[1]), keep, shares, take_up)


def _take_up(
    design: Design, terms: Matrix, targets: Ints, model: Series | Logit
) -> tuple[Regression, Floats, Floats]:
    basis = parametric.bases(terms, np.arange(design.size), targets, design.weights)
    if isinstance(model, Logit):
        return parametric.logit_take_up(*basis, design.treatment, design.weights)
    regression = parametric.least_squares(*basis, design.weights)
    residual, chance = regression.fit(design.treatment[:, None])
    return regression, residual[:, 0], chance[:, 0]


def _treated(
    regression: Regression, residual: Floats, chance: Floats, weights: Floats
) -> tuple[Floats, TakeUp]:
    """Each counterfactual row counts by its chance of treatment (their Lemma 4)."""
    if not (treated := weights @ chance) > 1e-9 * weights.sum():
        raise IvqteError('No counterfactual row would take the treatment. Use target="all".')
    return weights * chance / treated, TakeUp(regression, residual, weights / treated)


def _joint_clusters(design: Design, people: Population) -> Ints | None:
    if design.clusters is None and people.clusters is None:
        return None
    first = np.arange(design.size) if design.clusters is None else design.clusters
    second = np.arange(len(people.weights)) if people.clusters is None else people.clusters
    return np.append(first, first.max() + 1 + second)


def counterfactual(
    design: Design,
    log: Log,
    quantiles: Floats | None = None,
    smoother: Kernel | Series | Logit = Kernel(),
    target: str = "all",
    support: str | float = "range",
) -> Estimates:
    carrier, people = Carrier(smoother, target, support), design.counterfactual
    whom = "the treated" if target == "treated" else "everyone"
    if people is not None:
        kind = "an independent sample" if people.rows is None else "a transformation"
        whom += f" in the counterfactual population ({kind} of {counted(len(people.weights))})"
    found = unconditional(
        carrier.outcomes(design, log), design, quantiles, "imputation", whom, None, log
    )
    if people is None:
        return found
    return replace(
        found, title=found.title.replace("Treatment", "Counterfactual Treatment"), carrier=carrier
    )
