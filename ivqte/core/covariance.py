"""Covariance as the cross-product of influence functions, summed within clusters first."""

from collections.abc import Iterator, Sequence

import numpy as np

from ivqte.design.units import Units
from ivqte.numerics.arrays import Bools, Floats, Ints, group_sums

MATERIAL = 1.08  # an interval that is this much too short covers 93% for 95%


def usual_factor(units: Units, ids: Ints | None, size: int, fitted_terms: int) -> float:
    """With G clusters it is G/(G - 1). `fitted_terms` adds that of least squares."""
    count, rows = None if ids is None else int(ids.max()) + 1, units.rows(size)
    factor = 1.0 if count is None else count / max(count - 1, 1)
    return factor * (rows - bool(count)) / (rows - fitted_terms) if fitted_terms else factor


def _parts(influence: Floats, units: Units, fitted_terms: int) -> Iterator[tuple[Floats, float]]:
    """Each grouping's sums, and the signed factor on their cross-product."""
    for place, (sign, ids) in enumerate(units.signed()):
        sums = influence if ids is None else group_sums(influence, ids, int(ids.max()) + 1)
        if ids is None and units.repeats is not None:
            sums = sums / np.sqrt(units.repeats)[:, None]
        if place >= len(units.scales):
            yield sums, sign * usual_factor(units, ids, len(influence), fitted_terms)
            continue
        scales = units.scales[place]  # by term; a second sample's units have none
        sums = sums.copy(order="K")
        for term, column in enumerate(scales.T):
            sums[: len(scales), term :: scales.shape[1]] *= column[:, None]
        yield sums, sign


def covariance(
    influence: Floats, units: Units, fitted_terms: int = 0, term_of: Ints | None = None
) -> Floats:
    parts = _parts(influence, units, fitted_terms)
    cov = added(products := [sums.T @ sums * factor for sums, factor in parts], term_of)
    if not units.floored:
        return cov
    ratios = _raised([np.diag(each) for each in products])
    return np.asarray(cov * np.outer(ratios, ratios))


def standard_errors(influence: Floats, units: Units) -> Floats:
    parts = [np.einsum("nj,nj->j", sums, sums) * f for sums, f in _parts(influence, units, 0)]
    return np.asarray(np.sqrt(_variances(parts)) * (_raised(parts) if units.floored else 1))


def not_positive(influence: Floats, units: Units, fitted_terms: int = 0) -> Bools:
    """The estimates whose two-way variance is not positive, so that a one-way one stands in."""
    found = _parts(influence, units, fitted_terms)
    parts = [np.einsum("nj,nj->j", sums, sums) * factor for sums, factor in found]
    return np.asarray((np.sum(parts, axis=0) <= 0) & (np.max(parts, axis=0) > 0))


def _raised(parts: Sequence[Floats]) -> Floats:
    """The factor on each two-way error that brings it up to the larger one-way one."""
    total, most = _variances(parts), np.max(parts, axis=0)
    short = most > MATERIAL**2 * total
    return np.asarray(np.sqrt(np.divide(most, total, out=np.ones(len(total)), where=short)))


def _variances(parts: Sequence[Floats]) -> Floats:
    """Where two ways' sum is not positive, the larger of the two stands in."""
    total = np.sum(parts, axis=0)
    return np.asarray(np.where(total > 0, total, np.max(parts, axis=0)))


def added(parts: Sequence[Floats], term_of: Ints | None = None) -> Floats:
    """The sum of signed covariances, which can be indefinite.

    Its negative eigenvalues are then set to zero (Cameron, Gelbach and Miller 2011), in a way that
    keeps every standard error. `term_of` says which estimates are one term's quantiles. Their
    covariance is made as if they stood alone, so that no band depends on the other terms.
    """
    if len(parts) == 1:
        return parts[0]
    total = np.sum(parts, axis=0)
    np.fill_diagonal(total, _variances([np.diag(part) for part in parts]))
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
