"""A fit's estimation error, from which any linear combination of its terms gets its own variance.

A correction for small samples, and the floor under a two-way variance, are made for one number at a
time. Combining corrected variances would make the error of d + 10 × d:x depend on where x has its
zero. So a combination's influence function and loadings are formed first, and those are corrected,
exactly as if the combination had been a term of the fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivqte.numerics.arrays import Floats, Ints
from ivqte.variance.linearisation import Linearisation
from ivqte.variance.small_sample import Correction, Gates
from ivqte.variance.units import Units

LONG = 20_000  # rows; with fewer, the whole influence function costs nothing to make or to keep


@dataclass(frozen=True)
class Errors:
    """Of some terms at each quantile."""

    cov: Floats  # of the estimates as quantiles × terms, read row by row
    correction: Correction


@dataclass(frozen=True)
class Estimation:
    """A fit's influence function, with all that decides how it is corrected."""

    influence: Callable[[], Floats]  # rows × (quantiles × terms), read row by row
    model: Linearisation
    gates: Gates
    terms: int
    units: Units  # of the influence's rows; those of a second sample follow the fit's own
    # The influence's cross-product, if there is a way to it that needs no matrix of all the rows.
    product: Callable[[], Floats | None] | None = None

    def of_terms(self, terms: Ints, order: Sequence[int], term_of: Ints) -> Errors:
        """The errors of the `terms` that are reported. `order` is as for `Gates.correct`, and
        `term_of` says which of them share a band."""
        size, is_whole = len(self.model.loadings), len(terms) == self.terms
        modelled = terms[terms < self.model.loadings.shape[1]]
        model = self.model
        if not is_whole:
            model = replace(model, loadings=model.loadings[:, modelled])
        correction = self._corrected(
            model, lambda j: self.influence()[:size, terms[j] :: self.terms], order
        )
        variance = correction.variance
        is_plain = not (self.units.ways or variance.hc_factors) and self.units.repeats is None
        if self.product and is_plain and size >= LONG and (product := self.product()) is not None:
            places = self.places(len(product), terms)
            cov = product[np.ix_(places, places)] * variance.factor(None, size)
        else:
            influence = self.columns(terms)
            cov = variance.covariance(influence, np.resize(term_of, influence.shape[1]))
        return _measured(cov, correction)

    def of_combinations(self, weights: Floats) -> Errors:
        """The errors of the combinations that `weights` (terms × combinations) makes at each quantile."""
        count, influence = weights.shape[1], times(self.influence(), weights)
        model = self.model.of_combinations(weights)
        correction = self._corrected(model, lambda j: influence[:, j::count], range(count))
        term_of = np.arange(influence.shape[1]) % count
        return _measured(correction.variance.covariance(influence, term_of), correction)

    def columns(self, terms: Ints) -> Floats:
        """The influence of some terms at each quantile, without a copy if that is all."""
        whole = self.influence()
        return whole if len(terms) == self.terms else whole.T[self.places(whole.shape[1], terms)].T

    def _corrected(
        self, model: Linearisation, influence: Callable[[int], Floats], order: Sequence[int]
    ) -> Correction:
        correction = self.gates.correct(model, influence, order)
        return replace(correction, variance=replace(correction.variance, units=self.units))

    def places(self, count: int, terms: Ints) -> Ints:
        return np.arange(count).reshape(-1, self.terms)[:, terms].ravel()


def times(values: Floats, weights: Floats) -> Floats:
    """Columns of quantiles × terms as columns of quantiles × combinations. A term that is missing
    spoils only the combinations that use it."""
    by_term = values.reshape(len(values), -1, len(weights))
    combined = [by_term[:, :, each != 0] @ each[each != 0] for each in weights.T]
    return np.stack(combined, axis=2).reshape(len(values), -1)


def _measured(cov: Floats, correction: Correction) -> Errors:
    unmeasured = np.tile(correction.unmeasured, len(cov) // len(correction.unmeasured))
    cov[unmeasured] = cov[:, unmeasured] = np.nan
    return Errors(cov, correction)
