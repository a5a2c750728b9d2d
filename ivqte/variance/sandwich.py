"""The variance object. Any number hands it an influence function, and gets its error.

An influence function here is a matrix of rows × estimates whose column sums are the estimation
errors, so it carries the 1/n. With ψ_g its sum over the rows of unit g, the covariance is

    V = c Σ_g (a_g ψ_g)(a_g ψ_g)'.

A unit is a row or a cluster. Usually a_g is 1, and c is G/(G - 1) for G clusters. For least squares
alone, c also has Stata's (n - 1)/(n - k), or n/(n - k) without clusters. After a correction for
small samples a_g restores what the fit took from unit g, and c is 1. Two ways of clustering add
their variances and subtract that of their cells (Cameron, Gelbach and Miller 2011).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.parts import Part
from ivqte.numerics.arrays import Bools, Floats, Ints, group_sums
from ivqte.variance.units import Units

MATERIAL = 1.08  # an interval that is this much too short covers 93% for 95%


@dataclass(frozen=True)
class Variance(Part):
    """How influence functions on some `units` become standard errors."""

    units: Units
    fitted_terms: int = 0  # the k of least squares; other estimators have no such factor
    # The a_g of each way of clustering, as units × terms. Estimate j is of term j mod terms.
    hc_factors: tuple[Floats, ...] = ()
    degrees: float = np.inf  # of freedom, for Student's t
    floored: bool = False  # whether a two-way error that falls well below a one-way one is raised

    def covariance(self, influence: Floats, term_of: Ints | None = None) -> Floats:
        """Estimates × estimates. `term_of` is as for `signed_sum`."""
        parts = [sums.T @ sums * factor for sums, factor in self._unit_sums(influence)]
        if len(parts) == 1:
            return np.asarray(parts[0])
        ratios = self._floor([np.diag(part) for part in parts], len(influence))
        return np.asarray(signed_sum(parts, term_of) * np.outer(ratios, ratios))

    def errors(self, influence: Floats) -> Floats:
        """The standard errors alone, which need no matrix of estimates × estimates."""
        parts = self._variances(influence)
        return np.asarray(np.sqrt(_total(parts)) * self._floor(parts, len(influence)))

    def repairs(self, influence: Floats) -> tuple[Bools, Bools]:
        """The two-way variances that are not positive, and those that are raised to the floor."""
        parts = self._variances(influence)
        not_positive = (np.sum(parts, axis=0) <= 0) & (np.max(parts, axis=0) > 0)
        return not_positive, self._floor(parts, len(influence)) > 1

    def unadjusted(self, influence: Floats) -> Floats:
        """The covariance without its factor G/(G - 1), and with no correction."""
        usual = Variance(self.units, floored=self.floored)
        return usual.covariance(influence) / usual.factor(self.units.clusters, len(influence))

    def factor(self, clusters: Ints | None, size: int) -> float:
        """The usual c, for `size` rows in these clusters."""
        count = None if clusters is None else int(clusters.max()) + 1
        of_clusters = 1.0 if count is None else count / max(count - 1, 1)
        return of_clusters * self._of_least_squares(size, is_clustered=bool(count))

    def of_term(self, term: int, degrees: float) -> "Variance":
        """What the statistics that are derived from one term follow. With finite `degrees` that
        term was corrected, and they take its factors."""
        factors = tuple(each[:, [term]] for each in self.hc_factors if np.isfinite(degrees))
        return replace(self, fitted_terms=0, hc_factors=factors, degrees=degrees)

    def _of_least_squares(self, size: int, *, is_clustered: bool) -> float:
        rows = self.units.rows(size)
        return (rows - is_clustered) / (rows - self.fitted_terms) if self.fitted_terms else 1.0

    def _unit_sums(self, influence: Floats) -> Iterator[tuple[Floats, float]]:
        """For each grouping, a_g ψ_g as units × estimates, and c with the grouping's sign."""
        for way, (sign, ids) in enumerate(self.units.signed()):
            sums = influence if ids is None else group_sums(influence, ids, int(ids.max()) + 1)
            if ids is None and self.units.repeats is not None:
                sums = sums / np.sqrt(self.units.repeats)[:, None]
            if way >= len(self.hc_factors):
                yield sums, sign * self.factor(ids, len(influence))
                continue
            factors, sums = self.hc_factors[way], sums.copy(order="K")
            for term, column in enumerate(factors.T):  # a second sample's units follow, with none
                sums[: len(factors), term :: factors.shape[1]] *= column[:, None]
            yield sums, sign

    def _variances(self, influence: Floats) -> list[Floats]:
        return [np.einsum("gj,gj->j", sums, sums) * c for sums, c in self._unit_sums(influence)]

    def _floor(self, parts: Sequence[Floats], size: int) -> Floats:
        """By chance a two-way variance can come out far below one of its own ways. This is the
        factor on each error that brings such a one up to the larger one-way error."""
        total, one_way = _total(parts), np.max(parts, axis=0)
        if not self.hc_factors:
            one_way = one_way / self._of_least_squares(size, is_clustered=True)
        is_short = (one_way > MATERIAL**2 * total) & self.floored
        squares = np.divide(one_way, total, out=np.ones(len(total)), where=is_short)
        return np.asarray(np.sqrt(squares))


def _total(parts: Sequence[Floats]) -> Floats:
    """The sum of signed variances. Where that is not positive, the larger way's stands in."""
    total = np.sum(parts, axis=0)
    return np.asarray(np.where(total > 0, total, np.max(parts, axis=0)))


def signed_sum(parts: Sequence[Floats], term_of: Ints | None = None) -> Floats:
    """The sum of signed covariances, which can be indefinite.

    Its negative eigenvalues are then set to zero (Cameron, Gelbach and Miller 2011), in a way that
    keeps every standard error. `term_of` says which estimates belong together, as one term's
    quantiles do. Their covariance is made as if they stood alone, so no band depends on other terms.
    """
    if len(parts) == 1:
        return parts[0]
    total = np.sum(parts, axis=0)
    np.fill_diagonal(total, _total([np.diag(part) for part in parts]))
    known = np.flatnonzero(np.diag(total) > 0)
    errors = np.sqrt(np.diag(total)[known])
    correlations = total[np.ix_(known, known)] / np.outer(errors, errors)
    if np.linalg.eigvalsh(correlations).min(initial=0.0) >= 0:
        return np.asarray(total)
    root = _unit_root(correlations)
    terms = np.zeros(len(known), int) if term_of is None else term_of[known]
    for term in np.unique(terms) if np.ptp(terms) else ():
        # The root with the term's own cross-product that is nearest to its rows (Procrustes).
        rows = np.flatnonzero(terms == term)
        alone = _unit_root(correlations[np.ix_(rows, rows)])
        left, _, right = np.linalg.svd(alone.T @ root[rows], full_matrices=False)
        root[rows] = alone @ left @ right
    total[np.ix_(known, known)] = root @ root.T * np.outer(errors, errors)
    return np.asarray(total)


def _unit_root(correlations: Floats) -> Floats:
    """R with rows of length one, for which RR' is the matrix without its negative eigenvalues."""
    variances, axes = np.linalg.eigh(correlations)
    root = axes * np.sqrt(np.maximum(variances, 0.0))
    return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))
