"""Conditional quantile effects for compliers: Abadie, Angrist and Imbens (2002).

Without an instrument kappa is one, and this is Koenker and Bassett's quantile regression.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.base.progress import track
from ivqte.core.potential import check_tails
from ivqte.core.response import Response
from ivqte.design.build import Needs
from ivqte.design.data import Design
from ivqte.errors import listing
from ivqte.estimators.estimates import Estimates, Request
from ivqte.estimators.kappa import Kappa
from ivqte.estimators.options import WithInstrument, needs_of
from ivqte.first_step.checks.cells import identified, warn_if_noisy
from ivqte.first_step.models import Kernel, Series
from ivqte.first_step.scores.projection import nonnegative
from ivqte.inference import quantile_sandwich as sandwich
from ivqte.numerics import quantile_lp
from ivqte.numerics.arrays import Floats
from ivqte.numerics.linalg import Basis, gram, orthonormal_basis
from ivqte.numerics.quantile_regression import solve_on_basis
from ivqte.numerics.quantile_start import check_loss

_TAIL_ALLOWANCE = 4.0  # how far a long tail may raise the step's bound above the robust scale
_PER_PROGRAM_ENTRY = 40  # numbers; a rough allowance for the copies that cvxpy and HiGHS make


@dataclass(frozen=True)
class _Regression:
    basis: Floats
    outcome: Floats
    sampling: Floats
    signed: Floats  # the sampling weights times kappa
    convex: Floats  # the sampling weights times projected kappa
    rounding: float  # a smaller residual is zero

    def residual(self, coefficients: Floats) -> Floats:
        residual = self.outcome - self.basis @ coefficients
        residual[np.abs(residual) <= self.rounding] = 0.0
        return np.asarray(residual)


@dataclass(frozen=True)
class KappaQuantiles(Kappa):
    projection: WithInstrument[Series | Kernel] = Series()
    noncrossing: bool = False
    solver: Literal["auto", "cvxpy"] = "auto"
    bandwidth: Literal["robust", "paper"] = "robust"

    def needs(self) -> Needs:
        return replace(needs_of(self.propensity, projection=self.projection), regression=True)

    def estimate(self, design: Design, request: Request, log: Log) -> Estimates:
        """Their equation (3), with the variance of Theorems 3.1 and 3.2."""
        quantiles = request.quantiles
        assert quantiles is not None
        _require_memory(design, quantiles, self.noncrossing, self.solver)
        design, total, settled = self.weigh(design, log)
        signed = convex = (total or design).weights
        if total is not None:
            kappa = nonnegative(
                design, signed / design.weights, self.projection, total.score.values, log
            )
            convex = design.weights * kappa.weights
            design = identified(design, convex, log)
        regression, mapping, origin = _regression(design, signed, convex)
        solved = _solve(regression, quantiles, self.solver == "cvxpy")

        @cache
        def bread(j: int) -> sandwich.Bread:
            residual = regression.residual(solved[:, j])
            width = sandwich.bandwidth(residual, design.weights, self.bandwidth)
            return sandwich.bread(regression.basis, convex, residual, width, quantiles[j])

        coefficients = solved.copy()
        if stepped := total is not None and self.projection.terms is None:
            bounded = np.zeros(len(quantiles), dtype=bool)
            for j, tau in enumerate(quantiles):
                step, bounded[j] = _newton_step(regression, tau, solved[:, j], bread(j).inverse)
                coefficients[:, j] += step
            if bounded.any():
                log.note(
                    "projection",
                    f"At quantile {listing(quantiles[bounded].tolist())} some term has few compliers, "
                    "so the correction for the projection's bias was held within the residuals' "
                    "spread.",
                )
                log.later(warn_if_noisy, design, signed, log)
        if self.noncrossing:
            coefficients = _uncross(regression, quantiles, coefficients, stepped, log)
        back = mapping.to_columns()

        def influence() -> Floats:
            found = [bread(j) for j in range(len(quantiles))]
            sandwich.report_mass_points(quantiles, found, log)
            check_tails(quantiles, min(design.treatment.sum(), (1 - design.treatment).sum()), log)
            out = np.full((len(quantiles), len(back), design.size), np.nan)
            for j, tau in enumerate(track(quantiles, "Standard errors", len(quantiles))):
                if not found[j].rests_on_mass:
                    slopes = tau - (regression.residual(coefficients[:, j]) < 0)
                    np.matmul(back @ found[j].inverse, regression.basis.T, out=out[j])
                    if total is None:
                        out[j] *= signed * slopes
                    else:
                        out[j] = total.influence((out[j] * slopes).T).T
            return out.reshape(-1, design.size).T

        estimates = (back @ coefficients).T
        estimates[:, -1] += origin
        title, subject = "Quantile Regression", "Linear quantile regression"
        if total is not None:
            title = "Conditional Quantile Treatment Effects"
            subject = "Conditional quantiles for compliers, by kappa weighting"
        return Estimates(
            title,
            subject,
            design,
            design.regressor_names,
            estimates,
            influence,
            score=total.score if total else None,
            settled=settled,
            response=Response("identity", total),
            degrees=lambda: np.array([bread(j).degrees for j in range(len(quantiles))]),
        )


def _require_memory(design: Design, quantiles: Floats, noncrossing: bool, solver: str) -> None:
    values = len(design.regressor_names) * len(quantiles)
    require_memory(
        values * (design.size + 3 * values),
        f"The joint covariance of {values:,} coefficients on {design.size:,} rows",
        "Fit fewer quantiles at a time.",
    )
    if noncrossing or solver == "cvxpy":
        entries = design.size * (values if noncrossing else len(design.regressor_names))
        require_memory(
            _PER_PROGRAM_ENTRY * entries,
            "cvxpy's linear program",
            'Use fewer rows, or solver="auto" without noncrossing.',
        )


def _regression(design: Design, signed: Floats, convex: Floats) -> tuple[_Regression, Basis, float]:
    columns = design.regressors()
    mapping = orthonormal_basis(columns, convex)
    origin = float(np.median(design.outcome[:: max(1, design.size // 1000)]))
    outcome = design.outcome - origin
    rounding = 1e-10 * float(np.abs(outcome).mean())
    return (
        _Regression(mapping(columns), outcome, design.weights, signed, convex, rounding),
        mapping,
        origin,
    )


def _solve(regression: _Regression, quantiles: Floats, use_cvxpy: bool) -> Floats:
    basis, outcome, weights = regression.basis, regression.outcome, regression.convex
    if not (used := weights > 0).all():
        basis, outcome, weights = basis.T[:, used].T, outcome[used], weights[used]
    return solve_on_basis(basis, outcome, weights, quantiles, use_cvxpy)


def _newton_step(
    regression: _Regression, tau: float, start: Floats, bread: Floats
) -> tuple[Floats, bool]:
    """One step on the raw-kappa moment, which removes the bias of an inexact projection, and
    whether it had to be bounded.

    The step is shortened until it lowers the raw-kappa loss, so that it cannot leave a mass point.
    That loss has no floor in a cell whose weights sum to less than zero, so a step that moves some
    fitted value by more than the residuals' spread is also damped (Levenberg and Marquardt).
    Damping first takes away the directions that few compliers pin down.
    """
    residual, basis = regression.residual(start), regression.basis
    slopes = tau - 0.5 + np.sign(residual) / 2
    pull = ((regression.signed - regression.convex) * slopes) @ basis
    before = check_loss(residual, regression.signed, tau)

    def shortened(step: Floats) -> tuple[Floats, float]:
        move = basis @ step
        for length in (1.0, 0.5, 0.25):
            if check_loss(residual - length * move, regression.signed, tau) < before:
                return length * step, length * float(np.abs(move).max())
        return np.zeros(len(step)), 0.0

    step, farthest = shortened(bread @ pull)
    reach = min(
        sandwich.residual_scale(residual, regression.sampling, "paper"),
        _TAIL_ALLOWANCE * sandwich.residual_scale(residual, regression.sampling, "robust"),
    )
    if farthest <= reach:
        return step, False
    hessian, metric = np.linalg.inv(bread), gram(basis, regression.sampling)
    damping = 1e-3 * hessian[0, 0] / metric[0, 0]
    while np.abs(basis @ (step := np.linalg.solve(hessian + damping * metric, pull))).max() > reach:
        damping *= 2
    return shortened(step)[0], True


def _uncross(
    regression: _Regression, quantiles: Floats, free: Floats, stepped: bool, log: Log
) -> Floats:
    """Refit jointly if the planes cross. A linear term keeps the Newton step in the program."""
    pull = np.zeros_like(free)
    if stepped:
        for j, tau in enumerate(quantiles):
            slopes = tau - 0.5 + np.sign(regression.residual(free[:, j])) / 2
            pull[:, j] = (regression.convex * slopes) @ regression.basis
    log.note("method", "The quantile planes are constrained not to cross at any row.")
    return quantile_lp.solve_noncrossing(
        regression.basis, regression.outcome, regression.convex, quantiles, free, pull
    )
