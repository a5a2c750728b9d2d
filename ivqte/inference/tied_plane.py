"""Intervals for a quantile regression whose plane passes through tied outcomes.

The estimating equations are normal even then. They are solved again with their sampling error
added (Parzen, Wei and Ying 1994), and the solutions' percentiles give the intervals.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ivqte.base.progress import track
from ivqte.inference.process import Simulation
from ivqte.numerics.arrays import Floats, Ints, blocks, distinct_rows, tamed
from ivqte.numerics.linalg import gram
from ivqte.numerics.simplex import descend

MOST_TERMS = 100
_DRAWS = 256
# Percentiles cover 88% where two arms are both at the edge of a jump, and this brings that to 93.
_CAUTION = 1.12
_FARTHEST = 2.5  # the deviate beyond which the draws run out, and the ends are extrapolated


@dataclass(frozen=True)
class Plane:
    """A solved regression, on a basis that is orthonormal under `weights`."""

    basis: Floats
    weights: Floats
    residual: Floats
    tau: float

    def slopes(self) -> Floats:
        """τ less the share of each row that lies below. A row on the plane takes the share that
        balances the equations."""
        on = np.flatnonzero(self.residual == 0)
        slopes = self.tau - (self.residual < 0) - 0.5 * (self.residual == 0)
        rows, weights = self.basis[on], self.weights[on]
        gap = (self.weights * slopes) @ self.basis
        move = rows @ np.linalg.lstsq(gram(rows, weights), gap, rcond=1e-10)[0]
        slopes[on] = np.clip(slopes[on] - move, self.tau - 1, self.tau)
        return np.asarray(slopes)


def draws(
    plane: Plane,
    pull: Floats,
    cov: Floats,
    back: Floats,
    centre: Floats,
    estimates: Floats,
    seed: int,
) -> "Draws":
    """The equations have the bias `pull` and the covariance `cov`. `back` turns the basis's
    coefficients into the terms', which are `centre` on the plane."""
    most = min(max(2000 // len(cov), 12 * len(cov)), 1000)
    noise = Simulation(_DRAWS // 2, seed).normal(cov)
    moves = solutions(plane, pull + np.vstack([noise, -noise]), most) @ back.T
    digits = 9 - np.floor(np.log10(np.abs(back).max(axis=1) * _span(plane))).astype(int)
    rounded = [
        np.round(own, places) for own, places in zip((centre + moves).T, digits, strict=True)
    ]
    return Draws(np.transpose(rounded), estimates)


@dataclass(frozen=True)
class Draws:
    """Solutions of the equations with their sampling error added, as draws × terms."""

    values: Floats
    estimates: Floats

    def __call__(self, critical: Floats) -> Floats:
        """The percentile intervals at some critical values, as critical values × terms × 2."""
        deviates = _CAUTION * critical
        tails, ends = ndtr(-np.minimum(deviates, _FARTHEST)), []
        stretch = np.maximum(deviates / _FARTHEST - 1, 0.0)[:, None]
        for ranks, method, outer in (
            (tails, "lower", np.minimum),
            (1 - tails, "higher", np.maximum),
        ):
            end = np.quantile(self.values, ranks, axis=0, method=method)  # type: ignore[call-overload]
            ends.append(
                outer(end + stretch * (end - np.median(self.values, axis=0)), self.estimates)
            )
        return np.stack(ends, axis=2)


def _span(plane: Plane) -> float:
    return float(np.abs(tamed(plane.residual)).max() or 1.0)


def solutions(plane: Plane, tilts: Floats, most: int) -> Floats:
    """The change in the coefficients under each tilt of the loss, from at `most` so many rows
    below, on and above the plane."""
    width, slopes, span = plane.basis.shape[1], plane.slopes(), _span(plane)
    rows, weights = _stand_ins(plane, most)
    # A tilt can exceed all that a rare dummy's rows resist, so far walls bound each coefficient.
    basis = np.vstack([plane.basis[rows], np.eye(width), np.eye(width)])
    residual = np.concatenate(
        [np.clip(plane.residual[rows] / span, -1, 1), np.repeat([2.0, -2.0], width)]
    )
    weights = np.append(weights, np.full(2 * width, 10 * plane.weights.sum())) * len(rows)
    own = np.concatenate([slopes[rows], np.repeat([plane.tau, plane.tau - 1], width)])
    # The stand-ins feel the same force on the plane as all the rows do.
    tilts = (tilts + (plane.weights * slopes) @ plane.basis) * len(rows) - (weights * own) @ basis
    shaken = residual + np.random.default_rng(0).uniform(-1e-9, 1e-9, len(residual))
    columns, found = basis.T * weights, np.zeros((len(tilts), width))
    parts = list(blocks(len(tilts), columns.size, 2**21))
    for part in track(parts, "Intervals on ties", len(parts)):
        count = len(tilts[part])
        vertices = descend(
            np.broadcast_to(columns, (count, *columns.shape)),
            np.tile(shaken * weights, (count, 1)),
            np.full(count, plane.tau),
            tilts[part],
            1e-10,
        )
        basic = vertices.basic
        found[part] = (np.linalg.pinv(basis[basic]) @ residual[basic][:, :, None])[:, :, 0]
        found[part][~vertices.solved] = np.nan
    return found[np.isfinite(found[:, 0])] * span


def _stand_ins(plane: Plane, most: int) -> tuple[Ints, Floats]:
    """Some rows, each with the weight of those it stands for.

    They are densest near the plane, and do not depend on the order of the rows."""
    width = plane.basis.shape[1]
    mix = (plane.basis @ np.cos(np.arange(width) * np.e)).round(9)
    groups, first = distinct_rows((plane.residual / _span(plane)).round(9), mix)
    weights, residual = np.bincount(groups, plane.weights), plane.residual[first]
    order = np.lexsort((np.sin(1e4 * mix[first]), (np.abs(residual) / _span(plane)).round(9)))
    rows, masses = [], []
    for side in (-1, 0, 1):
        own = order[(np.sign(residual[order]) == side) & (weights[order] > 0)]
        starts = np.arange(len(own))
        if len(own) > most:
            shape = np.linspace(0, 1, most, endpoint=False) ** (1 + 2 * abs(side))
            starts = np.arange(most) + (shape * (len(own) - most)).astype(int)
        if len(own):
            rows.append(first[own[(starts + np.append(starts[1:], len(own))) // 2]])
            masses.append(np.add.reduceat(weights[own], starts))
    return np.concatenate(rows), np.concatenate(masses)
