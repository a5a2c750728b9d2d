"""Local logit: a kernel-weighted logit around each point (Frölich 2006)."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.kernel.smoother import Smoother, as_tiles
from ivqte.numerics.kernel.tiles import Tiles

# One imaginary row at the point itself, with a prior chance as its outcome, and a faint
# penalty on the slopes keep a window with separated outcomes finite.
PRIOR_ROWS = 1.0
SLOPE_PENALTY = 0.02
_MOST_STEPS = 60


def local_logit(linear: Smoother, outcome: Floats, prior: Floats) -> tuple[Floats, Smoother]:
    """The fitted chance in each row, and the smoother that is its derivative in the outcomes.

    `linear` maps the rows to themselves, and lends its windows and its degree.
    """
    points, place = linear.sources.points, linear.sources.place
    mass = np.bincount(place, linear.mass)
    share = np.bincount(place, linear.mass * outcome) / mass
    prior = np.bincount(place, linear.mass * prior) / mass
    chance, coefficients = np.empty(len(points)), np.zeros_like(linear.coefficients)
    for stretch in np.unique(linear.stretch):
        own = np.flatnonzero(linear.stretch == stretch)
        tiles = as_tiles(points, points.take(own), linear.bandwidth * stretch, linear.shape)
        for rows, near in tiles.groups("Local logits"):
            found = _solve(tiles, rows, near, mass, share, prior[own[rows]], coefficients.shape[1])
            chance[own[rows]], coefficients[own[rows]] = found
    return chance[place], replace(linear, coefficients=coefficients)


def _solve(
    tiles: Tiles, rows: Ints, near: Ints, mass: Floats, share: Floats, prior: Floats, width: int
) -> tuple[Floats, Floats]:
    parts = list(tiles.tiles(rows, near))
    point = np.zeros((len(rows), width))
    point[:, 0] = logit(prior)
    # In a window wider than the data the slopes are large numbers, and the penalty shrinks to suit.
    penalty = (
        SLOPE_PENALTY
        * np.append(0.0, np.minimum(1.0, np.ptp(tiles.columns, axis=1) ** 2 / 16))[:width]
    )
    for _ in range(_MOST_STEPS):
        chance = expit(point[:, 0])
        gradient = -penalty * point
        gradient[:, 0] = PRIOR_ROWS * (prior - chance)
        hessian = np.tile(np.diag(penalty), (len(rows), 1, 1))
        hessian[:, 0, 0] = PRIOR_ROWS * chance * (1 - chance)
        for tile in parts:
            fitted = chance[:, None] if width == 1 else 1 / (1 + np.exp(-tile.linear(point)))
            residual = tile.kernel * (share[tile.sources] - fitted)
            gradient += tile.moments(residual, mass[tile.sources], width)[:, 0]
            hessian += tile.moments(tile.kernel * fitted * (1 - fitted), mass[tile.sources], width)
        inverse = np.linalg.inv(hessian)
        step = (inverse @ gradient[:, :, None])[:, :, 0]
        # Damping by the Newton decrement keeps a far start from overshooting.
        gain = np.einsum("tk,tk->t", step, gradient) / hessian[:, 0, 0]
        point += step / np.maximum(1, np.sqrt(np.abs(gain)) / 1.5)[:, None]
        if gain.max() < 1e-10:
            break
    chance = expit(point[:, 0])
    return chance, inverse[:, 0] * (chance * (1 - chance))[:, None]
