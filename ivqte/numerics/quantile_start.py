"""Starting values for quantile regression: Newton steps on the smoothed check loss.

Only speed depends on this module. The simplex reaches the optimum from any start.
"""

import numpy as np

from ivqte.base.progress import track
from ivqte.numerics.arrays import Floats

_MOST_STEPS = 12
_SAMPLE = 4000  # rows that are enough to place a band or shift a plane


def check_loss(residual: Floats, weights: Floats, tau: float) -> float:
    """Koenker and Bassett's objective."""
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
    the median, and each quantile starts from its neighbour.
    """
    width, count = columns.shape
    found = np.empty((width, len(quantiles)))
    sample = slice(None, None, max(1, count // _SAMPLE))
    sample_columns = np.ascontiguousarray(columns[:, sample])
    order = np.argsort(np.abs(quantiles - 0.5), kind="stable")
    for place, j in enumerate(track(order, "Quantiles", len(order))):
        tau = quantiles[j]
        solved = order[:place]
        neighbour = solved[np.abs(quantiles[solved] - tau).argmin()] if place else None
        guess = start.copy() if neighbour is None else found[:, neighbour].copy()
        residual = outcome[sample] - guess @ sample_columns
        rank = int(tau * len(residual))
        guess[0] += np.partition(residual, rank)[rank]
        found[:, j] = _newton(columns, outcome, weights, reach, tau, guess, band, sample)
    return found


def _newton(
    columns: Floats,
    outcome: Floats,
    weights: Floats,
    reach: Floats,
    tau: float,
    coefficients: Floats,
    band: int,
    sample: slice,
) -> Floats:
    width, count = columns.shape
    if 2 * band > count:
        return coefficients
    residual = outcome - coefficients @ columns
    loss = check_loss(residual, weights, tau)
    for _ in range(_MOST_STEPS):
        distance = np.abs(residual) / reach
        rank = len(distance[sample]) * band // count
        half_width = np.partition(distance[sample], rank)[rank]
        if half_width < 1e-9:  # the plane lies on a mass point
            break
        inside = np.flatnonzero(distance < half_width)
        window = 2 * half_width * reach[inside]
        slopes = tau - (residual < 0)
        slopes[inside] = tau - 0.5 + residual[inside] / window
        gradient = columns @ (slopes * weights)
        near = columns[:, inside]
        hessian = (near * (weights[inside] / window)) @ near.T
        hessian.flat[:: width + 1] += 0.02 * hessian[0, 0] + 1e-12
        step = np.linalg.solve(hessian, gradient)
        if gradient @ gradient < width * band / 4:  # within the smoothing's own error after this
            return np.asarray(coefficients + step)
        move = step @ columns
        for length in (1.0, 0.4, 0.1, 0.02):
            trial = residual - length * move
            if (trial_loss := check_loss(trial, weights, tau)) < loss:
                coefficients, residual, loss = coefficients + length * step, trial, trial_loss
                break
        else:
            break
    return coefficients
