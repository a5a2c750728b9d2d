"""The errors of linear combinations of a fit's terms, as contrasts and margins are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ivqte.base.findings import Log
from ivqte.inference.tied_regression import Draws
from ivqte.inference.ties import TiedIntervals, by_level
from ivqte.numerics.arrays import Floats
from ivqte.numerics.student import as_student
from ivqte.record.record import Coefficients, Record
from ivqte.variance.estimation import times
from ivqte.variance.sandwich import Variance, signed_sum


@dataclass(frozen=True)
class Combined:
    cov: Floats  # of the combinations at each quantile, as quantiles × combinations read row by row
    degrees: Floats  # quantiles × combinations
    variances: list[Variance]  # what each one's further statistics follow; none without the rows


def combined(
    record: Record, terms: Sequence[str], weights: Floats, log: Log, *, allow_for_ties: bool
) -> Combined:
    """`weights` is `terms` × combinations. With `allow_for_ties`, an error is the one that would
    reach the farther end of an interval on tied outcomes."""
    used = np.flatnonzero(weights.any(axis=1))
    terms, weights = [terms[j] for j in used.tolist()], weights[used]
    fit = record.rows.coefficients if record.rows else None
    is_one_term = np.count_nonzero(weights, axis=0).max() == 1 and set(terms) <= set(record.terms)
    if fit and not is_one_term and set(terms) <= set(fit.terms):
        return _from_influence(record, terms, weights, allow_for_ties=allow_for_ties)
    combination = _from_covariance(record, terms, weights, allow_for_ties=allow_for_ties)
    if not is_one_term and (np.isfinite(combination.degrees).any() or record.sample.clusters[1:]):
        log.warn(
            "errors",
            "This error combines those of single terms, each corrected by itself, so it can depend "
            "on where a covariate has its zero.",
            "Use a fresh fit that holds its rows, with any large factor in absorb=.",
        )
    return combination


def _from_covariance(
    record: Record, terms: Sequence[str], weights: Floats, *, allow_for_ties: bool
) -> Combined:
    """w'Vw, with the fewest degrees of freedom among its terms. A term that is not reported has none."""
    known = np.array([term in record.terms for term in terms])
    stand_ins = [term if term in record.terms else record.terms[0] for term in terms]
    places = np.column_stack([record.positions(term) for term in stand_ins])
    flat = places.ravel()
    cov = record.joint_cov(flat) if allow_for_ties else record.cov[np.ix_(flat, flat)]
    unknown = np.tile(~known, len(places))
    cov[unknown] = cov[:, unknown] = np.nan
    degrees = np.where(weights.T[:, None] != 0, record.degrees.ravel()[places], np.inf).min(axis=2)
    following = [record.rows.design.variance] * weights.shape[1] if record.rows else []
    return Combined(_quadratic_form(cov, weights), degrees.T, following)


def _quadratic_form(cov: Floats, weights: Floats) -> Floats:
    """W'VW within and between the quantiles."""
    return times(times(cov, weights).T, weights)


def _from_influence(
    record: Record, terms: Sequence[str], weights: Floats, *, allow_for_ties: bool
) -> Combined:
    """The combination is formed first, and then corrected for leverage as a single term would be."""
    fit = record.rows_for("").coefficients
    assert fit is not None
    every = np.zeros((len(fit.terms), count := weights.shape[1]))
    every[[fit.terms.index(term) for term in terms]] = weights
    errors, rule = fit.estimation.of_combinations(every), record.inference.rule
    cov, degrees = errors.cov, rule.interval_degrees(errors.correction.degrees, record.band_degrees)
    if fit.resampled and set(terms) <= set(fit.resampled.terms):
        parts = [_quadratic_form(part, weights) for part in fit.resampled.of_terms(terms)]
        refitted = signed_sum(parts, np.arange(len(cov)) % count)
        # A missing error, as on a mass point, stays missing. Where the refits failed, the formula stands.
        cov = np.where(np.isnan(cov) | np.isnan(refitted), cov, refitted)
    if allow_for_ties and fit.tied_draws:
        ratios = _widening(record, fit, every, np.sqrt(np.diag(cov)).reshape(-1, count), degrees)
        cov = cov * np.outer(ratios, ratios)
    elif allow_for_ties and record.ties and record.has_several_arms:  # as the widest of its terms
        positions = np.arange(record.values.size)
        each = np.nan_to_num(
            np.sqrt(np.diag(record.joint_cov(positions)) / np.diag(record.cov)), nan=1.0
        )
        used = each.reshape(record.values.shape)[:, :, None] * (every != 0)
        cov = cov * np.outer(ratios := used.max(axis=1).ravel(), ratios)
    return Combined(cov, degrees, [errors.correction.of_term(j) for j in range(count)])


def tied_intervals(record: Record, weights: Floats) -> TiedIntervals | None:
    """The intervals of some combinations of all the terms, where the fit's own allow for ties."""
    if (fit := record.rows_for("").coefficients) is None or not fit.tied_draws:
        return None
    shown, level = np.arange(weights.shape[1]), record.inference.level
    return by_level(_draws(record, fit, weights), shown, fit.tied_degrees, level)


def _draws(record: Record, fit: Coefficients, weights: Floats) -> dict[int, Draws]:
    centres = coefficients_of(record) @ weights
    return {j: Draws(draws @ weights, centres[j]) for j, draws in fit.tied_draws.items()}


def _widening(
    record: Record, fit: Coefficients, weights: Floats, errors: Floats, degrees: Floats
) -> Floats:
    """How many times farther than the usual interval the draws on tied outcomes reach."""
    normal, ratios = np.array([ndtri((1 + record.inference.level) / 2)]), np.ones(errors.shape)
    usual = errors * as_student(normal, degrees)
    for j, draws in _draws(record, fit, weights).items():
        ends = draws(as_student(normal, fit.tied_degrees[j]))[0]
        ratios[j] = np.fmax(1.0, np.abs(ends - draws.estimates[:, None]).max(axis=1) / usual[j])
    return ratios.ravel()


def coefficients_of(record: Record) -> Floats:
    """A regression's, as quantiles × terms, with those that fixed effects keep out of its table."""
    response = record.rows_for("").response
    if response is None or response.coefficients is None:
        return record.values
    return response.coefficients
