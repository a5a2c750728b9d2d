"""Unconditional quantile regression (Firpo, Fortin and Lemieux 2009).

It is least squares of the quantile's recentred influence function, q + (τ - 1{Y ≤ q}) / f(q), on the
regressors. A coefficient is the effect on the population's quantile of a small shift in that
regressor. With b(v) for the coefficients of a variable v, that is

    β = q b(1) + b(τ - 1{Y ≤ q}) / f.

The usual errors take the quantile q and the density f as known. These do not. With K for the kernel
at Y - q, and w for the weights, the three sources of error are

    the regression:  its loadings × the residuals of τ - 1{Y ≤ q}, over f;
    the quantile:    w (τ - 1{Y ≤ q}) / f, times ∂β/∂q = b(1) - b(K) / f;
    the density:     w (K - f) + f'(q) × the quantile's error, times ∂β/∂f = -(β - q b(1)) / f.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from ivqte.base.arguments import is_number
from ivqte.base.findings import Log
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import IvqteError, quantiles_named
from ivqte.estimators.estimates import Estimator, Regression, Request
from ivqte.inference.dummies import Levels
from ivqte.numerics.arrays import Floats, weighted_sd
from ivqte.numerics.distribution import Distribution, density_at_quantile, weighted_distribution
from ivqte.numerics.links import normal_density
from ivqte.variance.linearisation import of_regression

_SILVERMAN = 0.9  # his rule of thumb, as in R's bw.nrd0
_QUARTILE_RANGE = 1.34  # a standard normal's


def _positive(keyword: str, value: Any) -> float:
    if not (is_number(value) and 0 < value < np.inf):
        raise IvqteError(f"{keyword}={value!r} must be a positive number, in the outcome's units.")
    return float(value)


@dataclass(frozen=True)
class Rif(Estimator):
    bandwidth: Annotated[float | None, _positive] = None

    def needs(self) -> Needs:
        return Needs(instrument=False, binary=False, regression=True, absorbs="several")

    def estimate(self, design: Design, request: Request, log: Log) -> Regression:
        if design.rounding is not None:
            raise IvqteError('method="rif" takes the sample\'s own quantiles. Remove ties=.')
        assert request.quantiles is not None
        design = design if design.roles.absorbed else design.dense()  # dummies that are reported
        outcome = weighted_distribution(design.outcome, design.weights)
        rows, taus = design.units.effective(design.weights), request.quantiles
        errors = np.sqrt(taus * (1 - taus) / rows)  # of the cdf
        widths = np.broadcast_to(
            self.bandwidth or _silverman(design, outcome, taus, errors), len(taus)
        )
        shown = " to ".join(dict.fromkeys(f"{width:.4g}" for width in (widths.min(), widths.max())))
        log.note("smoother", f"The density is Gaussian, with a bandwidth of {shown}.")
        log.later(_check_ties, outcome, taus, errors, log)
        model = of_regression(columns := design.regressors(), design.weights, design.within)
        points = zip(taus, outcome.quantile(taus), widths, strict=True)
        fits = [_Fit(design, model.loadings, *point) for point in points]
        values, levels = np.array([fit.coefficients for fit in fits]), None
        if within := design.within:
            left = [fit.rif - columns @ b[:-1] for fit, b in zip(fits, values, strict=True)]
            effects = within.levels(np.transpose(left)).T
            levels = Levels(effects, design.regressors, equations=lambda _: None, kappa=None)
        return Regression(
            "Unconditional Quantile Regression",
            "Effects of a small shift in each regressor on the population's quantiles, by least "
            "squares on the recentred influence function. They are not quantile treatment effects",
            design,
            design.regressor_names,
            values,
            lambda: np.hstack([fit.influence() for fit in fits]),
            response=Response("identity", None),
            fitted_terms=values.shape[1] + design.levels - design.nested,
            model=lambda: model,
            levels=levels,
            residuals=lambda j: fits[j].rif - columns @ values[j, :-1],
        )


@dataclass(frozen=True)
class _Fit:
    """At one quantile. `loadings` is rows × terms, so that b(v) = loadings' v."""

    design: Design
    loadings: Floats
    tau: float
    quantile: float
    width: float

    @property
    def _distances(self) -> Floats:
        return (self.design.outcome - self.quantile) / self.width

    @property
    def _kernel(self) -> Floats:
        return normal_density(self._distances) / self.width

    @property
    def _moment(self) -> Floats:
        return np.asarray(self.tau - (self.design.outcome <= self.quantile))

    @property
    def rif(self) -> Floats:
        return self.quantile + self._moment / float(self.design.weights @ self._kernel)

    @property
    def coefficients(self) -> Floats:
        values = (self.rif - self.quantile) @ self.loadings
        values[-1] += self.quantile
        return values

    def influence(self) -> Floats:
        """Rows × terms, by the module's three formulas."""
        design, weights = self.design, self.design.weights
        kernel, moment = self._kernel, self._moment
        density, slope = weights @ kernel, weights @ (kernel * self._distances) / self.width
        slopes, constant = moment @ self.loadings, np.eye(self.loadings.shape[1])[-1]
        left = moment - design.regressors() @ slopes[:-1] - slopes[-1]
        residual = design.within.residual(left) if design.within else left
        of_quantile = weights * (moment - weights @ moment) / density
        of_density = weights * (kernel - density) + slope * of_quantile
        return np.asarray(
            self.loadings * (residual / density)[:, None]
            + np.outer(of_quantile, constant - kernel @ self.loadings / density)
            - np.outer(of_density, slopes / density**2)
        )


def _silverman(design: Design, outcome: Distribution, quantiles: Floats, errors: Floats) -> Floats:
    """0.9 σ n^(-1/5) at each quantile (Silverman 1986, equation 3.31), with the effective n.

    His σ is the lesser of the standard deviation and IQR / 1.34, and suits a normal outcome. In the
    short tail of a skewed one it would flatten the density, and so inflate every coefficient. So σ is
    also at most that of the normal which has the outcome's density at that quantile.
    """
    deviation = weighted_sd(design.outcome, design.weights)
    between = np.ptp(outcome.quantile(np.array([0.25, 0.75]))) / _QUARTILE_RANGE
    pairs = zip(quantiles, errors, strict=True)
    local = [outcome.sparsity(tau, error) * density_at_quantile(tau) for tau, error in pairs]
    scales = np.fmin(min(deviation, between or deviation), local)
    return np.asarray(_SILVERMAN * scales * design.units.effective(design.weights) ** -0.2)


def _check_ties(outcome: Distribution, quantiles: Floats, errors: Floats, log: Log) -> None:
    if tied := quantiles[list(map(outcome.has_material_tie, quantiles, errors))].tolist():
        log.warn(
            "mass_point",
            f"The outcome has a mass point at or next to {quantiles_named(tied)}. It has no density "
            "there, so the coefficients depend on the bandwidth and their errors are approximate.",
            'Use other quantiles, or for a binary treatment method="weighting".',
        )
