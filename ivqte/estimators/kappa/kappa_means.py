"""Local average response functions: Abadie (2003).

Without an instrument kappa is one, and these are least squares, probit and logit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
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
from ivqte.inference.dummies import linear_levels
from ivqte.numerics import links, newton
from ivqte.numerics.arrays import Floats
from ivqte.numerics.effects import Within
from ivqte.numerics.linalg import gram, orthonormal_basis

GAMMA = "(gamma)"
_LEAST_WEIGHT = 0.02  # of the mean projected weight
_TITLES = {
    "identity": "Linear",
    "probit": "Probit",
    "logit": "Logit",
    RANDOM_PROBIT: "Random-Coefficient Probit",
}

# The estimates, and a function that gives each row's loss gradient times the inverse Hessian.
_Solution = tuple[Floats, Callable[[], Floats]]


@dataclass(frozen=True)
class KappaMeans(Kappa):
    link: Literal["identity", "probit", "logit", "random_probit"] = "identity"
    loss: Literal["ls", "ml"] | None = None

    def needs(self) -> Needs:
        own = replace(needs_of(self.propensity), regression=True)
        return own if self.link == "identity" else replace(own, holds="none")

    def estimate(self, design: Design, request: Request, log: Log) -> Regression:
        """Minimise the kappa-weighted loss, his equation (11). The variance is Theorem 4.2 or 4.5."""
        link, loss = self.link, self.loss or ("ml" if self.link in ("probit", "logit") else "ls")
        _check(design, link, loss)
        design, total, settled = self.weigh(design, log)
        weights = (total or design).weights
        if link == "identity":
            values, steps = _linear(design, weights, total.score.values if total else None, log)
        else:
            names, outcome = design.regressor_names[:-1], design.roles.outcome.text
            likelihood.refuse_separation(design.regressors(), names, design.outcome, outcome)
            solve = partial(
                _random_probit if link == RANDOM_PROBIT else _index, link=link, loss=loss
            )
            try:
                values, steps = solve(design, weights)
            except IvqteError:
                if total is None or weights.min() >= 0:
                    raise
                values, steps = _projected(design, weights, total.score.values, solve, log)

        def influence() -> Floats:
            return -steps() * weights[:, None] if total is None else -total.influence(steps())

        how = "maximum likelihood" if loss == "ml" else "least squares"
        whom = " for compliers, by kappa-weighted" if total is not None else ", by"
        return Regression(
            f"{_TITLES[link]} Response Function",
            f"{_TITLES[link].capitalize()} response function{whom} {how}",
            design,
            design.regressor_names + ((GAMMA,) if link == RANDOM_PROBIT else ()),
            values[None],
            influence,
            score=total.score if total else None,
            resolved=settled,
            response=Response(link, total),
            fitted_terms=(len(values) + design.levels - design.nested)
            * (link == "identity" and not total),
            levels=linear_levels(design, design.regressors, values, weights, total),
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
    """A noisy cell leaves the loss without a minimum, but its equations still have one solution."""
    columns, outcome = design.inner.regressors(), design.inner.outcome
    mapping = orthonormal_basis(columns, design.weights)
    basis, back = mapping(columns), mapping.to_columns()
    if design.effects:
        basis, back = basis[:, 1:], back[:, 1:]
    if design.effects and score is not None:
        within = Within(design.effects, weights)
        basis, outcome = within.residual(basis), within.residual(outcome)
        log.later(cells.warn_if_noisy, design, weights, log)
        # Where a level's weights cancel, its equation goes unmet, as below.
        if (cancelled := design.effects.spread(1.0 * ~within.weighty) > 0).any():
            moments = basis.copy()
            moments[cancelled, 0] = (design.treatment - score)[cancelled] * back[0, 0]
            return _by_equations(moments, basis, back, outcome, weights)
    hessian = gram(basis, weights)
    shares, axes = np.linalg.eigh(hessian)
    if shares[0] < cells.NO_SHARE:
        log.later(cells.warn_if_noisy, design, weights, log)
    if (empty := np.abs(shares) < cells.NO_SHARE).any():
        # The weights of some cell cancel exactly. Any coefficient fits it, and it gets the least.
        moved = np.abs(back @ axes[:, empty]).max(axis=1) / np.linalg.norm(back, axis=1) > 1e-6
        if moved[: 1 + len(design.interactions.observed.names)].any():
            raise likelihood.indefinite()
    inverse = axes[:, ~empty] / shares[~empty] @ axes[:, ~empty].T
    if empty.any() and score is not None:
        # That cell's equation goes unmet. The treatment's is kept in the form that compares the
        # instrument's arms, as leaving the cell out of it would select on the treatment.
        own = (design.weights * (design.treatment - score)) @ basis
        lost = axes[:, empty] @ (own @ axes[:, empty])
        inverse += np.outer(inverse @ own, lost) / (own @ (own - lost))
    origin = 0.0 if design.effects else design.weights @ outcome
    outcome = outcome - origin
    point = inverse @ ((weights * outcome) @ basis)
    values = back @ point
    values[-1] += origin
    error = basis @ point - outcome
    return values, lambda: (back @ inverse @ basis.T * error).T


def _by_equations(
    moments: Floats, basis: Floats, back: Floats, outcome: Floats, weights: Floats
) -> _Solution:
    jacobian = (moments.T * weights) @ basis
    if np.linalg.svd(jacobian, compute_uv=False)[-1] < cells.NO_SHARE:
        raise likelihood.indefinite()
    point = np.linalg.solve(jacobian, (weights * outcome) @ moments)
    error = basis @ point - outcome
    return back @ point, lambda: (back @ np.linalg.solve(jacobian, moments.T) * error).T


def _projected(
    design: Design,
    signed: Floats,
    score: Floats,
    solve: Callable[[Design, Floats], _Solution],
    log: Log,
) -> _Solution:
    """Where signed weights leave a likelihood without a maximum, use E[kappa | Y, D, X] instead."""
    kappa = projection.nonnegative(design, signed / design.weights, Series(), score, log).weights
    log.warn(
        "projection",
        "The negative kappa weights outweigh the compliers for some term, so they were projected "
        "to make them nonnegative, which can bias the estimates.",
        'Merge rare levels, or compare with link="identity".',
    )
    # A weight of zero could leave a cell with one value of the outcome, which is separation.
    return solve(
        design, design.weights * np.maximum(kappa, _LEAST_WEIGHT * (design.weights @ kappa))
    )


def _index(design: Design, weights: Floats, link: str, loss: str) -> _Solution:
    columns = design.regressors()
    mapping = orthonormal_basis(columns, design.weights)
    basis, back = mapping(columns), mapping.to_columns()
    objective = newton.index_objective(basis, design.outcome, weights, link, loss)
    found = newton.minimise(objective, np.zeros(mapping.size))
    likelihood.require_minimum(found, design, design.instruments is not None)
    slope = links.loss(link, loss, design.outcome, basis @ found.point)[1]
    return back @ found.point, lambda: (back @ np.linalg.solve(found.hessian, basis.T) * slope).T


def random_probit_objective(
    columns: Floats, outcome: Floats, weights: Floats, loss: str
) -> newton.Objective:
    """The loss of equation (20), in the parameters of `Response.index`."""
    model = Response(RANDOM_PROBIT, None)

    def objective(point: Floats) -> tuple[float, Floats, Floats]:
        index, gradient = model.index(columns, point)
        each, slope, curve = links.loss("probit", loss, outcome, index)
        hessian = gram(gradient, weights * curve)
        # The index is bilinear in γ and β, which adds their cross derivative.
        pull = weights * slope * columns[:, 0]
        cross = np.append(pull @ columns[:, 1:], pull.sum())
        hessian[-1, 1:-1] += cross
        hessian[1:-1, -1] += cross
        return float(weights @ each), (weights * slope) @ gradient, hessian

    return objective


def _random_probit(design: Design, weights: Floats, link: str, loss: str) -> _Solution:
    mapping = orthonormal_basis(design.covariates.values, design.weights)
    basis = mapping(design.covariates.values)
    columns = np.column_stack([design.treatment, basis[:, 1:]])
    plain = np.column_stack([columns, basis[:, 0]])
    objective = newton.index_objective(plain, design.outcome, weights, "probit", loss)
    start = np.append(newton.minimise(objective, np.zeros(plain.shape[1])).point, 0.0)
    found = newton.minimise(random_probit_objective(columns, design.outcome, weights, loss), start)
    likelihood.require_minimum(found, design, design.instruments is not None)
    back = np.eye(len(start))
    back[1:-1, 1:-1] = np.roll(mapping.to_columns(), -1, axis=1)  # the constant goes last
    index, gradient = Response(link, None).index(columns, found.point)
    slope = links.loss("probit", loss, design.outcome, index)[1]
    return back @ found.point, lambda: (back @ np.linalg.solve(found.hessian, gradient.T) * slope).T
