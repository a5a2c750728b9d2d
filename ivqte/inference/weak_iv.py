"""Anderson-Rubin sets, which never divide by the complier share and so hold at any strength."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ivqte.core.potential import PotentialOutcomes
from ivqte.core.reduced import Reduced
from ivqte.design.data import Design
from ivqte.inference import inversion
from ivqte.inference.inversion import Pieces
from ivqte.numerics.arrays import Floats
from ivqte.numerics.student import as_student

_KNOTS = 25  # the covariance is smooth in the rank, so it is interpolated between this many
_CANDIDATES = 400  # quantiles of each arm, of which every pair is tested
_PRECISION = 1e-3  # of a standard error, to which a set's ends are found


def ratio_set(moments: Floats, cov: Floats, level: float, degrees: float = np.inf) -> Pieces:
    """The values β that a test of moments[0] - β × moments[1] = 0 accepts (Fieller 1954).

    With A = moments moments' - critical² cov, they solve A₀₀ - 2 β A₀₁ + β² A₁₁ ≤ 0. That is an
    interval, two rays or the whole line.
    """
    form = np.outer(moments, moments) - as_student(ndtri((1 + level) / 2), degrees) ** 2 * cov
    curvature, centre = form[1, 1], form[0, 1]
    discriminant = centre**2 - curvature * form[0, 0]
    if curvature <= 0 and discriminant <= 0:
        return [(-np.inf, np.inf)]
    low, high = sorted((centre + np.array([-1, 1]) * np.sqrt(max(discriminant, 0.0))) / curvature)
    return [(low, high)] if curvature > 0 else [(-np.inf, low), (high, np.inf)]


def mean_set(outcomes: PotentialOutcomes, level: float) -> Pieces:
    """For LATE: the instrument's effect on Y - βD is zero."""
    sign = 2 * outcomes.treatment - 1
    pair = np.column_stack([outcomes.outcome, outcomes.treatment])
    values = (pair - pair.mean(axis=0)) * sign[:, None]
    cov = outcomes.variance.covariance(outcomes.total.influence(values))
    return ratio_set(outcomes.total.weights @ values, cov, level, outcomes.variance.degrees)


def linear_set(design: Design, estimate: float, error: float, level: float) -> Pieces:
    """The same for two-stage least squares. Several instruments are tested jointly."""
    reduced, degrees = Reduced.of(design), design.variance.degrees
    pair, count = np.column_stack([reduced.outcome, reduced.endogenous]), len(reduced.slopes)
    moments = (reduced.excluded.T * reduced.weights) @ pair
    # With several, the residuals are those under the null. Fitted ones would reject far too often.
    residuals = pair - reduced.excluded @ moments * (count == 1)
    influence = np.hstack([reduced.moments(residual) for residual in residuals.T])
    variance = replace(design.variance, fitted_terms=reduced.exogenous + (count == 1))
    cov = variance.covariance(influence)
    if count == 1:
        return ratio_set(moments[0], cov, level, degrees)

    def deviates(effect: float) -> Floats:
        mix = np.kron([1.0, -effect], np.eye(count))
        return inversion.whitened(moments @ [1.0, -effect], mix @ cov @ mix.T)

    (outcome, both), (_, treatment) = (pair.T * reduced.weights) @ pair
    spread = np.sqrt(outcome / treatment)
    error = error if error > 0 else spread
    points = inversion.grid(estimate, error, both / treatment, spread)
    critical = inversion.critical_value(level, count, degrees)
    return inversion.accepted(deviates, points, critical, _PRECISION * min(error, spread))


@dataclass(frozen=True)
class _Steps:
    """An arm's Σ W 1{Y ≤ q}, which is constant for q from `left` to `right`."""

    left: Floats
    right: Floats
    sums: Floats
    ranks: Floats
    knots: Floats  # the steps at which the covariance is computed, from the first to the last


@dataclass(frozen=True)
class _Candidates:
    """Some of those steps."""

    left: Floats
    right: Floats
    ratios: Floats  # the t statistics of the arm's moment
    knot: Floats  # the nearest


def _steps(outcomes: PotentialOutcomes, arm: int) -> _Steps:
    rows = outcomes.in_arm[arm]
    outcome = outcomes.outcome[rows]
    support, place, counts = np.unique(outcome, return_inverse=True, return_counts=True)
    sums = np.append(0.0, np.cumsum(np.bincount(place, outcomes.total.weights[rows])))
    ranks = np.append(0, np.cumsum(counts)) / rows.sum()
    after = np.searchsorted(ranks, np.linspace(0, 1, _KNOTS))
    # A knot on each side of a mass point keeps the interpolation from running across its jump.
    before = after[(after > 0) & (np.diff(ranks)[after - 1] > 1 / _KNOTS)] - 1
    knots = np.unique(np.append(after, before))
    return _Steps(np.append(-np.inf, support), np.append(support, np.inf), sums, ranks, knots)


def quantile_sets(
    outcomes: PotentialOutcomes, quantiles: Floats, level: float
) -> tuple[Floats, Floats]:
    """For each quantile, the least and greatest q₁ - q₀ among the pairs that a joint test of
    Σ W 1{D = d}(1{Y ≤ q_d} - τ) = 0 accepts."""
    steps = [_steps(outcomes, arm) for arm in (0, 1)]
    points = [(arm, value) for arm in (0, 1) for value in steps[arm].left[steps[arm].knots]]

    def below(j: int) -> Floats:
        arm, value = points[j]
        return np.asarray(outcomes.in_arm[arm] & (outcomes.outcome <= value), dtype=float)

    cov = outcomes.variance.covariance(outcomes.influence(below, len(points)))
    split = len(steps[0].knots)
    critical = inversion.critical_value(level, 2, outcomes.variance.degrees)
    bounds = np.empty((2, len(quantiles)))
    for j, tau in enumerate(quantiles):
        centring = np.eye(len(points))
        centring[:split, split - 1] -= tau
        centring[split:, -1] -= tau
        moments = centring @ cov @ centring.T
        errors = np.sqrt(np.maximum(np.diag(moments), 1e-300))
        zero = _candidates(steps[0], tau, errors[:split], critical)
        one = _candidates(steps[1], tau, errors[split:], critical)
        correlation = (moments / np.outer(errors, errors))[np.ix_(zero.knot, split + one.knot)]
        # Wald's statistic for two t statistics, multiplied out so that a correlation of one is safe.
        a, b = zero.ratios[:, None], one.ratios
        accepted = a**2 - 2 * correlation * a * b + b**2 <= critical * (1 - correlation**2) + 1e-12
        bounds[0, j] = (one.left - zero.right[:, None])[accepted].min()
        bounds[1, j] = (one.right - zero.left[:, None])[accepted].max()
    return bounds[0], bounds[1]


def _candidates(steps: _Steps, tau: float, errors: Floats, critical: float) -> _Candidates:
    """The values of one arm's quantile that its own moment does not already reject."""
    moment = steps.sums - tau * steps.sums[-1]
    ratios = moment / np.sqrt(np.interp(steps.ranks, steps.ranks[steps.knots], errors**2))
    passing = np.flatnonzero(ratios**2 <= critical)
    if len(passing) > _CANDIDATES:
        passing = passing[np.linspace(0, len(passing) - 1, _CANDIDATES).astype(int)]
    # Where the moment jumps across zero, as at a mass point, that outcome solves it exactly.
    jumps = 1 + np.flatnonzero(moment[:-1] * moment[1:] <= 0)
    jumps = jumps[np.unique(np.linspace(0, len(jumps) - 1, _CANDIDATES // 8).astype(int))]
    both = np.append(passing, jumps)
    knot = np.abs(steps.ranks[both, None] - steps.ranks[steps.knots]).argmin(axis=1)
    right = np.append(steps.right[passing], steps.left[jumps])
    ratios = np.append(ratios[passing], np.zeros(len(jumps)))
    return _Candidates(steps.left[both], right, ratios, knot)
