"""The bias that is left when weights do not give an arm the target's covariates."""

from dataclasses import dataclass

import numpy as np

from ivqte.design.data import Design
from ivqte.first_step.terms.specification import term_name
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, weighted_sd
from ivqte.numerics.distribution import weighted_distribution
from ivqte.numerics.linalg import orthonormal_basis

HARMLESS = 0.33  # standard errors; such a bias costs a 95% interval one point of coverage
_RANKS = np.array([0.15, 0.5, 0.85])  # the cdf is checked in the middle and in each tail


@dataclass(frozen=True)
class Imbalance:
    """The bias that the gaps between each reweighted arm and the target imply.

    The arrays are arms × responses: the outcome, and its being below each of three quantiles.
    """

    bias: Floats
    noise: Floats  # the variance of `bias`
    variance: Floats  # of the reweighted mean
    widest: str  # the covariate with the largest gap

    def in_each_arm(self) -> float:
        return _in_errors(np.abs(self.bias), self.variance)

    def in_effect(self, margin: float = 0.0) -> float:
        """The largest bias of the effect, in standard errors, less `margin` of its own errors."""
        bias = np.abs(self.bias[1] - self.bias[0]) - margin * np.sqrt(self.noise.sum(axis=0))
        return _in_errors(bias, self.variance.sum(axis=0))


def _in_errors(bias: Floats, variance: Floats) -> float:
    return float(np.max(bias / np.sqrt(np.maximum(variance, 1e-16))))


def imbalance(design: Design, terms: Matrix, shares: Floats, weights: Floats) -> Imbalance:
    """In each arm the bias is (reweighted mean of the terms - the target's)'b, where b regresses a
    response on the terms. That is a weighted sum of the responses, which gives its variance too.

    `terms` holds the design's rows and then the targets', and `weights` sum to one in each arm.
    """
    wanted, width = shares @ terms.values[design.size :], len(design.covariates.names)
    scale = weighted_sd(design.outcome, design.weights)
    outcome = (design.outcome - design.weights @ design.outcome) / scale
    deviations = [weighted_sd(column, design.weights) for column in design.covariates.values.T]
    by_arm, gaps = [], np.zeros(width)
    for rows in design.arms:
        columns, sampling, used = terms.values[rows], design.weights[rows], weights[rows]
        gaps = np.maximum(gaps, np.abs(used @ (columns - wanted))[:width] / deviations)
        mapping = orthonormal_basis(columns, sampling)
        basis, sampling = mapping(columns), sampling / sampling.sum()
        cuts = weighted_distribution(outcome[rows], used).quantile(_RANKS)
        responses = np.column_stack([outcome[rows], outcome[rows, None] <= cuts])
        squares = (responses - basis @ ((basis.T * sampling) @ responses)) ** 2
        excess = sampling * (basis @ (used @ basis - mapping(wanted[None])[0]))
        by_arm.append([excess @ responses, excess**2 @ squares, used**2 @ squares])
    bias, noise, variance = np.transpose(by_arm, (1, 0, 2))
    return Imbalance(bias, noise, variance, term_name(design.covariates.names[np.argmax(gaps)]))
