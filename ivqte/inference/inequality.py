"""Measures of inequality in each potential outcome, with their influence functions."""

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.numerics.arrays import Floats

_Measure = tuple[float, Floats]  # a value, and the h whose weighted sum is its error


def inequality(
    outcomes: PotentialOutcomes, lower: float, upper: float, *, relative: bool, log: Log
) -> tuple[list[str], Floats, Floats]:
    """The measures' names, their values (measures × arms), and the errors of their differences, or
    if `relative`, of the differences in their logarithms."""
    names = [f"Q({upper:g}) - Q({lower:g})", f"Q({upper:g}) / Q({lower:g})", "Variance", "Gini"]
    ends = np.array([lower, upper])
    arms = [
        [*_spreads(outcomes, d, ends, log), _variance(outcomes, d), _gini(outcomes, d, log)]
        for d in (0, 1)
    ]
    changes = [[h / value if relative else h for value, h in arm] for arm in arms]
    effects = np.subtract(changes[1], changes[0])
    finite = np.nan_to_num(effects, posinf=0.0, neginf=0.0)
    errors = outcomes.variance.errors(outcomes.influence(lambda j: finite[j], len(effects)))
    errors[~np.isfinite(effects).all(axis=1)] = np.nan
    return names, np.array([[value for value, _ in arm] for arm in arms]).T, errors


def _spreads(outcomes: PotentialOutcomes, arm: int, ends: Floats, log: Log) -> list[_Measure]:
    """The range and the ratio of two quantiles (Frölich and Melly's Section 2.1), by the delta method."""
    low, high = outcomes.arms[arm].quantile(ends)
    slopes = outcomes.sparsities(arm, ends)
    below, above = (outcomes.quantile_deviation(arm, ends[j], slopes[j]) for j in (0, 1))
    if np.isnan(slopes).any():
        below = below * np.nan
        log.warn(
            "mass_point",
            "A quantile of the range and the ratio lies on a mass point, so they get no standard "
            "error.",
            "Move lower= or upper= off it.",
        )
    if low <= 0:
        log.warn(
            "undefined",
            "The lower quantile is not positive, so the ratio is undefined.",
            "Raise lower=.",
        )
        return [(high - low, above - below), (np.nan, below * np.nan)]
    return [(high - low, above - below), (high / low, (above - high / low * below) / low)]


def _variance(outcomes: PotentialOutcomes, arm: int) -> _Measure:
    squares = (outcomes.outcome - outcomes.mean(arm)) ** 2
    return outcomes.average(arm, squares), outcomes.deviation(arm, squares)


def _gini(outcomes: PotentialOutcomes, arm: int, log: Log) -> _Measure:
    """G = E|Y - Y'| / 2μ, whose influence is that of the mean of (E|y - Y| - G y) / μ.

    The distance is E|y - Y| = y (2 F(y) - 1) + μ - 2 E[Y 1{Y ≤ y}].
    """
    outcome, mean, distribution = outcomes.outcome, outcomes.mean(arm), outcomes.arms[arm]
    if mean <= 0:
        log.warn(
            "undefined",
            "A mean is not positive, so the Gini coefficient is undefined.",
            "Use the variance.",
        )
        return np.nan, outcome * np.nan
    if outcome.min() < 0:
        log.warn("undefined", "Some outcomes are negative, so the Gini coefficient can exceed one.")
    partial = np.cumsum(np.diff(distribution.raw, prepend=0.0) * distribution.support)
    lesser = np.append(0.0, partial)[np.searchsorted(distribution.support, outcome, side="right")]
    distance = outcome * (2 * distribution.at(outcome, raw=True) - 1) + mean - 2 * lesser
    gini = outcomes.average(arm, distance) / (2 * mean)
    return gini, outcomes.deviation(arm, (distance - gini * outcome) / mean)
