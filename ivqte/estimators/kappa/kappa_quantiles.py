"""Conditional quantile effects for compliers: Abadie, Angrist and Imbens (2002).

Without an instrument kappa is one, and this is Koenker and Bassett's quantile regression.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Literal

import numpy as np

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.base.progress import track
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import listing
from ivqte.estimators import stata
from ivqte.estimators.estimates import Regression, Request
from ivqte.estimators.kappa.kappa import Kappa
from ivqte.estimators.kappa.kappa_absorbed import Absorbed
from ivqte.estimators.kappa.kappa_planes import QuantileProblem, TiedPlanes
from ivqte.estimators.options import Convention, WithInstrument, needs_of
from ivqte.first_step.checks.cells import identified, warn_if_noisy
from ivqte.first_step.checks.strength import check_for_projection
from ivqte.first_step.models import Kernel, Line, Series
from ivqte.first_step.scores.compliers import by_contrast
from ivqte.first_step.scores.projection import nonnegative
from ivqte.inference import quantile_sandwich as sandwich
from ivqte.inference.dummies import Equations, Levels
from ivqte.inference.quantile_meat import Planes
from ivqte.numerics import quantile_lp
from ivqte.numerics.arrays import Floats
from ivqte.variance.linearisation import Linearisation, on_basis

_CROWDED = 0.12  # terms for each row, as with strata of eight
_PER_PROGRAM_ENTRY = 40  # numbers; a rough allowance for the copies that cvxpy and HiGHS make


@dataclass(frozen=True)
class KappaQuantiles(Kappa):
    projection: WithInstrument[Series | Kernel] = Series()
    noncrossing: bool = False
    solver: Literal["auto", "cvxpy"] = "auto"
    bandwidth: Literal["robust", "paper"] = "robust"
    balanced: WithInstrument[bool] = False
    convention: WithInstrument[Convention] = None

    def refuse(self, given: Collection[str]) -> None:
        stata.refuse(self, given)

    def needs(self) -> Needs:
        own = replace(needs_of(self.propensity, projection=self.projection), regression=True)
        dense = self.noncrossing or self.solver == "cvxpy" or own.holds == "none"
        # A few dozen dummies are slower, but keep their intervals on ties.
        return replace(own, holds="none" if dense else "many")

    def estimate(self, design: Design, request: Request, log: Log) -> Regression:
        own = replace(self, **stata.first_steps(self, design, log)) if self.convention else self
        return own._regress(design, request, log)

    def _regress(self, design: Design, request: Request, log: Log) -> Regression:
        """Their equation (3), with the variance of Theorems 3.1 and 3.2."""
        quantiles = request.quantiles
        assert quantiles is not None
        _require_memory(design, quantiles, self.noncrossing, self.solver)
        design, total, settled = self.weigh(design, log, not self.convention)
        signed = convex = (total or design).weights
        if total is not None:
            kappa = nonnegative(
                design, signed / design.weights, self.projection, total.score.values, log
            )
            convex = design.weights * kappa.weights
            contrast = partial(by_contrast, design, total.score)
            log.later(lambda: check_for_projection(design, contrast(), log))
            if self.balanced:  # Frölich and Melly's W is kappa over the chance of the row's own arm
                convex = convex / np.abs(1 - design.treatment - total.score.values)
                signed = (total := contrast()).weights
            design = identified(design, convex, log)
        regression = (Absorbed if design.effects else QuantileProblem).of(design, signed, convex)
        solved = regression.solve(quantiles, self.solver == "cvxpy")

        @cache
        def bread(j: int) -> sandwich.Bread:
            residual = regression.residual(solved[:, j])
            scale = sandwich.residual_scale(residual, design.weights, self.bandwidth)
            width = scale * design.observations**-0.2
            found = sandwich.bread(
                regression.invert, regression.terms, convex, residual, width, quantiles[j]
            )
            inverse = regression.local_inverse(quantiles[j], solved[:, j], found.inverse, width)
            return replace(found, inverse=inverse)

        coefficients = solved.copy()
        projected = (
            total is not None and self.projection.terms is None and self.projection != Line()
        )
        if stepped := projected or design.rounding is not None:
            bounded = np.zeros(len(quantiles), dtype=bool)
            for j, tau in enumerate(quantiles):
                coefficients[:, j], bounded[j] = regression.stepped(
                    tau, solved[:, j], bread(j).inverse
                )
            if bounded.any() and projected:
                log.note(
                    "projection",
                    f"At quantile {listing(quantiles[bounded].tolist())} some term has few compliers, "
                    "so the correction for the projection's bias was held within the residuals' "
                    "spread.",
                )
                log.later(warn_if_noisy, design, signed, log)
        if self.noncrossing:
            coefficients = _uncross(regression, quantiles, coefficients, stepped, log)
        back, estimates = regression.back, regression.in_terms(coefficients)

        crowded = request.corrected and regression.terms > _CROWDED * design.observations

        def slopes(j: int) -> Floats:
            residual, tau = regression.residual(coefficients[:, j]), quantiles[j]
            return regression.smoothed(residual, tau, tau - (residual < 0))

        def equations(j: int) -> Equations | None:
            own = bread(j)
            return None if own.rests_on_mass else Equations(own.inverse.within, slopes(j))

        def influence() -> Floats:
            found = [bread(j) for j in range(len(quantiles))]
            sandwich.report_mass_points(quantiles, found, design.rounding is not None, log)
            out = np.full((len(quantiles), len(back), design.size), np.nan)
            for j, tau in enumerate(track(quantiles, "Standard errors", len(quantiles))):
                if not found[j].rests_on_mass:
                    regression.pulls(found[j].inverse, out[j])
                    out[j] *= slopes(j)
                    if crowded:
                        own = regression.crowded_moments(tau, solved[:, j], design.units)
                        out[j, 0] = out[j, 0] if own is None else own
                    if total is None:
                        out[j] *= signed
                    else:
                        out[j] = total.influence(out[j].T).T
            return out.reshape(-1, design.size).T

        def product() -> Floats | None:
            if (
                design.effects
                or design.rounding is not None
                or crowded
                or (total and not total.streams)
            ):
                return None
            found = [bread(j) for j in range(len(quantiles))]
            sandwich.report_mass_points(quantiles, found, False, log)
            inverses = [None if each.rests_on_mass else back @ each.inverse for each in found]
            planes = Planes(
                regression.basis, regression.outcome + regression.zero, coefficients, quantiles
            )
            return planes.sandwich(total or signed, inverses)

        def model() -> Linearisation:
            return on_basis(back @ regression.basis.T, lambda: regression.basis, signed, None)

        def tied() -> TiedPlanes:
            through = np.array([bread(j).through for j in range(len(quantiles))])
            found = (quantiles, solved, estimates, through, projected, request.seed)
            return TiedPlanes(regression, total, design.more_treated, *found)

        levels = None
        if design.within:
            fitted = (regression.basis @ own + regression.origin for own in coefficients.T)
            pairs = zip(fitted, estimates, strict=True)
            found = [design.within.levels(fit - design.regressors() @ b[:-1]) for fit, b in pairs]
            levels = Levels(np.array(found), design.regressors, equations, total)

        title, subject = "Quantile QuantileProblem", "Linear quantile regression"
        if total is not None:
            title = "Conditional Quantile Treatment Effects"
            subject = "Conditional quantiles for compliers, by kappa weighting"
            subject = (
                subject.replace("kappa weighting", "Frölich and Melly's weights")
                if self.balanced
                else subject
            )
        return Regression(
            title,
            subject,
            design,
            design.regressor_names,
            estimates,
            influence,
            score=total.score if total else None,
            resolved=settled,
            response=Response("identity", total),
            degrees=lambda: np.array([bread(j).degrees for j in range(len(quantiles))]),
            tied=tied,
            model=None if total or design.effects else model,
            product=product,
            levels=levels,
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


def _uncross(
    regression: QuantileProblem, quantiles: Floats, free: Floats, stepped: bool, log: Log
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
