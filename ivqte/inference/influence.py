"""An estimator's influence functions, made only if something needs more than their cross-product."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ivqte.core.covariance import covariance, usual_factor
from ivqte.design.units import Units
from ivqte.numerics.arrays import Floats, Ints

LONG = 20_000  # rows; with fewer, the whole matrix costs nothing


@dataclass(frozen=True)
class Influence:
    make: Callable[[], Floats]
    product: Callable[[], Floats | None] | None
    size: int  # of the first sample
    places: Ints  # the columns of the terms that are shown, as quantiles × terms

    @cached_property
    def whole(self) -> Floats:
        return self.make()

    @cached_property
    def shown(self) -> Floats:
        return columns_of(self.whole, self.places.ravel())

    def __getitem__(self, term: int) -> Floats:
        return self.shown[: self.size, term :: self.places.shape[1]]

    def covariance(self, units: Units, fitted_terms: int) -> Floats:
        plain = not (units.ways or units.scales) and units.repeats is None
        quick = self.product if plain and self.size >= LONG and "whole" not in vars(self) else None
        if quick and (found := quick()) is not None:
            own = found[np.ix_(*[self.places.ravel()] * 2)]
            return np.asarray(own * usual_factor(units, None, self.size, fitted_terms))
        return covariance(self.shown, units, fitted_terms, np.indices(self.places.shape)[1].ravel())


def columns_of(values: Floats, which: Ints) -> Floats:
    """Some columns in order, without a copy if they are the first."""
    return values[:, : len(which)] if which[-1] < len(which) else values.T[which].T
