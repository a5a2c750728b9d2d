"""Starting values for quantile regression: Newton steps on the smoothed check loss.

Only speed depends on this module. The simplex reaches the optimum from any start.
"""

import numpy as np
from scipy.special import ndtri

from ivqte.base.progress import track
from ivqte.numerics.arrays import Floats

_MOST_STEPS = 12
_NEAR = 4.0  # a squared gradient under this many times terms × band is the smoothing's own error
_RIDGE = 0.02  # of the density, for a term that has no row in the band
_ON_A_MASS_POINT = 1e-9  # a narrower band holds only tied rows, and has no curvature
_TREND = 3  # solved quantiles, whose trend gives the next one's start
_SAMPLE = 4000  # rows that are enough to place a band or shift a fit


def check_loss(residual: Floats, weights: Floats, tau: float) -> float:
    """Koenker and Bassett's objective: Σ w ρ_τ(e), with ρ_τ(e) = e (τ - 1{e < 0})."""
    return float(tau * (weights @ residual) - weights @ np.minimum(residual, 0.0))


def approach(
    columns: Floats,
    outcome: Floats,
    weights: Floats,
    reach: Floats,
    quantiles: Floats,
    start: Floats,
    band: int,
) -> Floats:
    """Near-optimal coefficients by quantile, smoothing over about `band` rows.

    `columns` is k × n and orthonormal, with the constant first. The work moves outwards from
    the median, and each quantile starts from its neighbours.
    """
    width, count = columns.shape
    starts = np.empty((width, len(quantiles)))
    sample = slice(None, None, max(1, count // _SAMPLE))
    sample_columns = np.ascontiguousarray(columns[:, sample])
    order, deviates = np.argsort(np.abs(quantiles - 0.5), kind="stable"), ndtri(quantiles)
    total = columns @ weights
    for place, j in enumerate(track(order, "Quantiles", len(order))):
        tau, solved = quantiles[j], order[:place]
        nearest = solved[np.argsort(np.abs(quantiles[solved] - tau), kind="stable")[:_TREND]]
        guess = starts[:, nearest[0]].copy() if place else start.copy()
        known = deviates[nearest]
        if place > 1 and abs(gap := deviates[j] - known[0]) < 2 * np.ptp(known):
            guess += gap * (guess - starts[:, nearest[-1]]) / (known[0] - known[-1])
        residual = outcome[sample] - guess @ sample_columns
        below = np.mean(residual < 0)
        if not place or abs(below - tau) > 3 * np.sqrt(tau * (1 - tau) / len(residual)):
            guess[0] += np.partition(residual, rank := int(tau * len(residual)))[rank]
        starts[:, j] = _newton(columns, outcome, weights, reach, tau, guess, band, sample, total)
    return starts


def _newton(
    columns: Floats,
    outcome: Floats,
    weights: Floats,
    reach: Floats,
    tau: float,
    coefficients: Floats,
    band: int,
    sample: slice,
    total: Floats,
) -> Floats:
    width, count = columns.shape
    if 2 * band > count:
        return coefficients
    residual = outcome - coefficients @ columns
    for _ in range(_MOST_STEPS):
        distance = np.abs(residual[sample]) / reach[sample]
        rank = len(distance) * band // count
        half_width = np.partition(distance, rank)[rank]
        if half_width < _ON_A_MASS_POINT:
            break
        inside = np.flatnonzero(np.abs(residual) < half_width * reach)
        window, near = 2 * half_width * reach[inside], columns.take(inside, axis=1)
        close = residual[inside]
        smoothing = ((close < 0) - 0.5 + close / window) * weights[inside]
        gradient = tau * total - columns @ (weights * (residual < 0)) + near @ smoothing
        hessian = (near * (weights[inside] / window)) @ near.T
        hessian.flat[:: width + 1] += _RIDGE * hessian[0, 0] + 1e-12
        step = np.linalg.solve(hessian, gradient)
        if gradient @ gradient < _NEAR * width * band:
            return np.asarray(coefficients + step)
        move, loss = step @ columns, check_loss(residual, weights, tau)
        for length in (1.0, 0.4, 0.1, 0.02):
            trial = residual - length * move
            if check_loss(trial, weights, tau) < loss:
                coefficients, residual = coefficients + length * step, trial
                break
        else:
            break
    return coefficients
