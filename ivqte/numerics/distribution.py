"""The distribution that signed weights put on a sample of outcomes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ivqte.numerics import mass_points
from ivqte.numerics.arrays import Floats, Ints, order_statistic
from ivqte.numerics.links import normal_density

_REACHED = 1e-11  # a cdf this close to tau has reached it, whatever the order of summation
# Hall and Sheather's (1988) half-width at the median is 2.4 n^(-1/3) on the probit scale. This one
# is a little wider, because its weights taper.
_WINDOW = 2.8
_OFFSETS = np.linspace(-1, 1, 202)[1:-1]  # the points of the window at which the quantiles are read


@dataclass(frozen=True)
class Distribution:
    """A step function on the sorted distinct outcomes."""

    support: Floats
    counts: Ints
    raw: Floats  # the running sum of the normalised weights; need not be monotone
    cdf: Floats

    def at(self, values: Floats, *, raw: bool = False) -> Floats:
        """The cdf at `values`."""
        index = np.searchsorted(self.support, values, side="right") - 1
        return np.where(index >= 0, (self.raw if raw else self.cdf)[index], 0.0)

    def position(self, quantiles: Floats) -> Ints:
        index = np.searchsorted(self.cdf, np.asarray(quantiles) - _REACHED)
        return np.asarray(np.minimum(index, len(self.support) - 1))

    def quantile(self, quantiles: Floats) -> Floats:
        """The smallest outcome at which the cdf reaches each quantile."""
        return np.asarray(self.support[self.position(quantiles)])

    def sparsity(self, tau: float, error: float) -> float:
        """The slope of the quantile function at `tau`, or NaN on a mass point.

        `error` is the sampling error of the cdf there. The slope is a local regression of the
        quantile function on the normal quantile, which adapts to skewed outcomes and is positive
        even when signed weights would make a kernel density negative. The window stops short of
        any mass point.
        """
        centre, width = ndtri(tau), self.window(tau, error)
        low, high = centre - width, centre + width
        here = self.position(np.array(tau))
        for atom in self._ties(ndtr(low), ndtr(high)):
            before = self.cdf[atom - 1] if atom else 0.0
            if mass_points.is_mass_point(self.cdf[atom] - before, error):
                if atom == here:
                    return np.nan
                if atom < here:
                    low = max(low, ndtri(self.cdf[atom]))
                else:
                    high = min(high, ndtri(before))
        values = self.quantile(ndtr((low + high) / 2 + _OFFSETS * (high - low) / 2))
        if values[-1] == values[0]:
            return np.nan
        weights = (1 - _OFFSETS**2) * _OFFSETS
        slope = weights @ (values - values[0]) / (weights @ _OFFSETS) / ((high - low) / 2)
        return float(slope / density_at_quantile(tau))

    def window(self, tau: float, error: float) -> float:
        """Half its width on the probit scale: c n^(-1/3), for the n that the `error` implies.
        It stops at one, since over a wider window a skewed quantile function is far from a line."""
        return float(min(1.0, _WINDOW * (error**2 / (tau * (1 - tau))) ** (1 / 3)))

    def largest_tie(self, low: float, high: float) -> float:
        """The largest jump that tied rows give the cdf between two of its values."""
        atoms = self._ties(low, high)
        return float(np.max(self.cdf[atoms] - self.cdf[atoms - 1] * (atoms > 0), initial=0.0))

    def has_material_tie(self, tau: float, error: float) -> bool:
        """Whether the quantile could land on one, if the cdf has this sampling `error`."""
        reach = mass_points.WITHIN_REACH * error
        return mass_points.is_material(self.largest_tie(tau - reach, tau + reach), error)

    def _ties(self, low: float, high: float) -> Ints:
        first, last = self.position(np.array([low, high]))
        is_tie = self.counts[first : last + 1] >= mass_points.TIED_ROWS
        return np.asarray(first + np.flatnonzero(is_tie))


def density_at_quantile(tau: float) -> float:
    """φ(Φ⁻¹(τ))."""
    return float(normal_density(ndtri(tau)))


def weighted_quantile(values: Floats, weights: Floats, shares: Any) -> Any:
    """One quantile or several, under positive weights. Equal weights need no sorting."""
    if weights.min() < weights.max():
        return weighted_distribution(values, weights).quantile(shares)[()]
    ranks = np.maximum(np.ceil(np.multiply(shares, len(values)) - 1e-9).astype(int) - 1, 0)
    return np.reshape([order_statistic(values, rank) for rank in ranks.flat], ranks.shape)[()]


def weighted_distribution(
    outcome: Floats, weights: Floats, *, running_max: bool = False
) -> Distribution:
    order = np.argsort(outcome)
    outcome, weights = outcome[order], weights[order]
    del order
    raw, counts = np.cumsum(weights, out=weights), np.broadcast_to(1, len(outcome))
    if not (new := outcome[1:] != outcome[:-1]).all():
        ends = np.append(np.flatnonzero(new), len(outcome) - 1)
        outcome, raw, counts = outcome[ends], raw[ends], np.diff(ends, prepend=-1)
    return Distribution(outcome, counts, *proper(raw, running_max=running_max))


def proper(sums: Floats, *, running_max: bool) -> tuple[Floats, Floats]:
    """A running sum of weights, normalised, and then made a cdf.

    The rule is to sort the cdf's values over the distinct outcomes (rearrangement: Chernozhukov,
    Fernández-Val and Galichon 2010), or with `running_max` the map φ of Hsu, Lai and Lieli.
    Each distinct outcome counts equally, whatever their spacing, so that the quantiles follow any
    increasing transformation of the outcome.
    """
    raw = sums / sums[-1]
    monotone = np.maximum.accumulate(raw) / raw.max() if running_max else np.sort(raw)
    return raw, np.clip(monotone, 0.0, 1.0, out=monotone)
