"""The joint covariance of quantile regressions on independent rows, without their influence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivqte.first_step.scores.compliers import Reweighted
from ivqte.numerics.arrays import Bools, Floats, Ints, blocks


@dataclass(frozen=True)
class Planes:
    basis: Floats
    outcome: Floats
    coefficients: Floats  # basis × quantiles
    quantiles: Floats

    def sandwich(self, weights: Reweighted | Floats, inverses: Sequence[Floats | None]) -> Floats:
        """Each of the `inverses` is terms × basis, or None where there is no standard error."""
        width, count = self.coefficients.shape
        if isinstance(weights, Reweighted):
            return self._between(inverses, weights.product(self._moments, width * count))
        return self._between(inverses, self._meat(weights))

    def _between(self, inverses: Sequence[Floats | None], meat: Floats) -> Floats:
        width, count = self.coefficients.shape
        breads = np.array([np.full((width,) * 2, np.nan) if b is None else b for b in inverses])
        for _ in range(2):
            meat = (breads @ meat.reshape(count, width, -1)).reshape(meat.shape).T
        return np.asarray((meat + meat.T) / 2)

    def _below(self, rows: slice | Ints) -> Bools:
        return np.asarray(self.outcome[rows] < self.coefficients.T @ self.basis[rows].T)

    def _moments(self, rows: slice | Ints) -> Floats:
        slopes = self.quantiles[:, None] - self._below(rows)
        return np.asarray(
            (slopes[:, None] * self.basis[rows].T).reshape(self.coefficients.size, -1)
        )

    def _meat(self, weights: Floats) -> Floats:
        """Rows that lie between the same two planes have the same slopes, so each such layer needs
        one cross-product. The few rows at which planes cross are taken one by one."""
        (width, count), size = self.coefficients.shape, len(weights)
        layers = np.empty(size, dtype=np.min_scalar_type(count + 1))
        for rows in blocks(size, count + width):
            below = self._below(rows)
            layers[rows] = count - below.sum(axis=0, dtype=layers.dtype)
            layers[rows][(below[:-1] > below[1:]).any(axis=0)] = count + 1
        ends = np.cumsum(np.bincount(layers, minlength=count + 2))
        *ordered, crossed = np.split(np.argsort(layers, kind="stable"), ends[:-1])
        grams = np.zeros((count + 1, width, width))
        for gram, members in zip(grams, ordered, strict=True):
            for rows in blocks(len(members), min(width, 64)):
                part = self.basis.T.take(members[rows], axis=1) * weights[members[rows]]
                gram += part @ part.T
        slopes = self.quantiles[:, None] - (np.arange(count)[:, None] >= np.arange(count + 1))
        meat = np.tensordot(slopes[:, None] * slopes, grams, 1).transpose(0, 2, 1, 3)
        meat = meat.reshape(width * count, -1)
        for rows in blocks(len(crossed), 64):
            part = self._moments(crossed[rows]) * weights[crossed[rows]]
            meat += part @ part.T
        return np.asarray(meat)
