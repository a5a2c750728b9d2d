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


def exogeneity_null(names: tuple[str, ...]) -> str:
    return f"{listing(names)} {'is' if len(names) == 1 else 'are'} exogenous"


def _unexplained(design: Design, own: Reduced) -> Floats:
    """An orthonormal basis of the first stages' residuals. Some may be functions of the others."""
    scaled = own.unexplained / np.sqrt(own.weights @ own.endogenous**2)
    sizes, axes = np.linalg.eigh((scaled.T * own.weights) @ scaled)
    if not (kept := sizes > 1e-12).any():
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
    residuals as further terms (Wooldridge 1995)."""
    own = Reduced.of(design)
    added, weights = _unexplained(design, own), own.weights
    _require_clusters(design, count := added.shape[1])
    columns = np.hstack([own.endogenous / np.sqrt(weights @ own.endogenous**2), added])
    solver = np.linalg.solve((columns.T * weights) @ columns, columns.T * weights)
    values = solver @ own.outcome
    influence = (solver[-count:] * (own.outcome - columns @ values)).T
    cov = replace(design.variance, fitted_terms=own.exogenous + len(values)).covariance(influence)
    statistic, degrees = np.sum(whitened(values[-count:], cov) ** 2), design.variance.degrees
    p_value = (
        fdtrc(count, degrees, statistic / count) if degrees < np.inf else chdtrc(count, statistic)
    )
    method = f"robust Durbin-Wu-Hausman, {counted(count, 'degree')} of freedom"
    return Test(exogeneity_null(design.endogenous_names), float(statistic), float(p_value), method)


def overidentification(design: Design, estimates: Floats) -> Test:
    """Hansen's J, weighted by the residuals of two-stage least squares."""
    own = Reduced.of(design)
    instruments, terms = own.slopes.shape
    if instruments == terms:
        raise IvqteError(
            f"With {counted(instruments, 'instrument')} for {counted(terms, 'endogenous term')}, "
            'none is left to test. Add one, as in "y ~ d + x | z1 + z2 + x".'
        )
    _require_clusters(design, instruments + 1)
    count = instruments - terms
    spare = np.linalg.svd(own.slopes / np.linalg.norm(own.slopes, axis=0))[0][:, terms:]
    moments = own.moments(own.outcome - own.endogenous @ estimates[:terms]) @ spare
    cov = design.variance.unadjusted(moments)
    statistic = float(np.sum(whitened(moments.sum(axis=0), cov) ** 2))
    method = f"Hansen's J, {counted(count, 'degree')} of freedom"
    null = "Every instrument is valid, and all identify the same effect"
    return Test(null, statistic, float(chdtrc(count, statistic)), method)


def against_regression(
    design: Design, quantiles: Floats, values: Floats, widths: Floats
) -> tuple[Floats, Floats]:
    """The endogenous terms' estimates less those of a quantile regression that is smoothed alike,
    as quantiles × terms, and the covariance of those gaps."""
    _unexplained(design, Reduced.of(design))
    system, terms = System.of(design), slice(len(design.endogenous_names))
    plain, fitted, others = system.exogenous(), [], []
    for tau, own, width in zip(quantiles, map(system.on_basis, values), widths, strict=True):
        fitted.append(system.local(roots.Root(own, width, True), tau))
        others.append(
            plain.local(roots.solve(plain.equations, own, tau, plain.window(tau), width), tau)
        )
    gaps = values - [plain.in_terms(each.root.coefficients) for each in others]
    influence = system.influence(fitted, terms) - plain.influence(others, terms)
    return gaps[:, terms], design.variance.covariance(influence)
