"""Kitagawa's (2015) test: a valid instrument gives compliers a nonnegative density everywhere."""

import numpy as np

from ivqte.base.limits import require_memory
from ivqte.core.potential import WeightedSum
from ivqte.design.data import Design
from ivqte.inference.process import Simulation, Test, share_beyond
from ivqte.numerics.arrays import Floats, blocks
from ivqte.numerics.distribution import weighted_distribution

# The influence function has a column for each bin, arm and covariate, so these two bound its memory.
_BINS = 12  # of the outcome, with equal shares of the rows
MOST_COVARIATES = 8
_BLOCK = 2**21  # simulated masses that are in memory at once
_SMALLEST_ERROR = 0.14  # of the largest; Kitagawa's trimming constant 0.07 over its maximum of 0.5


def nonnegative_densities(
    design: Design, total: WeightedSum, simulation: Simulation, factor: float, degrees: float
) -> Test:
    """The largest studentised negative complier mass, over intervals of the outcome in each arm,
    for everyone and for each half of each covariate. The critical value is least favourable.

    A complier mass is the weighted sum of 1{Y in the interval, D = d}, by `total`. The variances take
    `factor`, and have `degrees` of freedom.
    """
    covariates = design.covariates.values.T[:MOST_COVARIATES]
    groups = [np.ones(design.size, dtype=bool), *(_upper_half(x, design) for x in covariates)]
    require_memory(3 * design.size * _BINS * 2 * len(groups), "The test", "Test a random subset=.")
    ranks = np.arange(1, _BINS) / _BINS
    cuts = np.unique(weighted_distribution(design.outcome, design.weights).quantile(ranks))
    count = len(cuts) + 1
    cell = np.searchsorted(cuts, design.outcome) + count * design.treatment.astype(int)
    members = cell[:, None] == np.arange(2 * count)
    masses = np.concatenate([total.weights @ (members * rows[:, None]) for rows in groups])
    influence = np.hstack([total.influence(1.0 * members * rows[:, None]) for rows in groups])
    cov = factor * design.variance.covariance(influence)

    # `sums` adds the cells up to every run of bins, in each arm, for everyone and for both halves.
    first, last = np.triu_indices(count)
    intervals = (first[:, None] <= np.arange(count)) & (np.arange(count) <= last[:, None])
    halves = np.eye(len(groups))
    sums = np.kron(np.vstack([halves, halves[0] - halves[1:]]), np.kron(np.eye(2), intervals))
    errors = np.sqrt(np.maximum(np.einsum("ij,ij->i", sums @ cov, sums), 0.0))
    sums /= np.maximum(errors, _SMALLEST_ERROR * errors.max())[:, None]
    noise = simulation.normal(cov, degrees)
    chunks = blocks(len(noise), len(sums), _BLOCK)
    simulated = np.concatenate([(noise[draws] @ sums.T).max(axis=1) for draws in chunks])
    statistic = max(0.0, float(-(sums @ masses).min()))
    null = f"{design.assignment_name} is a valid instrument: independent, excluded and monotone"
    method = "largest studentised negative complier mass, by multiplier bootstrap"
    return Test(null, statistic, share_beyond(np.maximum(simulated, 0.0), statistic), method)


def _upper_half(column: Floats, design: Design) -> Floats:
    median = weighted_distribution(column, design.weights).quantile(np.array(0.5))
    return np.asarray(column > median if median < column.max() else column == median)
