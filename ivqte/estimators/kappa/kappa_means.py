"""Local average response functions (Abadie 2003).

With the propensity score π(X) = P(Z = 1 | X), the weight of his Theorem 3.1,

    κ = 1 - D (1 - Z) / (1 - π(X)) - (1 - D) Z / π(X),

turns a mean over everyone into one over compliers. The estimator is that of his equation (11):

    θ minimises Σ κ g(Y, D, X; θ),

where g is a squared error or minus a log likelihood. With M for the Hessian of that sum, the
influence function is -M⁻¹ κ ∂g/∂θ, plus what the estimation of π adds (Theorems 4.2 and 4.5).
Without an instrument κ is one, and these are least squares, probit and logit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.response import RANDOM_PROBIT, Response
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import IvqteError
from ivqte.estimators.estimates import Regression, Request
from ivqte.estimators.kappa.kappa import Kappa
from ivqte.estimators.options import needs_of
from ivqte.first_step.checks import cells, likelihood
from ivqte.first_step.models import Series
from ivqte.first_step.scores import projection
from ivqte.first_step.scores.compliers import Reweighted
from ivqte.inference.dummies import linear_levels
from ivqte.numerics import links, newton
from ivqte.numerics.arrays import Floats
from ivqte.numerics.effects import Within
from ivqte.numerics.linalg import gram, orthonormal_basis

GAMMA = "(gamma)"
# Of the mean projected weight. A weight of zero could leave a cell with one value of the outcome,
# which is separation.
_LEAST_WEIGHT = 0.02
_UNMOVED = 1e-6  # a term with less of its length along a flat direction is still identified
_TITLES = {
    "identity": "Linear",
    "probit": "Probit",
    "logit": "Logit",
    RANDOM_PROBIT: "Random-Coefficient Probit",
}

# The estimates, and a function that gives M⁻¹ ∂g/∂θ as rows × terms.
_Solution = tuple[Floats, Callable[[], Floats]]


@dataclass(frozen=True)
class KappaMeans(Kappa):
    link: Literal["identity", "probit", "logit", "random_probit"] = "identity"
    loss: Literal["ls", "ml"] | None = None

    def needs(self) -> Needs:
        needs = replace(needs_of(self.propensity), regression=True)
        return needs if self.link == "identity" else replace(needs, absorbs="none")

    def estimate(self, design: Design, request: Request, log: Log) -> Regression:
        link, loss = self.link, self.loss or ("ml" if self.link in ("probit", "logit") else "ls")
        _check(design, link, loss)
        design, kappa, resolved = self.weigh(design, log)
        weights = (kappa or design).weights
        score = kappa.score if kappa else None
        if link == "identity":
            values, steps = _linear(design, weights, score.values if score else None, log)
        else:
            values, steps = _nonlinear(design, kappa, link, loss, log)

        def influence() -> Floats:
            return -steps() * weights[:, None] if kappa is None else -kappa.influence(steps())

        response = Response(link, kappa)
        levels = linear_levels(design, design.regressors, values, weights, kappa)

        def residuals(_: int) -> Floats:
            fitted = response.mean(design.regressors(), values)
            if levels and design.effects:  # which take the constant's place
                fitted += design.effects.spread(levels.values[0]) - values[-1]
            return np.asarray((design.outcome - fitted) * weights / design.weights)

        is_ols = link == "identity" and kappa is None
        how = "maximum likelihood" if loss == "ml" else "least squares"
        whom = " for compliers, by kappa-weighted" if kappa is not None else ", by"
        title = f"{_TITLES[link]} Response Function"
        subject = f"{title.capitalize()}{whom} {how}"
        if kappa is None and link == "identity":
            title, subject = "Ordinary Least Squares", "Ordinary least squares"
        return Regression(
            title,
            subject,
            design,
            design.regressor_names + ((GAMMA,) if link == RANDOM_PROBIT else ()),
            values[None],
            influence,
            score=score,
            resolved=resolved,
            response=response,
            fitted_terms=len(values) + design.levels - design.nested if is_ols else 0,
            levels=levels,
            residuals=residuals,
        )


def _check(design: Design, link: str, loss: str) -> None:
    if link == "identity" and loss == "ml":
        raise IvqteError('loss="ml" needs link="probit" or "logit". A linear fit takes loss="ls".')
    if link != "identity":
        likelihood.require_probability(design, binary=loss == "ml")
    if link == RANDOM_PROBIT and (design.roles.interactions or not design.covariates.names):
        raise IvqteError(
            f"link={link!r} scales the covariates' index for the treated, so it needs a covariate "
            'and takes no interactions. Change the formula, or use link="probit".'
        )


def _linear(design: Design, weights: Floats, score: Floats | None, log: Log) -> _Solution:
    """θ = (Σ κ W W')⁻¹ Σ κ W Y. A cell whose weights sum to less than zero leaves the loss without
    a minimum, but these equations still have one solution."""
    columns, outcome = design.inner.regressors(), design.inner.outcome
    mapping = orthonormal_basis(columns, design.weights)
    basis, to_terms = mapping(columns), mapping.to_columns()
    if design.effects:
        basis, to_terms = basis[:, 1:], to_terms[:, 1:]
    if design.effects and score is not None:
        within = Within(design.effects, weights)
        basis, outcome = within.residual(basis), within.residual(outcome)
        log.later(cells.warn_if_noisy, design, weights, log)
        # Where a level's weights cancel, its equation goes unmet, as in `_inverse_hessian`.
        if (cancelled := design.effects.spread(1.0 * ~within.has_weight) > 0).any():
            moments = basis.copy()
            moments[cancelled, 0] = (design.treatment - score)[cancelled] * to_terms[0, 0]
            return _by_equations(moments, basis, to_terms, outcome, weights)
    inverse = _inverse_hessian(design, basis, to_terms, weights, score, log)
    origin = 0.0 if design.effects else design.weights @ outcome
    outcome = outcome - origin
    point = inverse @ ((weights * outcome) @ basis)
    values = to_terms @ point
    values[-1] += origin
    error = basis @ point - outcome
    return values, lambda: (to_terms @ inverse @ basis.T * error).T


def _inverse_hessian(
    design: Design, basis: Floats, to_terms: Floats, weights: Floats, score: Floats | None, log: Log
) -> Floats:
    """On an orthonormal basis each eigenvalue is a share of compliers. Where the weights of a cell
    cancel exactly, any coefficient fits that cell, and it gets the least."""
    shares, axes = np.linalg.eigh(gram(basis, weights))
    if shares[0] < cells.NO_SHARE:
        log.later(cells.warn_if_noisy, design, weights, log)
    empty = np.abs(shares) < cells.NO_SHARE
    endogenous = to_terms[: 1 + len(design.interactions.observed.names)]
    moved = np.abs(endogenous @ axes[:, empty]).T / np.linalg.norm(endogenous, axis=1)
    if np.any(moved > _UNMOVED):
        raise likelihood.indefinite()
    inverse = axes[:, ~empty] / shares[~empty] @ axes[:, ~empty].T
    if empty.any() and score is not None:
        # That cell's equation goes unmet. The treatment's is kept in the form that compares the
        # instrument's arms, as leaving the cell out of it would select on the treatment.
        equation = (design.weights * (design.treatment - score)) @ basis
        lost = axes[:, empty] @ (equation @ axes[:, empty])
        inverse += np.outer(inverse @ equation, lost) / (equation @ (equation - lost))
    return np.asarray(inverse)


def _by_equations(
    moments: Floats, basis: Floats, to_terms: Floats, outcome: Floats, weights: Floats
) -> _Solution:
    """Solve Σ κ m (Y - W'θ) = 0, for `moments` m that are not quite the regressors."""
    jacobian = (moments.T * weights) @ basis
    if np.linalg.svd(jacobian, compute_uv=False)[-1] < cells.NO_SHARE:
        raise likelihood.indefinite()
    point = np.linalg.solve(jacobian, (weights * outcome) @ moments)
    error = basis @ point - outcome
    return to_terms @ point, lambda: (to_terms @ np.linalg.solve(jacobian, moments.T) * error).T


def _nonlinear(
    design: Design, kappa: Reweighted | None, link: str, loss: str, log: Log
) -> _Solution:
    """Where signed weights leave the loss without a minimum, E[κ | Y, D, X] takes their place."""
    names, outcome = design.regressor_names[:-1], design.roles.outcome.text
    likelihood.refuse_separation(design.regressors(), names, design.outcome, outcome)
    solve = _random_probit if link == RANDOM_PROBIT else _index
    try:
        return solve(design, (kappa or design).weights, link, loss)
    except IvqteError:
        if kappa is None or kappa.weights.min() >= 0:
            raise
    signed = kappa.weights / design.weights
    projected = projection.nonnegative(design, signed, Series(), kappa.score.values, log).weights
    log.warn(
        "projection",
        "The negative kappa weights outweigh the compliers for some term, so they were projected "
        "to make them nonnegative, which can bias the estimates.",
        'Merge rare levels, or compare with link="identity".',
    )
    projected = np.maximum(projected, _LEAST_WEIGHT * (design.weights @ projected))
    return solve(design, design.weights * projected, link, loss)


def _index(design: Design, weights: Floats, link: str, loss: str) -> _Solution:
    columns = design.regressors()
    mapping = orthonormal_basis(columns, design.weights)
    basis, to_terms = mapping(columns), mapping.to_columns()
    objective = newton.index_objective(basis, design.outcome, weights, link, loss)
    optimum = newton.minimise(objective, np.zeros(mapping.size))
    likelihood.require_minimum(optimum, design, signed=design.instruments is not None)
    slope = links.loss(link, loss, design.outcome, basis @ optimum.point)[1]
    return _at_minimum(optimum, to_terms, basis, slope)


def random_probit_objective(
    columns: Floats, outcome: Floats, weights: Floats, loss: str
) -> newton.Objective:
    """The loss of his equation (20), in the parameters of `Response.index`."""
    model = Response(RANDOM_PROBIT, None)

    def objective(point: Floats) -> tuple[float, Floats, Floats]:
        index, gradient = model.index(columns, point)
        losses, slope, curve = links.loss("probit", loss, outcome, index)
        hessian = gram(gradient, weights * curve)
        # The index is bilinear in γ and β, which adds their cross derivative.
        treated_slope = weights * slope * columns[:, 0]
        cross = np.append(treated_slope @ columns[:, 1:], treated_slope.sum())
        hessian[-1, 1:-1] += cross
        hessian[1:-1, -1] += cross
        return float(weights @ losses), (weights * slope) @ gradient, hessian

    return objective


def _random_probit(design: Design, weights: Floats, link: str, loss: str) -> _Solution:
    mapping = orthonormal_basis(design.covariates.values, design.weights)
    basis = mapping(design.covariates.values)
    columns = np.column_stack([design.treatment, basis[:, 1:]])
    plain = np.column_stack([columns, basis[:, 0]])
    objective = newton.index_objective(plain, design.outcome, weights, "probit", loss)
    start = np.append(newton.minimise(objective, np.zeros(plain.shape[1])).point, 0.0)
    objective = random_probit_objective(columns, design.outcome, weights, loss)
    optimum = newton.minimise(objective, start)
    likelihood.require_minimum(optimum, design, signed=design.instruments is not None)
    to_terms = np.eye(len(start))
    to_terms[1:-1, 1:-1] = np.roll(mapping.to_columns(), -1, axis=1)  # the constant goes last
    index, gradient = Response(link, None).index(columns, optimum.point)
    slope = links.loss("probit", loss, design.outcome, index)[1]
    return _at_minimum(optimum, to_terms, gradient, slope)


def _at_minimum(
    optimum: newton.Minimum, to_terms: Floats, gradient: Floats, slope: Floats
) -> _Solution:
    """∂g/∂θ is the `slope` of the loss in the index, times the index's `gradient`."""
    values, hessian = to_terms @ optimum.point, optimum.hessian
    return values, lambda: (to_terms @ np.linalg.solve(hessian, gradient.T) * slope).T
