"""Series regression: nested blocks of terms, cut where cross-validation says."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.polynomial.legendre import legvander

from ivqte.base.limits import require_memory
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, Ints, distinct_rows, group_sums
from ivqte.numerics.bordered import Span
from ivqte.numerics.effects import Effects, Sloped, Within

HIGHEST_ORDER = 8  # it bounds the search, which costs a column of every covariate for each order
_ROWS_PER_TERM = 20  # a block that would leave fewer is not tried
_LEAST_LEFT = 0.01  # of 1 - leverage, so that a row that is fitted exactly has a finite error
_MOST_PRODUCTS = 120  # which a factor that is held as levels would exceed


def legendre(unit: Floats, order: int) -> Floats:
    """Orthogonal polynomials of degrees 1 to `order` in values between 0 and 1."""
    return np.asarray(legvander(2 * unit - 1, order)[:, 1:])


def covariate_blocks(covariates: Matrix) -> list[tuple[str, Floats]]:
    """A power series in the covariates, with a name for the model that ends at each block."""
    values = covariates.values
    count, width = values.shape
    require_memory(
        3 * count * (width * HIGHEST_ORDER + _MOST_PRODUCTS),
        "Cross-validating the series",
        'Spell out its terms, as in Series("poly(x, 3)").',
    )
    low, span = values.min(axis=0), np.ptp(values, axis=0)
    unit = (values - low) / np.where(span > 0, span, 1.0)
    levels = [len(np.unique(column)) for column in unit.T]
    powers = {j: legendre(unit[:, j], HIGHEST_ORDER) for j in range(width) if levels[j] > 2}
    pairs = [
        (a, b)
        for a, b in combinations(range(width), 2)
        if covariates.term_of[a] != covariates.term_of[b] and not covariates.effects
    ]
    blocks = [("order 1", unit)]
    for order in range(2, HIGHEST_ORDER + 1):
        if columns := [power[:, order - 1] for j, power in powers.items() if levels[j] > order]:
            blocks.append((f"order {order}", np.column_stack(columns)))
        if order == 2 and 0 < len(pairs) <= min(_MOST_PRODUCTS, count // (4 * _ROWS_PER_TERM)):
            products = np.column_stack([unit[:, a] * unit[:, b] for a, b in pairs])
            blocks.append(("order 2 with products", products))
    if width and not (powers or covariates.effects):
        cells, first = distinct_rows(*unit.T)
        if len(first) <= _MOST_PRODUCTS:
            blocks.append(("every cell", np.eye(len(first))[cells]))
    return blocks


def cross_validated(
    blocks: Sequence[Floats],
    response: Floats,
    weights: Floats,
    clusters: Ints | None,
    effects: Effects | None = None,
    sloped: Floats | None = None,
) -> tuple[Span, int]:
    """The span of the best leading blocks, and the number of the last one used.

    The first block is always used, and so are any `effects`. With the second block, each level of
    a single factor gets its own slope in `sloped`.
    """
    share, ends = weights / weights.sum(), np.cumsum([block.shape[1] for block in blocks])
    first = later = Within(effects, share) if effects else None
    if effects is not None:
        ends += effects.rank - 1
        if sloped is not None and len(effects.ids) == 1:
            ends[1:] += effects.rank - 1
            later = Sloped(effects, share, sloped)
    tried = max(1, int(np.sum(ends * _ROWS_PER_TERM <= len(response))))
    fits = _fits(blocks[: tried if later is first else 1], response, share, clusters, first)
    if len(fits) < tried:
        fits += _fits(blocks[:tried], response, share, clusters, later)[1:]
    errors = np.array([error for error, _ in fits])
    # A block must gain more than rounding, so that the choice does not hang on the rows' order.
    best = int(np.argmax(errors <= errors.min() * (1 + 1e-9) + 1e-20))
    return fits[best][1], best


def _fits(
    blocks: Sequence[Floats],
    response: Floats,
    share: Floats,
    clusters: Ints | None,
    within: Within | None,
) -> list[tuple[float, Span]]:
    """The cross-validated error of the fit that ends at each block.

    A row's error without itself is e / (1 - h) = e + h e / (1 - h), for its residual e and leverage
    h. Without its cluster, h and h e become the row's fitted values from its cluster's ones and
    residuals. That is right to first order, and exact for a cluster of repeated rows.
    """
    columns = np.concatenate([block.T for block in blocks]).T
    whole = Span.of(columns, share, within)
    ends = np.cumsum([block.shape[1] for block in blocks])
    sizes = np.searchsorted(whole.mapping.kept, ends) + (within is None)
    residual = within.residual(response) if within else response.copy()
    leverage = within.self_fit(share, clusters) if within else np.zeros(len(response))
    basis, fits = whole.basis, []
    for start, end in zip([0, *sizes], sizes, strict=False):
        new = basis[:, start:end]
        residual -= new @ (new.T @ (share * response))
        leverage += _from_own_cluster(new, share, clusters)
        refitted = leverage * residual
        if clusters is not None:
            refitted = _from_own_cluster(basis[:, :end], share * residual, clusters)
            refitted += within.self_fit(share * residual, clusters) if within else 0.0
        error = share @ (residual + refitted / np.maximum(1 - leverage, _LEAST_LEFT)) ** 2
        fits.append((float(error), replace(whole, basis=basis[:, :end])))
    return fits


def _from_own_cluster(basis: Floats, values: Floats, clusters: Ints | None) -> Floats:
    """Each row's fitted value from the `values` of its own cluster alone."""
    if clusters is None:
        return np.asarray(np.einsum("nk,nk->n", basis, basis) * values)
    sums = group_sums(basis * values[:, None], clusters, int(clusters.max()) + 1)
    return np.asarray(np.einsum("nk,nk->n", basis, sums[clusters]))
