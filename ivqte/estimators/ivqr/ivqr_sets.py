"""Sets that hold however weak the instruments are (Chernozhukov and Hansen 2008).

If α is the effect, the instruments have no place in a quantile regression of Y - αD on the
covariates. That is tested by the regression's rank scores, which divide by no density.
"""

from functools import partial

import numpy as np

from ivqte.base.progress import track
from ivqte.core.reduced import Reduced
from ivqte.design.data import Design
from ivqte.estimators.ivqr import ivqr_roots as roots
from ivqte.estimators.ivqr.ivqr_system import WIDER, System
from ivqte.inference import inversion
from ivqte.inference.inversion import Pieces
from ivqte.inference.quantile_sandwich import residual_scale
from ivqte.inference.tied_plane import Plane
from ivqte.numerics.arrays import Floats, Ints, tamed
from ivqte.numerics.linalg import gram
from ivqte.numerics.mass_points import TIED_ROWS
from ivqte.numerics.quantile_regression import solve_on_basis
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units


def deviates(system: System, excluded: Floats, tau: float, effect: float) -> Floats:
    design, own = system.design, system.equations
    basis, weights = own.regressors[:-1].T, own.weights
    outcome = own.outcome - effect * (design.treatment - design.treatment[0])
    residual = outcome - basis @ solve_on_basis(basis, outcome, weights, np.array([tau]))[:, 0]
    residual[np.abs(residual) <= 1e-11 * np.abs(tamed(outcome)).mean()] = 0.0
    slopes, on = Plane(basis, weights, residual, tau).slopes(), np.flatnonzero(residual == 0)
    if len(on) > basis.shape[1] + TIED_ROWS:
        _balance(np.hstack([basis, excluded]), weights, slopes, on, tau)
    # Fitting the covariates takes from the instruments what they explain near the plane.
    width = WIDER * system.window(tau).width(residual, weights)
    near = np.flatnonzero(np.abs(residual) < width)
    root = np.sqrt(weights[near] * (1 - (residual[near] / width) ** 2))[:, None]
    left = excluded - basis @ np.linalg.lstsq(basis[near] * root, excluded[near] * root, 1e-8)[0]
    moments = left * (weights * slopes)[:, None]
    # Under the null each row's variance is known. Its own square would be far too small in a cell
    # that has no row beyond the plane, so with clusters that is made up wherever it falls short.
    units = design.units
    cov = tau * (1 - tau) * gram(left, weights**2 / (1 if units.repeats is None else units.repeats))
    if units.ways:
        gaps, axes = np.linalg.eigh(cov - Variance(Units((), units.repeats)).covariance(moments))
        cov = design.variance.covariance(moments) + axes * np.maximum(gaps, 0.0) @ axes.T
    return inversion.whitened(moments.sum(axis=0), cov)


def _balance(columns: Floats, weights: Floats, slopes: Floats, on: Ints, tau: float) -> None:
    """Tied rows on the plane may lie on either side, so they get the shares that suit the null."""
    rows = columns[on]
    solver = np.linalg.pinv(gram(rows, weights[on]), 1e-10, hermitian=True)
    rest = (weights * slopes) @ columns - (weights * slopes)[on] @ rows
    for _ in range(50):
        gap = rest + (weights[on] * slopes[on]) @ rows
        slopes[on] = np.clip(slopes[on] - rows @ (solver @ gap), tau - 1, tau)


def sets(
    design: Design, quantiles: Floats, estimates: Floats, errors: Floats, level: float
) -> list[Pieces]:
    system, reduced, weights = System.of(design), Reduced.of(design), design.weights
    treatment, outcome = reduced.endogenous[:, 0], reduced.outcome
    low, high = (roots.quantile_of(outcome, weights, share) for share in (0.02, 0.98))
    clipped, variance = np.clip(outcome, low, high), weights @ treatment**2
    plain = (weights * treatment) @ clipped / variance
    spread = residual_scale(clipped - plain * treatment, weights, "paper") / np.sqrt(variance)
    spread = spread or np.ptp(design.outcome) / np.sqrt(variance)
    least = spread / np.sqrt(design.units.effective(weights))
    critical = inversion.critical_value(level, len(reduced.slopes), design.variance.degrees)
    found = []
    for j, tau in enumerate(track(quantiles, "Weak-instrument sets", len(quantiles))):
        error = errors[j] if errors[j] > 0 else least
        points = inversion.grid(estimates[j], error, plain, spread)
        test = partial(deviates, system, reduced.excluded, tau)
        found.append(inversion.accepted(test, points, critical, min(error, spread) / 30))
    return found
