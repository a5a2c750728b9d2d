"""Least squares and quantile regression under their own names, with any regressors."""

from dataclasses import dataclass, replace
from typing import Literal

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.estimators.estimates import Estimates, Estimator, Request
from ivqte.estimators.kappa.kappa_means import KappaMeans
from ivqte.estimators.kappa.kappa_quantiles import KappaQuantiles


@dataclass(frozen=True)
class LeastSquares(Estimator):
    def as_kappa(self) -> Estimator:
        """Without an instrument kappa is one."""
        return KappaMeans()

    def needs(self) -> Needs:
        return replace(self.as_kappa().needs(), instrument=False, binary=False)

    def estimate(self, design: Design, request: Request, log: Log) -> Estimates:
        return self.as_kappa().estimate(design, request, log)


@dataclass(frozen=True)
class QuantileRegression(LeastSquares):
    noncrossing: bool = False
    solver: Literal["auto", "cvxpy"] = "auto"
    bandwidth: Literal["robust", "paper"] = "robust"

    def as_kappa(self) -> Estimator:
        return KappaQuantiles(**vars(self))
