"""Intervals for a quantile regression whose fit passes through tied outcomes.

Its coefficients are then not normal, but its estimating equations

    S(b) = Σ w_i x_i (τ - 1{y_i < x_i'b})

still are. So S(b) + u = 0 is solved for many draws u of their sampling error (Parzen, Wei and Ying
1994), and the solutions' percentiles give the intervals. Each solution minimises the check loss
less u'b, which is called tilting the loss by u.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from ivqte.base.progress import track
from ivqte.inference.process import Simulation
from ivqte.numerics.arrays import Floats, Ints, blocks, distinct_rows, fingerprints, tamed
from ivqte.numerics.linalg import NEGLIGIBLE, gram
from ivqte.numerics.simplex import descend, jitter

MOST_TERMS = 100  # each draw is a linear program in all of them
_DRAWS = 256
# Percentiles cover 88% where two arms are both at the edge of a jump, and this brings that to 93.
_CAUTION = 1.12
_FARTHEST = 2.5  # the deviate beyond which the draws run out, and the ends are extrapolated
_DIGITS = 9  # values that agree to so many are equal, whatever rounding did to them
_BATCH_NUMBERS = 2**21


@dataclass(frozen=True)
class Draws:
    """Solutions of the equations with their sampling error added, as draws × terms."""

    values: Floats
    estimates: Floats

    def __call__(self, critical: Floats) -> Floats:
        """The percentile intervals at some critical values, as critical values × terms × 2. Each
        is widened to hold the estimate."""
        deviates = _CAUTION * critical
        tails = ndtr(-np.minimum(deviates, _FARTHEST))
        low = np.quantile(self.values, tails, axis=0, method="lower")
        high = np.quantile(self.values, 1 - tails, axis=0, method="higher")
        stretch = np.maximum(deviates / _FARTHEST - 1, 0.0)[:, None]
        low, high = (end + stretch * (end - np.median(self.values, axis=0)) for end in (low, high))
        return np.stack([np.minimum(low, self.estimates), np.maximum(high, self.estimates)], axis=2)


@dataclass(frozen=True)
class Solution:
    """A solved quantile regression, on a basis (rows × terms) that is orthonormal under `weights`."""

    basis: Floats
    weights: Floats
    residual: Floats
    tau: float

    @cached_property
    def rank_scores(self) -> Floats:
        """τ - 1{residual < 0}. A row on the fit takes the value in [τ - 1, τ] that balances the
        equations, and among several such solutions the one nearest to τ - 1/2."""
        on_fit = np.flatnonzero(self.residual == 0)
        scores = self.tau - (self.residual < 0) - 0.5 * (self.residual == 0)
        rows, imbalance = self.basis[on_fit], (self.weights * scores) @ self.basis
        move = rows @ np.linalg.lstsq(gram(rows, self.weights[on_fit]), imbalance, NEGLIGIBLE)[0]
        scores[on_fit] = np.clip(scores[on_fit] - move, self.tau - 1, self.tau)
        return np.asarray(scores)

    @cached_property
    def _scale(self) -> float:
        return float(np.abs(tamed(self.residual)).max() or 1.0)

    def draws(
        self, bias: Floats | float, cov: Floats, to_terms: Floats, centre: Floats, seed: int
    ) -> Floats:
        """Draws × terms, when the equations have this `bias` and covariance. `to_terms` turns the
        basis's coefficients into the terms', which are `centre` at this solution."""
        # Twelve rows a term, but more where the terms are few and each pivot is cheap.
        most_rows = min(max(2000 // len(cov), 12 * len(cov)), 1000)
        noise = Simulation(_DRAWS // 2, seed).normal(cov)
        values = centre + self.tilted(bias + np.vstack([noise, -noise]), most_rows) @ to_terms.T
        # A coefficient that is zero must be exactly so, as its sign decides a p-value.
        magnitudes = np.floor(np.log10(np.abs(to_terms).max(axis=1) * self._scale)).astype(int)
        return np.transpose(list(map(np.round, values.T, _DIGITS - magnitudes)))

    def tilted(self, tilts: Floats, most_rows: int) -> Floats:
        """The change in the coefficients under each of the `tilts` (draws × terms) that has a
        solution. At most `most_rows` rows below, on and above the fit stand for all the others."""
        width, tau = self.basis.shape[1], self.tau
        rows, weights = self._representatives(most_rows)
        # A tilt can exceed all that a rare dummy's rows resist. Two heavy artificial rows for each
        # coefficient, beyond every residual, keep the program bounded.
        basis = np.vstack([self.basis[rows], np.eye(width), np.eye(width)])
        residual = np.clip(self.residual[rows] / self._scale, -1, 1)
        residual = np.append(residual, np.repeat([2.0, -2.0], width))
        weights = np.append(weights, np.full(2 * width, 10 * self.weights.sum())) * len(rows)
        scores = np.append(self.rank_scores[rows], np.repeat([tau, tau - 1], width))
        # At the solution, the representatives' equations are given the value of the whole sample's.
        imbalance = (self.weights * self.rank_scores) @ self.basis
        tilts = (tilts + imbalance) * len(rows) - (weights * scores) @ basis
        untied = (residual + jitter(len(residual))) * weights
        columns, changes = basis.T * weights, []
        batches = [tilts[part] for part in blocks(len(tilts), columns.size, _BATCH_NUMBERS)]
        for batch in track(batches, "Intervals on ties", len(batches)):
            copies = np.broadcast_to(columns, (len(batch), *columns.shape))
            residuals, quantiles = np.tile(untied, (len(batch), 1)), np.full(len(batch), tau)
            vertices = descend(copies, residuals, quantiles, batch, NEGLIGIBLE)
            basic = vertices.basic[vertices.solved]
            changes.append((np.linalg.pinv(basis[basic]) @ residual[basic][:, :, None])[:, :, 0])
        return np.concatenate(changes) * self._scale

    def _representatives(self, most_rows: int) -> tuple[Ints, Floats]:
        """Some rows, each with the weight of those it stands for.

        They are densest near the fit, and do not depend on the order of the rows."""
        keys, scaled = fingerprints(self.basis), (self.residual / self._scale).round(_DIGITS)
        groups, first = distinct_rows(scaled, keys)
        weights, sides = np.bincount(groups, self.weights), np.sign(self.residual[first])
        # The sine scrambles equally distant rows, so that a run of them has all kinds of covariates.
        order = np.lexsort((np.sin(1e4 * keys[first]), np.abs(scaled[first])))
        rows, masses = [], []
        for side in (-1, 0, 1):
            members = order[(sides[order] == side) & (weights[order] > 0)]
            if count := min(len(members), most_rows):
                spacing = np.linspace(0, 1, count, endpoint=False) ** (3 if side else 1)
                starts = np.arange(count) + (spacing * (len(members) - count)).astype(int)
                rows.append(first[members[(starts + np.append(starts[1:], len(members))) // 2]])
                masses.append(np.add.reduceat(weights[members], starts))
        return np.concatenate(rows), np.concatenate(masses)
