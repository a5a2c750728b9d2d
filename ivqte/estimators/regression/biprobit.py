"""The bivariate probit with an endogenous treatment: Abadie's (2003) footnote 16.

    Y = 1{αD + X'β + U > 0},    D = 1{γZ + X'δ + V > 0},

where U and V are standard normal with correlation ρ. With the signs s = 2Y - 1 and t = 2D - 1, a row's
likelihood is Φ₂(a, b, s t ρ), for a = s (αD + X'β) and b = t (γZ + X'δ). Its influence is the gradient
of its log likelihood, times the inverse of minus the Hessian.
"""

from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import IvqteError
from ivqte.estimators.estimates import Estimator, Regression, Request
from ivqte.estimators.regression.two_stage import TwoStage
from ivqte.first_step.checks import likelihood
from ivqte.first_step.scores.score import maximum_likelihood
from ivqte.formula.roles import CONSTANT
from ivqte.numerics import bivariate, newton
from ivqte.numerics.arrays import Bools, Floats
from ivqte.numerics.linalg import orthonormal_basis
from ivqte.variance.linearisation import of_regression

RHO = "(rho)"
_CERTAIN = 30.0  # an index at which a probit's probability is one to every digit
_BOUNDARY = 0.999  # a correlation beyond this is running to one, and has no interior maximum
_MOST_ATANH = 7  # keeps 1 - ρ² clear of zero while it does


@dataclass(frozen=True)
class Likelihood:
    """Parameters: the outcome's coefficients, the treatment's, and atanh(rho)."""

    outcome_basis: Floats
    treatment_basis: Floats
    outcome: Floats
    treatment: Floats
    chooses: Bools  # False where the instrument leaves no choice of treatment
    weights: Floats

    def derivatives(self, point: Floats) -> tuple[Floats, list[Floats], Floats, Floats]:
        """Each row's log likelihood, each block's gradient of (a, b, rho), and those of log Φ₂."""
        split = self.outcome_basis.shape[1]
        sign_y, sign_d = 2 * self.outcome - 1, 2 * self.treatment - 1
        rho = np.tanh(np.clip(point[-1], -_MOST_ATANH, _MOST_ATANH))
        inner = [
            self.outcome_basis * sign_y[:, None],
            self.treatment_basis * (sign_d * self.chooses)[:, None],
            (sign_y * sign_d * self.chooses * (1 - rho**2))[:, None],
        ]
        a = inner[0] @ point[:split]
        b = np.where(self.chooses, inner[1] @ point[split:-1], _CERTAIN)
        value, first, second = bivariate.log_cdf(a, b, sign_y * sign_d * self.chooses * rho)
        return value, inner, first, second

    def scores(self, point: Floats) -> Floats:
        _, inner, first, _ = self.derivatives(point)
        return np.hstack([part * slope[:, None] for part, slope in zip(inner, first, strict=True)])

    def __call__(self, point: Floats) -> tuple[float, Floats, Floats]:
        value, inner, first, second = self.derivatives(point)
        weights = self.weights
        gradient = np.concatenate([(weights * first[i]) @ inner[i] for i in range(3)])
        hessian = np.block(
            [[inner[i].T * (weights * second[i, j]) @ inner[j] for j in range(3)] for i in range(3)]
        )
        hessian[-1, -1] -= 2 * np.tanh(point[-1]) * gradient[-1]  # the curvature of tanh
        return float(-weights @ value), -gradient, -hessian


@dataclass(frozen=True)
class Biprobit(Estimator):
    def needs(self) -> Needs:
        return Needs(instrument=True, regression=True)

    def estimate(self, design: Design, request: Request, log: Log) -> Regression:
        likelihood.require_probability(design, binary=True)
        _check_instrument(design, request, log)
        columns, weights, name = design.regressors(), design.weights, design.roles.outcome.text
        outcome, treatment = design.outcome, design.treatment
        likelihood.refuse_separation(columns, design.regressor_names[:-1], outcome, name)
        chooses, selection, names = _treatment_equation(design, log)
        outcome_map = orthonormal_basis(columns, weights)
        treatment_map = orthonormal_basis(selection, weights * chooses)
        bases = outcome_map(columns), treatment_map(selection)
        model = Likelihood(*bases, outcome, treatment, chooses, weights)
        optimum = _maximum(model, design)
        rho, split = np.tanh(optimum.point[-1]), outcome_map.size

        # The derivatives of each equation's reported terms in the parameters.
        outcome_rows = np.zeros((split + 1, len(optimum.point)))
        outcome_rows[:-1, :split], outcome_rows[-1, -1] = outcome_map.to_columns(), 1 - rho**2
        kept = [*treatment_map.kept.tolist(), -1]
        treatment_rows = np.zeros((len(kept), len(optimum.point)))
        treatment_rows[:, split:-1] = treatment_map.to_columns()[kept]

        def influence(rows: Floats) -> Floats:
            scores = model.scores(optimum.point) * design.weights[:, None]
            return np.asarray(scores @ np.linalg.solve(optimum.hessian, rows.T))

        first = Regression(
            "Bivariate Probit: Treatment Equation",
            "Probit coefficients of the treatment equation, by maximum likelihood",
            design.explaining_treatment(),
            tuple((*names, CONSTANT)[j] for j in kept),
            (treatment_rows @ optimum.point)[None],
            lambda: influence(treatment_rows),
            model=lambda: of_regression(selection[:, kept[:-1]], design.weights),
        )
        return Regression(
            "Bivariate Probit",
            "Probit coefficients of the outcome equation, by maximum likelihood",
            design,
            (*design.regressor_names, RHO),
            np.append(outcome_rows[:-1] @ optimum.point, rho)[None],
            lambda: influence(outcome_rows),
            response=Response("probit", None),
            first_stage=first,
        )


def _treatment_equation(design: Design, log: Log) -> tuple[Bools, Floats, tuple[str, ...]]:
    """Its rows, its columns and their names. Within one of the instrument's arms, it has no instrument."""
    chooses = _rows_with_a_choice(design, log)
    columns, names = design.covariates.values, design.covariates.names
    if chooses.all():
        columns = np.column_stack([design.assignment, columns])
        names = (design.assignment_name, *names)
    name = design.roles.treatment.text
    likelihood.refuse_separation(columns[chooses], names, design.treatment[chooses], name)
    return chooses, columns, names


def _maximum(model: Likelihood, design: Design) -> newton.Minimum:
    """From two separate probits, which is the fit with no correlation."""
    weights = model.weights
    outcome = maximum_likelihood(model.outcome_basis, model.outcome, weights, "probit")
    choosing = weights * model.chooses
    treatment = maximum_likelihood(model.treatment_basis, model.treatment, choosing, "probit")
    optimum = newton.minimise(model, np.concatenate([outcome.point, treatment.point, [0.0]]))
    if abs(rho := np.tanh(optimum.point[-1])) > _BOUNDARY:
        raise IvqteError(
            f"The bivariate probit did not converge: the errors' correlation runs to {rho:+.0f}. "
            'The model does not suit these data; use method="kappa" with link="probit".'
        )
    likelihood.require_minimum(optimum, design, signed=False)
    return optimum


def _check_instrument(design: Design, request: Request, log: Log) -> None:
    """Normality would identify the model without an instrument, so the linear checks stand in."""
    linear = Log()
    none = design.interactions.observed.columns([])
    plain = replace(design.interactions, observed=none)
    roles = replace(design.roles, interactions=())
    TwoStage().estimate(replace(design, interactions=plain, roles=roles), request, linear)
    log.later(linear.run_checks)
    log.later(lambda: log.add(*(finding for finding in linear.findings if finding.warns)))


def _rows_with_a_choice(design: Design, log: Log) -> Bools:
    """With one-sided noncompliance the instrument's coefficient is infinite. In that limit, rows
    on the side without a choice inform the outcome equation alone."""
    chooses = np.ones(design.size, dtype=bool)
    for arm in (0, 1):
        rows = design.assignment == arm
        if np.ptp(design.treatment[rows]) == 0:
            chooses &= ~rows
            log.note(
                "method",
                f"The treatment does not vary where {design.assignment_name} = {arm}, so its "
                "equation is fitted on the other rows.",
            )
    if not chooses.any():
        raise IvqteError(
            "Compliance is full, so the treatment is not endogenous and the correlation is not "
            'identified. Use method="kappa" with link="probit".'
        )
    return chooses
