"""Local logit: a kernel-weighted logit around each point (Frölich 2006)."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.kernel.smoother import Smoother, as_tiles
from ivqte.numerics.kernel.tiles import Tiles

# One imaginary row at the point itself, with a prior probability as its outcome, and a faint
# penalty on the slopes keep a window with separated outcomes finite.
PRIOR_ROWS = 1.0
SLOPE_PENALTY = 0.02
_MOST_STEPS = 60
_LONGEST_STEP = 1.5  # in log-odds; a longer Newton step from a far start can overshoot
_CONVERGED = 1e-10  # a squared step, in log-odds


def local_logit(linear: Smoother, outcome: Floats, prior: Floats) -> tuple[Floats, Smoother]:
    """The fitted probability in each row, and the smoother that is its derivative in the outcomes.

    `linear` maps the rows to themselves, and lends its windows and its degree.
    """
    points, place = linear.sources.points, linear.sources.place
    mass = np.bincount(place, linear.mass)
    share = np.bincount(place, linear.mass * outcome) / mass
    prior = np.bincount(place, linear.mass * prior) / mass
    fitted, coefficients = np.empty(len(points)), np.zeros_like(linear.coefficients)
    width = coefficients.shape[1]
    for stretch in np.unique(linear.stretch):
        targets = np.flatnonzero(linear.stretch == stretch)
        tiles = as_tiles(points, points.take(targets), linear.bandwidth * stretch, linear.shape)
        for rows, near in tiles.groups("Local logits"):
            at = targets[rows]
            fitted[at], coefficients[at] = _solve(tiles, rows, near, mass, share, prior[at], width)
    return fitted[place], replace(linear, coefficients=coefficients)


def _solve(
    tiles: Tiles, rows: Ints, near: Ints, mass: Floats, share: Floats, prior: Floats, width: int
) -> tuple[Floats, Floats]:
    """Newton's method at the targets `rows` together, each maximising
    Σ mass × K(u) × (share log Λ(b'(1, u)) + (1 - share) log(1 - Λ(b'(1, u)))) over the sources
    `near`, with the prior row and the penalty. It returns Λ(b₀), and the smoother's coefficients."""
    parts = list(tiles.tiles(rows, near))
    point = np.zeros((len(rows), width))
    point[:, 0] = logit(prior)
    # In a window wider than the data the slopes are large numbers, and the penalty shrinks to suit.
    shrinkage = np.minimum(1.0, np.ptp(tiles.columns, axis=1) ** 2 / 16)
    penalty = SLOPE_PENALTY * np.append(0.0, shrinkage)[:width]
    for _ in range(_MOST_STEPS):
        at_target = expit(point[:, 0])
        gradient = -penalty * point
        gradient[:, 0] = PRIOR_ROWS * (prior - at_target)
        hessian = np.tile(np.diag(penalty), (len(rows), 1, 1))
        hessian[:, 0, 0] = PRIOR_ROWS * at_target * (1 - at_target)
        for tile in parts:
            fitted = at_target[:, None] if width == 1 else 1 / (1 + np.exp(-tile.linear(point)))
            residual = tile.kernel * (share[tile.sources] - fitted)
            gradient += tile.moments(residual, mass[tile.sources], width)[:, 0]
            hessian += tile.moments(tile.kernel * fitted * (1 - fitted), mass[tile.sources], width)
        inverse = np.linalg.inv(hessian)
        step = (inverse @ gradient[:, :, None])[:, :, 0]
        # Damping by the Newton decrement keeps a far start from overshooting.
        gain = np.einsum("tk,tk->t", step, gradient) / hessian[:, 0, 0]
        point += step / np.maximum(1, np.sqrt(np.abs(gain)) / _LONGEST_STEP)[:, None]
        if gain.max() < _CONVERGED:
            break
    at_target = expit(point[:, 0])
    return at_target, inverse[:, 0] * (at_target * (1 - at_target))[:, None]
