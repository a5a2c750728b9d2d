"""Tests of a regression with instruments: whether it needs them, and whether they agree."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, fdtrc

from ivqte.core.reduced import Reduced
from ivqte.design.data import Design
from ivqte.errors import IvqteError, counted, listing
from ivqte.estimators.ivqr import ivqr_roots as roots
from ivqte.estimators.ivqr.ivqr_system import System
from ivqte.inference.inversion import whitened
from ivqte.inference.process import Test
from ivqte.numerics.arrays import Floats

_NO_RESIDUAL = 1e-12  # a first stage that leaves this share of its term's variance is exact


def exogeneity_null(names: tuple[str, ...]) -> str:
    return f"{listing(names)} {'is' if len(names) == 1 else 'are'} exogenous"


def _unexplained(design: Design, reduced: Reduced) -> Floats:
    """An orthonormal basis of the first stages' residuals. Some may be functions of the others."""
    scaled = reduced.unexplained / np.sqrt(reduced.weights @ reduced.endogenous**2)
    sizes, axes = np.linalg.eigh((scaled.T * reduced.weights) @ scaled)
    if not (kept := sizes > _NO_RESIDUAL).any():
        raise IvqteError(
            f"The instruments determine {listing(design.endogenous_names)}, so the fits with and "
            "without them are the same, and there is nothing to test."
        )
    return np.asarray(scaled @ axes[:, kept] / np.sqrt(sizes[kept]))


def _require_clusters(design: Design, count: int) -> None:
    if min(design.units.counts, default=count + 1) <= count:
        raise IvqteError(
            f"This test needs more clusters than {count}, and there are {min(design.units.counts)}. "
            "Use fewer instruments, or finer clusters."
        )


def by_regression(design: Design) -> Test:
    """Durbin, Wu and Hausman's test in its robust form: least squares, with the first stages'
    residuals as further terms (Wooldridge 1995). The statistic is Wald's, γ' V⁻¹ γ, for their
    coefficients γ. It is chi-square, or F where the fit's variance has finite degrees of freedom."""
    reduced = Reduced.of(design)
    added, weights = _unexplained(design, reduced), reduced.weights
    _require_clusters(design, count := added.shape[1])
    columns = np.hstack([reduced.endogenous / np.sqrt(weights @ reduced.endogenous**2), added])
    solver = np.linalg.solve((columns.T * weights) @ columns, columns.T * weights)
    values = solver @ reduced.outcome
    influence = (solver[-count:] * (reduced.outcome - columns @ values)).T
    variance = replace(design.variance, fitted_terms=reduced.exogenous + len(values))
    cov = variance.covariance(influence)
    statistic, degrees = np.sum(whitened(values[-count:], cov) ** 2), design.variance.degrees
    is_f = degrees < np.inf
    p_value = fdtrc(count, degrees, statistic / count) if is_f else chdtrc(count, statistic)
    method = f"robust Durbin-Wu-Hausman, {counted(count, 'degree')} of freedom"
    return Test(exogeneity_null(design.endogenous_names), float(statistic), float(p_value), method)


def overidentification(design: Design, estimates: Floats) -> Test:
    """Hansen's J = g' S⁻¹ g, with S from the residuals of two-stage least squares.

    The sum g has the instruments' moments in the directions that the first stage leaves spare. Those
    do not depend on the estimates, so no second step of GMM is needed.
    """
    reduced = Reduced.of(design)
    instruments, terms = reduced.slopes.shape
    if instruments == terms:
        raise IvqteError(
            f"With {counted(instruments, 'instrument')} for {counted(terms, 'endogenous term')}, "
            'none is left to test. Add one, as in "y ~ d + x | z1 + z2 + x".'
        )
    _require_clusters(design, instruments + 1)
    count = instruments - terms
    spare = np.linalg.svd(reduced.slopes / np.linalg.norm(reduced.slopes, axis=0))[0][:, terms:]
    moments = reduced.moments(reduced.outcome - reduced.endogenous @ estimates[:terms]) @ spare
    cov = design.variance.unadjusted(moments)
    statistic = float(np.sum(whitened(moments.sum(axis=0), cov) ** 2))
    method = f"Hansen's J, {counted(count, 'degree')} of freedom"
    null = "Every instrument is valid, and all identify the same effect"
    return Test(null, statistic, float(chdtrc(count, statistic)), method)


def against_regression(
    design: Design, quantiles: Floats, values: Floats, widths: Floats
) -> tuple[Floats, Floats]:
    """The endogenous terms' estimates less those of a quantile regression without instruments, as
    quantiles × terms, and the covariance of those gaps. Both are smoothed by the same `widths`."""
    _unexplained(design, Reduced.of(design))  # raises if the two fits are the same
    system, terms = System.of(design), slice(len(design.endogenous_names))
    exogenous, with_instruments, without = system.exogenous(), [], []
    for tau, start, width in zip(quantiles, map(system.on_basis, values), widths, strict=True):
        with_instruments.append(system.local(roots.Root(start, width, True), tau))
        root = roots.solve(exogenous.equations, start, tau, exogenous.window(tau), width)
        without.append(exogenous.local(root, tau))
    gaps = values - [exogenous.in_terms(fit.root.coefficients) for fit in without]
    influence = system.influence(with_instruments, terms) - exogenous.influence(without, terms)
    return gaps[:, terms], design.variance.covariance(influence)
