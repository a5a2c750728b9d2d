"""Uniform bands and tests from the multiplier process.

With normal multipliers, the process of Hsu, Lai and Lieli's equation (4.4) is exactly Gaussian
with the estimates' covariance. It is drawn from that covariance, at a cost free of n.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ivqte.base.storable import Storable
from ivqte.numerics.arrays import Floats
from ivqte.numerics.student import as_normal

DRAWS = 10_000  # a p-value near 0.05 then has a simulation error of 0.002


@dataclass(frozen=True, repr=False)
class Test(Storable, stored_as="Test"):
    """A test's `statistic` and `p_value`, and its `null` in words.

    >>> fit = ivqte("nettfa ~ p401k | e401k + inc", datasets.load("k401k"), quantiles=[0.5, 0.75])
    >>> fit.test("no_effect").null
    'The effect of p401k is zero at every fitted quantile'
    """

    __test__ = False  # not a case for pytest to collect

    null: str
    statistic: float
    p_value: float
    method: str

    def __repr__(self) -> str:
        return (
            f"H0: {self.null}.\nStatistic: {self.statistic:.4g} ({self.method})\n"
            f"P-value: {'< 0.0001' if self.p_value < 1e-4 else f'{self.p_value:.4f}'}"
        )


@dataclass(frozen=True)
class Simulation:
    draws: int
    seed: int

    def normal(self, cov: Floats, degrees: float = np.inf) -> Floats:
        """Draws × variables from N(0, cov), or from Student's t if `cov` has finite `degrees`.

        They use the symmetric root of the correlations. Unlike its eigenvectors, that is unique,
        so the draws are the same on every machine.
        """
        scale = np.sqrt(np.diag(cov))
        safe = np.where(scale > 0, scale, 1.0)
        variances, axes = np.linalg.eigh(cov / np.outer(safe, safe))
        root = (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
        rng = np.random.default_rng(self.seed)
        noise = rng.standard_normal((self.draws, len(cov)))
        if np.isfinite(degrees):
            noise /= np.sqrt(rng.chisquare(degrees, (self.draws, 1)) / degrees)
        return np.asarray(noise @ root * scale)

    def suprema(self, cov: Floats, *, two_sided: bool) -> Floats:
        """Draws of the largest t statistic, max_j Z_j / σ_j for Z ~ N(0, cov), or of max_j |Z_j| / σ_j."""
        ratios = self.normal(cov) / np.sqrt(np.diag(cov))
        return np.asarray((np.abs(ratios) if two_sided else ratios).max(axis=1))

    def critical_value(self, cov: Floats, level: float, *, two_sided: bool = True) -> float:
        """How many standard errors cover all the estimates at once with probability `level`."""
        pointwise = float(ndtri((1 + level) / 2 if two_sided else level))
        if len(cov) <= 1:
            return pointwise
        suprema = self.suprema(cov, two_sided=two_sided)
        return max(pointwise, float(np.quantile(suprema, level)))

    def sup_t(
        self, values: Floats, cov: Floats, *, two_sided: bool, null: str, degrees: Floats | float
    ) -> Test:
        """Test that all means are zero, or with one side that none is positive, by the largest t."""
        ratios = values / np.sqrt(np.diag(cov))
        ratios = np.abs(ratios) if two_sided else ratios
        statistic, deviate = float(ratios.max()), float(as_normal(ratios, degrees).max())
        if len(values) == 1:
            tails = 2 if two_sided else 1
            return Test(null, statistic, tails * float(ndtr(-deviate)), "t statistic")
        p_value = share_beyond(self.suprema(cov, two_sided=two_sided), deviate)
        return Test(null, statistic, p_value, "largest t statistic, by multiplier bootstrap")


def share_beyond(simulated: Floats, statistic: float) -> float:
    """A simulated p-value, (1 + draws at least as large) / (1 + draws), which is never zero."""
    return float((1 + np.sum(simulated >= statistic)) / (1 + len(simulated)))
