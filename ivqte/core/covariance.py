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


def covariance(influence: Floats, units: Units, fitted_terms: int = 0) -> Floats:
    parts = _parts(influence, units, fitted_terms)
    cov = added(products := [sums.T @ sums * factor for sums, factor in parts])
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


def added(parts: Sequence[Floats]) -> Floats:
    """The sum of signed covariances. It can be indefinite, and then the correlations give way, so
    that no standard error depends on what else was estimated."""
    if len(parts) == 1:
        return parts[0]
    total = np.sum(parts, axis=0)
    np.fill_diagonal(total, _variances([np.diag(part) for part in parts]))
    known = np.ix_(*[np.diag(total) > 0] * 2)
    errors = np.sqrt(np.diag(total[known]))
    variances, axes = np.linalg.eigh(total[known] / np.outer(errors, errors))
    if variances.min(initial=0.0) < 0:
        root = axes * np.sqrt(np.maximum(variances, 0.0))
        root *= (errors / np.linalg.norm(root, axis=1))[:, None]
        total[known] = root @ root.T
    return np.asarray(total)
