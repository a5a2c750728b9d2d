"""Covariance as the cross-product of influence functions, summed within clusters first."""

import numpy as np

from ivqte.numerics.arrays import Floats, Ints, group_sums


def _by_unit(influence: Floats, clusters: Ints | None) -> tuple[Floats, float]:
    if clusters is None:
        return influence, 1.0
    count = int(clusters.max()) + 1
    return group_sums(influence, clusters, count), count / max(count - 1, 1)


def covariance(influence: Floats, clusters: Ints | None, fitted_terms: int = 0) -> Floats:
    """With G clusters the factor is G/(G - 1). `fitted_terms` adds that of least squares."""
    sums, factor = _by_unit(influence, clusters)
    if fitted_terms:
        rows = len(influence)
        factor *= (rows - (clusters is not None)) / (rows - fitted_terms)
    return np.asarray(sums.T @ sums * factor)


def standard_errors(influence: Floats, clusters: Ints | None) -> Floats:
    sums, factor = _by_unit(influence, clusters)
    return np.asarray(np.sqrt(np.einsum("nj,nj->j", sums, sums) * factor))
