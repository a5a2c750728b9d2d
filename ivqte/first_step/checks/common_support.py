"""Whether each treatment arm reaches the target population: its rows, and its covariates' means."""

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import listing
from ivqte.first_step.regressions.arm_regressions import ArmRegressions, Imputation
from ivqte.first_step.terms import smoothing
from ivqte.first_step.terms.candidates import underlying
from ivqte.first_step.terms.specification import term_names
from ivqte.numerics.arrays import Bools, Floats, Ints, distinct_rows, effective_rows
from ivqte.numerics.kernel.shapes import Points

_HARMFUL = 0.5  # standard errors of bias, at which a 95% interval covers 92%
_MARGIN = 2.0  # the bias is estimated, and must pass that by so many of its own standard errors
_PROBES = 600  # rows; enough to measure a share
_FULL_CELL = 30  # rows of one arm, for a cell to be searched by itself
_ISOLATED = 1.25  # times the gap that one in a hundred of the arm's own rows has to its neighbour
_NEAR = 0.25  # standard deviations; a row is never far when it is this close
_FEWEST_ROWS = 5.0  # effective ones; a mean of fewer has no usable standard error
_MANY_FAR = 0.05  # of the target population, as for the rows that are dropped


def check_support(design: Design, targets: Floats, shares: Floats, log: Log) -> None:
    """Warn of targets that lie far from every row of an arm, though each covariate is in range."""
    variables = smoothing.variables(design.covariates, targets)
    if not variables.continuous:
        return
    columns = underlying(variables.points.values[: design.size])
    points = Points(variables.points.values[:, columns], variables.points.cells)
    total = np.cumsum(np.abs(shares))
    probes = design.size + np.searchsorted(total, (np.arange(_PROBES) + 0.5) / _PROBES * total[-1])
    for value, rows in enumerate(design.arms):
        if (share := _far(points, rows, probes).mean()) > _MANY_FAR + 2 / len(rows):
            continuous = (variables.continuous[j] for j in columns)
            names = listing(term_names([*continuous, *variables.discrete]))
            log.warn(
                "support",
                f"{share:.0%} of the target population is outside the joint support of the rows "
                f"with {design.roles.treatment} = {value}: none of those has similar values of "
                f"{names} together, so the estimates extrapolate.",
                "Keep to the counterfactual rows that have counterparts in both arms.",
            )


def check_weights(design: Design, weights: Floats, log: Log) -> None:
    """A regression reaches one outlying target only by huge weights of both signs."""
    for value, rows in enumerate(design.arms):
        if (count := effective_rows(weights[rows])) < min(_FEWEST_ROWS, len(rows) / 10):
            log.warn(
                "support",
                f"The {len(rows):,} rows with {design.roles.treatment} = {value} reach the target "
                f"only by extrapolating, and count as {count:.2g} after reweighting.",
                "Look for outliers and missing-value codes in the covariates, and leave those "
                "rows out.",
            )


def check_balance(
    imputation: Imputation, fitted: ArmRegressions, weights: Floats, log: Log
) -> None:
    gaps = imputation.imbalance(fitted, weights)
    if gaps.in_effect(margin=_MARGIN) > _HARMFUL:
        log.warn(
            "imbalance",
            "The smoother does not reweight the arms to the target's covariates, least of all in "
            f"{gaps.widest}, which implies a bias of up to {gaps.in_effect():.1f} standard "
            "errors.",
            'Use smoother="auto".',
        )


def _far(points: Points, rows: Ints, probes: Ints) -> Bools:
    """Which `probes` are isolated, by the Mahalanobis distance
    to the nearest of `rows`: in the same cell if it is full, and otherwise anywhere, once each
    category's mean is taken out."""
    both = np.append(rows, probes)
    values, codes, split = points.values[both], points.cells[both], len(rows)
    values = (values - values[:split].mean(axis=0)) / np.ptp(points.values, axis=0)
    for column in [*codes.T] * 2:  # two sweeps take out several factors' means nearly enough
        counts = np.maximum(np.bincount(column[:split], minlength=column.max() + 1), 1)
        for line in values.T:
            line -= (np.bincount(column[:split], line[:split], len(counts)) / counts)[column]
    variances, axes = np.linalg.eigh(values[:split].T @ values[:split] / split)
    values = values @ axes / np.sqrt(np.maximum(variances, 1e-12))
    cells = distinct_rows(*codes.T, np.zeros(len(both)))[0]
    sizes = np.bincount(cells[:split], minlength=cells.max() + 1)
    group = np.where(sizes[cells[split:]] >= _FULL_CELL, cells[split:], -1)
    far = np.zeros(len(probes), dtype=bool)
    for cell in np.unique(group):
        sources = values[:split][(cells[:split] == cell) | (cell < 0)]
        far[group == cell] = _isolated(sources, values[split:][group == cell])
    return far


def _isolated(sources: Floats, probes: Floats) -> Bools:
    from scipy.spatial import cKDTree

    sources = sources[distinct_rows(*sources.round(9).T)[1]]
    tree = cKDTree(sources, balanced_tree=False, compact_nodes=False)
    gaps = tree.query(sources[:: 1 + len(sources) // _PROBES], [2])[0]
    usual = np.quantile(gaps, 0.99) if len(sources) > 1 else 0.0
    return np.asarray(tree.query(probes)[0] > max(_NEAR, _ISOLATED * usual))
