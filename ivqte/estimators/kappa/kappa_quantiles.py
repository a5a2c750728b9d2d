"""Conditional quantile effects for compliers (Abadie, Angrist and Imbens 2002).

With the propensity score π(X) = P(Z = 1 | X), the weight of their equation (1),

    κ = 1 - D (1 - Z) / (1 - π(X)) - (1 - D) Z / π(X),

turns a mean over everyone into one over compliers. It is negative where D ≠ Z, so the check loss is
not convex under it. Their equation (3) uses the nonnegative projection κ_ν = E[κ | Y, D, X]:

    δ minimises Σ κ_ν ρ_τ(Y - W'δ),    with W = (D, X).

Where the projection's terms were chosen automatically, one Newton step on the equations under κ
itself then removes the bias that an inexact projection leaves. By Theorem 3.1 the influence function is

    J⁻¹ [κ m + H(X) (Z - π(X))],    with m = (τ - 1{Y < W'δ}) W and H(X) = E[m ∂κ/∂π | X].

Its second part is the first step's error, and `quantile_sandwich` estimates J. Without an instrument
κ is one, and this is Koenker and Bassett's quantile regression.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.base.progress import track
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import quantiles_named
from ivqte.estimators import stata
from ivqte.estimators.estimates import Regression, Request
from ivqte.estimators.kappa.kappa import Kappa
from ivqte.estimators.kappa.quantile_problem import FixedEffectProblem, QuantileProblem, mid_scores
from ivqte.estimators.options import Convention, WithInstrument, needs_of
from ivqte.first_step.checks.cells import identified, warn_if_noisy
from ivqte.first_step.checks.strength import check_for_projection
from ivqte.first_step.models import Kernel, Line, Series
from ivqte.first_step.scores.compliers import Reweighted, by_contrast
from ivqte.first_step.scores.projection import nonnegative
from ivqte.inference import quantile_sandwich as sandwich
from ivqte.inference import tied_regression
from ivqte.inference.dummies import Equations, Levels
from ivqte.inference.ties import IntervalAt
from ivqte.numerics import mass_points, quantile_lp
from ivqte.numerics.arrays import Bools, Floats, Ints, weighted_sd
from ivqte.numerics.linalg import gram
from ivqte.variance.linearisation import Linearisation, on_basis
from ivqte.variance.sandwich import Variance

_MANY_TERMS = 0.12  # for each row, as with strata of eight; the kernel then overstates the density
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
        needs = replace(needs_of(self.propensity, projection=self.projection), regression=True)
        dense = self.noncrossing or self.solver == "cvxpy" or needs.absorbs == "none"
        # A few dozen dummies are slower, but keep their intervals on ties.
        return replace(needs, absorbs="none" if dense else "many")

    def estimate(self, design: Design, request: Request, log: Log) -> Regression:
        options = replace(self, **stata.first_steps(self, design, log)) if self.convention else self
        return options._regress(design, request, log)

    def _regress(self, design: Design, request: Request, log: Log) -> Regression:
        assert request.quantiles is not None
        self._require_memory(design, request.quantiles)
        design, kappa, resolved = self.weigh(design, log, refit=not self.convention)
        title, subject = "Quantile Regression", "Linear quantile regression"
        convex = design.weights
        if kappa is not None:
            title = "Conditional Quantile Treatment Effects"
            how = "Frölich and Melly's weights" if self.balanced else "kappa weighting"
            subject = f"Conditional quantiles for compliers, by {how}"
            design, kappa, convex = self._project(design, kappa, log)
        kind = FixedEffectProblem if design.effects else QuantileProblem
        problem = kind.of(design, (kappa or design).weights, convex)
        fit = _Fit(self, design, kappa, problem, request, log)
        return Regression(
            title,
            subject,
            design,
            design.regressor_names,
            fit.estimates,
            fit.influence,
            score=kappa.score if kappa else None,
            resolved=resolved,
            response=Response("identity", kappa),
            degrees=lambda: np.array([bread.degrees for bread in fit.breads]),
            tied=lambda: fit,
            model=None if kappa or design.effects else fit.linearisation,
            product=fit.product,
            levels=fit.levels(),
            # Balanced weights make the treatment independent of the covariates, however they enter.
            residuals=None if self.balanced else fit.residuals,
        )

    def _project(
        self, design: Design, kappa: Reweighted, log: Log
    ) -> tuple[Design, Reweighted, Floats]:
        """The design that the compliers identify, the signed weights, and their projection."""
        score, raw = kappa.score, kappa.weights / design.weights
        projected = nonnegative(design, raw, self.projection, score.values, log)
        convex = design.weights * projected.weights
        contrast = partial(by_contrast, design, score)
        log.later(lambda: check_for_projection(kept, contrast(), log))
        if self.balanced:  # Frölich and Melly's W is kappa over the probability of the row's arm
            kappa, convex = contrast(), convex / np.abs(1 - design.treatment - score.values)
        kept = identified(design, convex, log)
        return kept, kappa, convex

    def _require_memory(self, design: Design, quantiles: Floats) -> None:
        sandwich.require_room(design, quantiles)
        if self.noncrossing or self.solver == "cvxpy":
            at_once = len(quantiles) if self.noncrossing else 1
            require_memory(
                _PER_PROGRAM_ENTRY * design.size * len(design.regressor_names) * at_once,
                "cvxpy's linear program",
                'Use fewer rows, or solver="auto" without noncrossing.',
            )


class _Fit:
    """The estimates at every quantile, and on demand their errors and their intervals on ties."""

    def __init__(
        self,
        options: KappaQuantiles,
        design: Design,
        kappa: Reweighted | None,
        problem: QuantileProblem,
        request: Request,
        log: Log,
    ) -> None:
        assert request.quantiles is not None
        self.design, self.kappa, self.problem, self.log = design, kappa, problem, log
        self.quantiles, self.seed = request.quantiles, request.seed
        self.scale = sandwich.robust_scale if options.bandwidth == "robust" else weighted_sd
        most_terms = _MANY_TERMS * design.observations
        self.has_many_terms = request.corrected and problem.terms > most_terms
        is_automatic = options.projection.terms is None and options.projection != Line()
        self.corrects_projection = kappa is not None and is_automatic
        self.solved = problem.solve(self.quantiles, use_cvxpy=options.solver == "cvxpy")
        takes_step = self.corrects_projection or design.rounding is not None
        self.coefficients = self._stepped() if takes_step else self.solved
        if options.noncrossing:
            self.coefficients = self._uncrossed(keeps_step=takes_step)
        self.estimates = problem.in_terms(self.coefficients)

    @cached_property
    def breads(self) -> list[sandwich.Bread]:
        """J⁻¹ at each quantile, with the bandwidth h = scale × n^(-1/5)."""
        design, breads = self.design, []
        for tau, solved in zip(self.quantiles, self.solved.T, strict=True):
            residual = self.problem.residual(solved)
            bandwidth = self.scale(residual, design.weights) * design.observations**-0.2
            breads.append(self.problem.bread(residual, tau, bandwidth))
        return breads

    def _stepped(self) -> Floats:
        inverses = (bread.inverse for bread in self.breads)
        steps = map(self.problem.newton_step, self.quantiles, self.solved.T, inverses)
        coefficients, bounded = zip(*steps, strict=True)
        if any(bounded) and self.corrects_projection:
            self.log.note(
                "projection",
                f"At {quantiles_named(self.quantiles[list(bounded)])} some term has few "
                "compliers, so the correction for the projection's bias was held within the "
                "residuals' spread.",
            )
            self.log.later(warn_if_noisy, self.design, self.problem.signed, self.log)
        return np.column_stack(coefficients)

    def _uncrossed(self, *, keeps_step: bool) -> Floats:
        """Refit jointly if the fitted quantiles cross. A linear term in the loss, which makes the
        free coefficients its minimum, keeps the Newton step in the program."""
        problem, free, tilts = self.problem, self.coefficients, np.zeros_like(self.coefficients)
        for j, tau in enumerate(self.quantiles if keeps_step else ()):
            scores = mid_scores(problem.residual(free[:, j]), tau)
            tilts[:, j] = (problem.convex * scores) @ problem.basis
        self.log.note("method", "The quantile planes are constrained not to cross at any row.")
        return quantile_lp.solve_noncrossing(
            problem.basis, problem.outcome, problem.convex, self.quantiles, free, tilts
        )

    def _rank_scores(self, j: int) -> Floats:
        residual, tau = self.problem.residual(self.coefficients[:, j]), self.quantiles[j]
        return self.problem.smoothed(residual, tau, tau - (residual < 0))

    def residuals(self, j: int) -> Floats:
        """The rank scores, times kappa."""
        problem, tau = self.problem, self.quantiles[j]
        residual = problem.residual(self.coefficients[:, j])
        scores = problem.smoothed(residual, tau, mid_scores(residual, tau))
        return np.asarray(scores * problem.signed / problem.sampling)

    def influence(self) -> Floats:
        """Rows × (quantiles × terms), and NaN at a quantile where the residuals have no density."""
        design, problem, quantiles = self.design, self.problem, self.quantiles
        sandwich.report_mass_points(quantiles, self.breads, design, self.log)
        out = np.full((*self.estimates.shape, design.size), np.nan)
        for j, tau in enumerate(track(quantiles, "Standard errors", len(quantiles))):
            if not self.breads[j].has_density:
                continue
            problem.loadings(self.breads[j].inverse, out[j])
            out[j] *= self._rank_scores(j)
            if self.has_many_terms:
                effect = np.pad(design.average_effect, (0, len(design.covariates.names) + 1))
                tilted = problem.moments_by_tilting(tau, self.solved[:, j], effect, design.units)
                if tilted is not None:  # the treatment's own term takes up the whole change
                    out[j, 0] = tilted - effect[1:] @ out[j, 1:]
            if self.kappa is None:
                out[j] *= problem.signed
            else:
                out[j] = self.kappa.influence(out[j].T).T
        return out.reshape(-1, design.size).T

    def product(self) -> Floats | None:
        """The influence's cross-product, if it can be had a block of rows at a time."""
        design, problem, kappa = self.design, self.problem, self.kappa
        if design.effects or problem.spread or self.has_many_terms or (kappa and not kappa.streams):
            return None
        sandwich.report_mass_points(self.quantiles, self.breads, design, self.log)
        missing = np.full((problem.terms, problem.terms), np.nan)
        inverses = np.array([b.inverse if b.has_density else missing for b in self.breads])
        outcome = problem.outcome + problem.zero  # so that a row on the fit is not below it
        process = sandwich.Process(problem.basis, outcome, self.coefficients, self.quantiles)
        return process.sandwich(kappa or problem.signed, problem.to_terms @ inverses)

    def linearisation(self) -> Linearisation:
        basis = self.problem.basis
        return on_basis(self.problem.to_terms @ basis.T, lambda: basis, self.problem.signed, None)

    def levels(self) -> Levels | None:
        """The fixed effects: what the other terms leave of each fitted quantile."""
        design, problem = self.design, self.problem
        if design.within is None:
            return None
        values = []
        for coefficients, estimates in zip(self.coefficients.T, self.estimates, strict=True):
            fitted = problem.basis @ coefficients + problem.origin
            values.append(design.within.levels(fitted - design.regressors() @ estimates[:-1]))
        return Levels(np.array(values), design.regressors, self._level_equations, self.kappa)

    def _level_equations(self, j: int) -> Equations | None:
        bread = self.breads[j]
        return Equations(bread.inverse.within, self._rank_scores(j)) if bread.has_density else None

    def material(self) -> Bools:
        """The quantiles whose fit lies on a material tie, or near a floor or a ceiling."""
        outcome = self.problem.outcome
        ends = (1, outcome == outcome.min()), (-1, outcome == outcome.max())
        tied_ends = [(side, rows) for side, rows in ends if rows.sum() >= mass_points.TIED_ROWS]
        return np.array([self._is_material(j, tied_ends) for j in range(len(self.quantiles))])

    def _is_material(self, j: int, tied_ends: list[tuple[int, Bools]]) -> bool:
        problem, tau, treated = self.problem, self.quantiles[j], self.design.more_treated
        if mass_points.is_material(self.breads[j].tied, mass_points.count_error(tau, len(treated))):
            return True
        for side, at_end in tied_ends:
            inward = side * problem.residual(self.solved[:, j])
            if mass_points.is_next_to_the_fit(at_end, np.abs(inward), tau, problem.zero) or any(
                mass_points.is_just_beyond_the_fit(at_end, inward < 0, problem.convex * arm, tau)
                for arm in (treated, ~treated)
            ):
                return True
        return False

    def intervals(self, variance: Variance, which: Ints) -> dict[int, IntervalAt]:
        if len(self.solved) > tied_regression.MOST_TERMS:
            return {}
        return {j: self._draws(variance, j) for j in which.tolist()}

    def _draws(self, variance: Variance, j: int) -> IntervalAt:
        problem, kappa, tau = self.problem, self.kappa, self.quantiles[j]
        solution = problem.solution(self.solved[:, j], tau)
        moments = problem.basis * solution.rank_scores[:, None]
        influence = kappa.influence(moments) if kappa else moments * problem.signed[:, None]
        # A row on the fit lies below it with some probability p, which adds the variance p(1 - p).
        below = tau - solution.rank_scores
        variances = variance.units.per_repeat(below * (1 - below))
        cov = variance.covariance(influence) + gram(problem.basis, problem.signed**2 * variances)
        bias = (problem.signed - problem.convex) @ moments if self.corrects_projection else 0.0
        centre = problem.in_terms(self.solved[:, [j]])[0]
        values = solution.draws(bias, cov, problem.to_terms, centre, self.seed)
        return tied_regression.Draws(values, self.estimates[j])
