"""Uniform bands and tests from the multiplier process.

With normal multipliers, the process of Hsu, Lai and Lieli's equation (4.4) is exactly Gaussian
with the estimates' covariance. It is drawn from that covariance, at a cost free of n.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ivqte.numerics.arrays import Floats

DRAWS = 10_000
SIDES = ("both", "lower", "upper")


@dataclass(frozen=True, repr=False)
class Test:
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
        """Draws × variables, which are Student's if the covariance has finite `degrees`. The
        symmetric root makes them the same on every machine."""
        scale = np.sqrt(np.diag(cov))
        safe = np.where(scale > 0, scale, 1.0)
        variances, axes = np.linalg.eigh(cov / np.outer(safe, safe))
        root = (axes * np.sqrt(np.maximum(variances, 0.0))) @ axes.T
        rng = np.random.default_rng(self.seed)
        noise = rng.standard_normal((self.draws, len(cov)))
        if np.isfinite(degrees):
            noise /= np.sqrt(rng.chisquare(degrees, (self.draws, 1)) / degrees)
        return np.asarray(noise @ root * scale)

    def suprema(self, cov: Floats, two_sided: bool) -> Floats:
        ratios = self.normal(cov) / np.sqrt(np.diag(cov))
        return np.asarray((np.abs(ratios) if two_sided else ratios).max(axis=1))

    def critical_value(self, cov: Floats, level: float, two_sided: bool = True) -> float:
        """How many standard errors hold all the estimates at once with chance `level`."""
        pointwise = float(ndtri((1 + level) / 2 if two_sided else level))
        if len(cov) <= 1:
            return pointwise
        return max(pointwise, float(np.quantile(self.suprema(cov, two_sided), level)))

    def sup_t(
        self,
        values: Floats,
        cov: Floats,
        two_sided: bool,
        null: str,
        degrees: Floats | float = np.inf,
    ) -> Test:
        """Test that all means are zero, or with one side that none is positive."""
        ratios = values / np.sqrt(np.diag(cov))
        ratios = np.abs(ratios) if two_sided else ratios
        statistic = float(ratios.max())
        if len(values) == 1:
            tail = float(ndtr(-as_normal(ratios, degrees))[0])
            return Test(null, statistic, tail * (1 + two_sided), "t statistic")
        p_value = share_beyond(
            self.suprema(cov, two_sided), float(as_normal(ratios, degrees).max())
        )
        return Test(null, statistic, p_value, "largest t statistic, by multiplier bootstrap")


def share_beyond(simulated: Floats, statistic: float) -> float:
    return float((1 + np.sum(simulated >= statistic)) / (1 + len(simulated)))


def as_normal(ratios: Floats, degrees: Floats | float) -> Floats:
    """The normal deviates as extreme as these t ratios.

    A maximum picks out the standard errors that came out too small, so where they rest on few
    rows their noise costs a band more coverage than it costs one interval.
    """
    finite = np.isfinite(degrees)
    tails = stdtr(np.where(finite, degrees, 1.0), -np.abs(ratios))
    return np.where(finite, -np.sign(ratios) * ndtri(tails), ratios)


def as_student(critical: Floats | float, degrees: Floats | float) -> Floats:
    """The inverse of `as_normal`."""
    finite = np.isfinite(degrees)
    return np.where(finite, -stdtrit(np.where(finite, degrees, 1.0), ndtr(-critical)), critical)
