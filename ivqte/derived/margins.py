"""Marginal effects of a response function, with delta-method standard errors."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.core.response import Response
from ivqte.derived.combinations import coefficients_of, combined, tied_intervals
from ivqte.derived.prediction import link_of
from ivqte.design.data import Design
from ivqte.errors import IvqteError, choice
from ivqte.formula.roles import CONSTANT
from ivqte.numerics.arrays import Floats, is_binary
from ivqte.record import frames
from ivqte.record.record import Record
from ivqte.variance.estimation import times

At: TypeAlias = Literal["means", "treated", "complier_means", "compliers"]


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


def margins(record: Record, at: str, log: Log) -> pd.DataFrame:
    """In the columns of `tidy()`."""
    at, link = choice("at", at, get_args(At)), link_of(record, "margins")
    rows, roles, table = record.rows_for("margins()"), record.sample.roles, record.tidy()
    table = table[table.term != CONSTANT].reset_index(drop=True)
    if roles.further or rows.design.encoder.lead:
        if roles.further != roles.interactions or any(term[1:] for term in roles.further):
            raise IvqteError(
                "With several treatments and their interactions, margins() has no one answer. Use predict()."
            )
        return table
    response = rows.response or Response(link, None)
    terms, columns = _margins(record, rows.design, response, at, log)
    table = table[table.term.isin(terms) | bool(rows.design.effects)]
    if record.ties and not record.sample.interactions:  # each margin is then a coefficient
        return table.reset_index(drop=True)
    effects = frames.tidy(terms, record.quantiles, columns)
    # The margin of a level that was fitted as a fixed effect is its coefficient too.
    levels = table[~table.term.isin([*terms, *record.sample.interactions])]
    return pd.concat([effects, levels], ignore_index=True) if len(levels) else effects


def _margins(
    record: Record, design: Design, response: Response, at: str, log: Log
) -> tuple[tuple[str, ...], dict[str, Floats]]:
    """The terms, and the columns of `tidy()` as quantiles × terms.

    By the delta method a margin is the combination of the coefficients that its gradient gives. Only
    linear fits have several quantiles, so one gradient serves all.
    """
    if design.interactions.observed.names and not is_binary(design.treatment):
        raise IvqteError("margins() needs a binary treatment when it interacts. Use predict().")
    values = coefficients_of(record)
    beyond = values.shape[1] - len(design.regressor_names)  # such as a probit's correlation
    coefficients = (*design.regressor_names, *record.terms[len(record.terms) - beyond :])
    points, weights = _points(design, response, at)
    shown = [-1, *(j for j, name in enumerate(design.covariates.names) if name in record.terms)]
    names = (design.regressor_names[0], *(design.covariates.names[j] for j in shown[1:]))
    estimates, errors, degrees = np.empty((3, len(values), len(names)))
    combinations = np.empty((len(coefficients), len(names)))
    for place, j in enumerate(shown):
        by_quantile = [_effects(design, response, points, b, j) for b in values]
        effects, gradients = zip(*by_quantile, strict=True)
        estimates[:, place] = np.array(effects) @ weights
        combinations[:, [place]] = gradient = (weights @ gradients[0])[:, None]
        combination = combined(record, coefficients, gradient, log, allow_for_ties=False)
        variances, degrees[:, place] = np.diag(combination.cov).copy(), combination.degrees[:, 0]
        if response.influence is not None:
            through_fit, variance = times(response.influence, gradient), combination.variances[0]
            # A sum over fixed effects has a variance, though each of them has none.
            variances = np.where(np.isnan(variances), variance.errors(through_fit) ** 2, variances)
            for q in range(len(values)) if at == "compliers" else ():
                averaging = _averaging(design, response, effects[q] - estimates[q, place])
                joint = variance.covariance(np.column_stack([averaging, through_fit[:, q]]))
                variances[q] += joint[0, 0] + 2 * joint[0, 1]
        is_known = ~np.isnan(record.errors[:, record.terms.index(names[place])])
        errors[:, place] = np.where(is_known, np.sqrt(variances), np.nan)
    columns = frames.interval(estimates, errors, record.inference.level, degrees)
    if ties := tied_intervals(record, combinations):
        ties.put(columns, record.inference.level)
    return names, columns


def _points(design: Design, response: Response, at: str) -> tuple[_Points, Floats]:
    interactions, covariates = design.interactions, design.covariates.values
    parts = (design.treatment, interactions.untreated, interactions.treated, covariates)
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
    """The effect of covariate j (of the treatment if -1) at each point, and its gradient.

    With the response F(x'β), it is F(x₁'β) - F(x₀'β) for a change from 0 to 1, and otherwise the
    derivative F'(x'β) ∂(x'β)/∂x_j. The gradient is in β, as points × coefficients.
    """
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
        gradient = high_gradient * top_slope[:, None] - low_gradient * bottom_slope[:, None]
        return top - bottom, gradient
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


def _averaging(design: Design, response: Response, deviations: Floats) -> Floats:
    """The influence of averaging each row's effect over a sample, and not over the population."""
    if response.compliers is None:
        return design.weights * deviations
    influence = response.compliers.influence(deviations[:, None])[:, 0]
    return np.asarray(influence / response.compliers.weights.sum())
