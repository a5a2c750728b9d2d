"""Marginal effects of a response function, with delta-method standard errors."""

from dataclasses import dataclass

import numpy as np

from ivqte.core.covariance import covariance
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.numerics.arrays import Floats, is_binary

PLACES = ("means", "treated", "complier_means", "compliers")


@dataclass(frozen=True)
class _Points:
    """Where the response is evaluated: one row of means, or every row."""

    treatment: Floats
    untreated: Floats  # the interactions with the treatment off
    treated: Floats
    covariates: Floats

    def columns(
        self, treatment: Floats | float, changed: dict[int, float], twins: dict[int, int]
    ) -> Floats:
        """The regressors with some covariates changed, and with them their `twins`: the
        interactions that are the treatment times that covariate."""
        share = np.broadcast_to(treatment, len(self.covariates))[:, None]
        covariates, treated = self.covariates.copy(), self.treated.copy()
        for j, value in changed.items():
            covariates[:, j] = value
            if j in twins:
                treated[:, twins[j]] = value
        return np.hstack([share, (1 - share) * self.untreated + share * treated, covariates])


def margins(
    design: Design, response: Response, values: Floats, cov: Floats, at: str, terms: tuple[str, ...]
) -> tuple[tuple[str, ...], Floats, Floats]:
    """The terms, and their effects and standard errors as quantiles × terms."""
    if design.interactions.observed.names and not is_binary(design.treatment):
        raise IvqteError("margins() needs a binary treatment when it interacts. Use predict().")
    if response.coefficients is not None:
        values, cov = (
            response.coefficients,
            _with_absorbed(design, response.coefficients, terms, cov),
        )
    points, weights = _points(design, response, at)
    shown = [-1, *(j for j, name in enumerate(design.covariates.names) if name in terms)]
    names = (design.regressor_names[0], *(design.covariates.names[j] for j in shown[1:]))
    estimates, errors = np.empty((2, len(values), len(names)))
    for q, coefficients in enumerate(values):
        own = slice(q * len(coefficients), (q + 1) * len(coefficients))
        for j in range(len(names)):
            effects, gradient = _effects(design, response, points, coefficients, shown[j])
            estimates[q, j], slope = weights @ effects, weights @ gradient
            variance = _variance(design, response, slope, cov[own, own], own)
            if at == "compliers" and response.influence is not None:
                through_fit = response.influence[:, own] @ slope
                variance += _averaging_variance(
                    design, response, effects - estimates[q, j], through_fit
                )
            place = own.start + design.regressor_names.index(names[j])
            errors[q, j] = np.nan if np.isnan(cov[place, place]) else np.sqrt(variance)
    return names, estimates, errors


def _with_absorbed(design: Design, values: Floats, terms: tuple[str, ...], cov: Floats) -> Floats:
    """The covariance of all the `values`, with NaN for those that are not among the `terms`."""
    names = (
        *design.regressor_names,
        *terms[len(terms) - values.shape[1] + len(design.regressor_names) :],
    )
    place = {name: j for j, name in enumerate(terms)}
    own = np.array([place.get(name, -1) for name in names])
    own = np.where(own < 0, -1, own + len(terms) * np.arange(len(values))[:, None]).ravel()
    return np.where((own < 0) | (own < 0)[:, None], np.nan, cov[np.ix_(own, own)])


def _variance(design: Design, response: Response, slope: Floats, cov: Floats, own: slice) -> float:
    """A sum over fixed effects has a variance, though each of them has none."""
    used = slope != 0
    variance = slope[used] @ cov[np.ix_(used, used)] @ slope[used]
    if np.isnan(variance) and response.influence is not None:
        variance = covariance(response.influence[:, own] @ slope[:, None], design.units)[0, 0]
    return float(variance)


def _points(design: Design, response: Response, at: str) -> tuple[_Points, Floats]:
    interactions = design.interactions
    parts = (
        design.treatment,
        interactions.untreated,
        interactions.treated,
        design.covariates.values,
    )
    weights = design.weights * (design.treatment if at == "treated" else 1.0)
    if at in ("compliers", "complier_means"):
        if response.compliers is None and design.instruments is not None:
            raise IvqteError(
                'This fit has no weights that find the compliers. Use at="means" or at="treated", '
                'or fit with method="kappa".'
            )
        weights = design.weights if response.compliers is None else response.compliers.weights
    if at == "compliers":
        return _Points(*parts), weights / weights.sum()
    if at == "treated" and not is_binary(design.treatment):
        raise IvqteError('at="treated" needs a binary treatment. Use at="means".')
    return _Points(*(weights[None] @ part / weights.sum() for part in parts)), np.ones(1)


def _effects(
    design: Design, response: Response, points: _Points, values: Floats, j: int
) -> tuple[Floats, Floats]:
    """The effect of covariate j (of the treatment if -1) at each point, and its gradient."""
    matrix = design.covariates
    if j < 0:
        ends = [points.columns(d, {}, {}) for d in (1.0, 0.0)]
        discrete = is_binary(design.treatment)
    else:
        siblings = [k for k, term in enumerate(matrix.term_of) if term == matrix.term_of[j]]
        discrete = is_binary(matrix.values[:, siblings])
        # A category's dummy is compared with the base level, where its siblings are zero too.
        base = dict.fromkeys(siblings if discrete else [j], 0.0)
        twins = _twins(design, list(base))
        ends = [points.columns(points.treatment, base | {j: x}, twins) for x in (1.0, 0.0)]
    (high, high_gradient), (low, low_gradient) = (response.index(end, values) for end in ends)
    if discrete:
        (top, top_slope, _), (bottom, bottom_slope, _) = response.curve(high), response.curve(low)
        return top - bottom, high_gradient * top_slope[:, None] - low_gradient * bottom_slope[
            :, None
        ]
    # The index is linear in each column, so a unit change gives its derivative exactly.
    index, gradient = response.index(points.columns(points.treatment, {}, {}), values)
    _, slope, curve = response.curve(index)
    change = high - low
    moved = gradient * (curve * change)[:, None] + (high_gradient - low_gradient) * slope[:, None]
    return slope * change, moved


def _twins(design: Design, covariates: list[int]) -> dict[int, int]:
    interactions = design.interactions
    return {
        j: k
        for j in covariates
        for k, column in enumerate(interactions.treated.T)
        if np.array_equal(column, design.covariates.values[:, j])
        and not interactions.untreated[:, k].any()
    }


def _averaging_variance(
    design: Design, response: Response, deviations: Floats, through_fit: Floats
) -> float:
    """What averaging over a sample adds to the variance that comes through the coefficients."""
    if response.compliers is None:
        own = design.weights * deviations
    else:
        own = response.compliers.influence(deviations[:, None])[:, 0]
        own /= response.compliers.weights.sum()
    joint = covariance(np.column_stack([own, through_fit]), design.units)
    return float(joint[0, 0] + 2 * joint[0, 1])
