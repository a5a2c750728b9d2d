"""Sets that hold however weak the instruments are (Chernozhukov and Hansen 2008).

If α is the effect, the instruments have no place in a quantile regression of Y - αD on the
covariates. That is tested by the regression's rank scores ψ, which divide by no density:

    S = Σ w ψ Z̃,    with Var S = τ(1 - τ) Σ w² Z̃ Z̃' on independent rows,

where Z̃ is what the covariates leave of the instruments. The set holds each α that the test accepts.
"""

from functools import partial

import numpy as np

from ivqte.base.progress import track
from ivqte.core.reduced import Reduced
from ivqte.design.data import Design
from ivqte.estimators.ivqr.ivqr_roots import RARE_TERM
from ivqte.estimators.ivqr.ivqr_system import WIDER, System
from ivqte.inference import inversion
from ivqte.inference.inversion import Pieces
from ivqte.inference.tied_regression import Solution
from ivqte.numerics.arrays import Floats, Ints, tamed, weighted_sd
from ivqte.numerics.distribution import weighted_quantile
from ivqte.numerics.linalg import NEGLIGIBLE, gram
from ivqte.numerics.mass_points import TIED_ROWS
from ivqte.numerics.quantile_regression import solve_on_basis
from ivqte.variance.sandwich import Variance
from ivqte.variance.units import Units

_ON_THE_FIT = 1e-11  # of the outcome's size; a smaller residual is rounding
_BALANCING_STEPS = 50
_CENTRAL = (0.02, 0.98)  # outcomes beyond these quantiles must not stretch the grid
_PRECISION = 30  # a set's ends are found to a standard error over this


def _deviates(system: System, excluded: Floats, tau: float, effect: float) -> Floats:
    """(Var S)^(-1/2) S, under the null that α is `effect`."""
    design, equations = system.design, system.equations
    basis, weights = equations.regressors[:-1].T, equations.weights
    outcome = equations.outcome - effect * (design.treatment - design.treatment[0])
    residual = outcome - basis @ solve_on_basis(basis, outcome, weights, np.array([tau]))[:, 0]
    residual[np.abs(residual) <= _ON_THE_FIT * np.abs(tamed(outcome)).mean()] = 0.0
    scores = Solution(basis, weights, residual, tau).rank_scores
    if len(tied := np.flatnonzero(residual == 0)) > basis.shape[1] + TIED_ROWS:
        _balance(np.hstack([basis, excluded]), weights, scores, tied, tau)
    # Fitting the covariates takes from the instruments what they explain near the fit.
    width = WIDER * system.window(tau).width(residual, weights)
    near = np.flatnonzero(np.abs(residual) < width)
    root = np.sqrt(weights[near] * (1 - (residual[near] / width) ** 2))[:, None]
    slopes = np.linalg.lstsq(basis[near] * root, excluded[near] * root, RARE_TERM)[0]
    left = excluded - basis @ slopes
    moments = left * (weights * scores)[:, None]
    # Under the null each row's variance is known. Its square would be far too small in a cell
    # that has no row beyond the fit, so with clusters that is made up wherever it falls short.
    units = design.units
    cov = tau * (1 - tau) * gram(left, units.per_repeat(weights**2))
    if units.ways:
        gaps, axes = np.linalg.eigh(cov - Variance(Units((), units.repeats)).covariance(moments))
        cov = design.variance.covariance(moments) + axes * np.maximum(gaps, 0.0) @ axes.T
    return inversion.whitened(moments.sum(axis=0), cov)


def _balance(columns: Floats, weights: Floats, scores: Floats, tied: Ints, tau: float) -> None:
    """Tied rows on the fit may lie on either side, so they get the scores that suit the null."""
    rows = columns[tied]
    solver = np.linalg.pinv(gram(rows, weights[tied]), NEGLIGIBLE, hermitian=True)
    rest = (weights * scores) @ columns - (weights * scores)[tied] @ rows
    for _ in range(_BALANCING_STEPS):
        gap = rest + (weights[tied] * scores[tied]) @ rows
        scores[tied] = np.clip(scores[tied] - rows @ (solver @ gap), tau - 1, tau)


def sets(
    design: Design, quantiles: Floats, estimates: Floats, errors: Floats, level: float
) -> list[Pieces]:
    system, reduced, weights = System.of(design), Reduced.of(design), design.weights
    treatment, outcome = reduced.endogenous[:, 0], reduced.outcome
    clipped = np.clip(outcome, *weighted_quantile(outcome, weights, _CENTRAL))
    variance = weights @ treatment**2
    ols = (weights * treatment) @ clipped / variance
    spread = weighted_sd(clipped - ols * treatment, weights) or np.ptp(design.outcome)
    spread /= np.sqrt(variance)
    least = spread / np.sqrt(design.units.effective(weights))
    critical = inversion.critical_value(level, len(reduced.slopes), design.variance.degrees)
    accepted = []
    for j, tau in enumerate(track(quantiles, "Weak-instrument sets", len(quantiles))):
        error = errors[j] if errors[j] > 0 else least
        points = inversion.grid(estimates[j], error, ols, spread)
        test = partial(_deviates, system, reduced.excluded, tau)
        accepted.append(inversion.accepted(test, points, critical, min(error, spread) / _PRECISION))
    return accepted
