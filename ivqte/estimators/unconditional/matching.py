"""Kernel matching: Heckman, Ichimura and Todd (1998), or with an instrument Frölich and Melly.

Within each arm of Z, a kernel regression on the propensity score or on the covariates gives m_z. The
estimate is the mean of m₁ - m₀ over the target rows, which is equation (6) of the first paper and
Theorem 1 of the second. `Imputed` has its influence function.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Annotated, Any

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.design.several_arms import pair
from ivqte.errors import IvqteError, choice, listing
from ivqte.estimators.estimates import (
    Estimator,
    Request,
    Unconditional,
    population,
    require_all_arms,
    unconditional,
)
from ivqte.estimators.options import Propensity, Support, Target, Terms, Trim, needs_of
from ivqte.first_step.checks import overlap
from ivqte.first_step.checks.scores import fit_score
from ivqte.first_step.checks.strength import require_first_stage
from ivqte.first_step.models import Auto, Kernel, Logit, Model, Series, refuse_log_odds, resolve
from ivqte.first_step.regressions.imputation import (
    ArmRegression,
    Augmented,
    Imputed,
    Smoothed,
    with_observed,
)
from ivqte.first_step.regressions.neighbours import kernel_regressions
from ivqte.first_step.scores.compliers import log_slope
from ivqte.first_step.scores.multinomial import MultinomialScore
from ivqte.first_step.scores.score import DEFAULT_TRIM, Score
from ivqte.first_step.terms import smoothing
from ivqte.first_step.terms.smoothing import Variables
from ivqte.first_step.terms.specification import term_names
from ivqte.formula.syntax import has_dot
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.effects import Effects, Within
from ivqte.numerics.kernel.shapes import Points
from ivqte.numerics.linalg import gram, orthonormal_basis

_IDENTIFIED = 1e-3  # the share of an adjustment term's variance that the smoother must leave


def _kernel(keyword: str, value: Any) -> Any:
    if isinstance(model := resolve(keyword, value, (Auto, Kernel, Series, Logit)), Auto | Kernel):
        return model
    raise IvqteError("Matching takes smoother=Kernel(...). For linear terms use adjust=.")


def _match_on(keyword: str, value: Any) -> str:
    if isinstance(value, str) and _further(value):
        return value
    if isinstance(value, str) and "+" in value:
        raise IvqteError(
            f'To match on the score and on some covariates, write {keyword}="propensity + x1 + x2".'
        )
    return choice(keyword, value, ("propensity", "covariates"))


def _further(match_on: str) -> str | None:
    """The terms that are matched on beside the score."""
    first, _, rest = match_on.partition("+")
    return rest.strip() or None if first.strip() == "propensity" else None


@dataclass(frozen=True)
class Matching(Estimator):
    match_on: Annotated[str, _match_on] = "propensity"
    propensity: Propensity = Auto()
    trim: Trim = DEFAULT_TRIM
    target: Target = "all"
    smoother: Annotated[Auto | Kernel, _kernel] = Auto()
    adjust: Terms = None
    support: Support = "range"

    def needs(self) -> Needs:
        needs = needs_of(self.propensity, self.adjust, _further(self.match_on))
        needs = replace(needs, models=[*needs.models, *filter(has_dot, needs.terms)], arms=True)
        return needs if self.match_on != "covariates" else replace(needs, absorbs="none")

    def refuse(self, given: Collection[str]) -> None:
        if self.match_on == "covariates":
            refuse_log_odds(self.smoother)
            for keyword in {"propensity", "trim"}.intersection(given):
                raise IvqteError(
                    f'match_on="covariates" uses no score and would ignore {keyword}=. Remove it.'
                )

    def estimate(self, design: Design, request: Request, log: Log) -> Unconditional:
        require_all_arms(design, target=self.target, trim=self.trim)
        kernel = self.smoother if isinstance(self.smoother, Kernel) else Kernel()
        score, resolved = None, self
        if self.match_on != "covariates":
            first = fit_score(design, self.propensity, self.trim, log, self.target)
            design, score = first.design, first.score
            resolved = replace(self, propensity=first.model)
        variables: Variables | list[Variables]
        if isinstance(score, MultinomialScore):
            # Each arm is matched on the chance of that arm (Imbens 2000).
            chances = (Score(each, "", score.certain) for each in score.chances.T)
            by_arm = [self._matched_on(design, each, kernel, log) for each in chances]
            variables, (_, name, remedy) = [each[0] for each in by_arm], by_arm[0]
        else:
            variables, name, remedy = self._matched_on(design, score, kernel, log)
        total = self._weighted_sum(design, score, variables, kernel, remedy, request, log)
        if score is None and design.instruments is not None:
            require_first_stage(design, total, log)
        how = f"{population(design, self.target)}, by matching on the {name}"
        effect = unconditional(PotentialOutcomes.of(design, total), design, request, how, log)
        return replace(effect, score=score, resolved=resolved, population=self.target)

    def _matched_on(
        self, design: Design, score: Score | None, kernel: Kernel, log: Log
    ) -> tuple[Variables, str, str]:
        """The variables to smooth over, their name, and the remedy if rows find no match."""
        if score is None:
            covariates = smoothing.variables(design.covariates)
            return (
                smoothing.smoothable(covariates, kernel, 'Use match_on="propensity".', log),
                "covariates",
                'Widen the bandwidth, set Kernel(discrete="cv"), or use match_on="propensity".',
            )
        index = score_index(score, kernel)
        if not (further := _further(self.match_on)):
            return index, "propensity score", "Widen the bandwidth, or simplify the score."
        return (
            _beside(index, smoothing.variables(design.terms(further).dense()), kernel, log),
            f"propensity score and on {further}",
            "Widen the bandwidth, or match on fewer terms beside the score.",
        )

    def _weighted_sum(
        self,
        design: Design,
        score: Score | None,
        variables: Variables | list[Variables],
        kernel: Kernel,
        remedy: str,
        request: Request,
        log: Log,
    ) -> Imputed:
        sources, targets = design.comparisons(self.target), design.targets(self.target)
        masses = design.weights[targets]
        smoothed, keep = kernel_regressions(
            design, variables, kernel, sources, targets, masses, self.support, sources, remedy, log
        )
        targets, masses = targets[keep], masses[keep]
        if score is None:
            covariates = design.covariates.values[targets]
            arms = range(1, len(design.arms)) if design.has_several_arms else ()
            for two_arms in [pair(design, 0, arm)[0] for arm in arms] or [design]:
                log.later(overlap.check_by_logit, two_arms, covariates, masses, self.target, log)
        regressions: list[ArmRegression] = list(smoothed)
        if self.adjust is not None:
            by_arm = variables if isinstance(variables, list) else [variables]
            terms = [
                _adjustment(design, own, self.adjust, self.propensity, request, log)
                for own in by_arm
            ]
            regressions = [
                partially_linear(regression, own, rows, targets, design.weights)
                for regression, own, rows in zip(smoothed, cycle(terms), sources)
            ]
        slope = None if score is None else log_slope(design.scored, score.values, self.target)
        return Imputed(
            sign=2.0 * (design.arm_ids > 0) - 1,
            arms=design.arms,
            regressions=with_observed(regressions, design, self.target, np.flatnonzero(keep)),
            shares=masses / masses.sum(),
            target_rows=targets,
            size=design.size,
            score=score,
            weight_slope=slope,
        )


def score_index(score: Score, smoother: Kernel) -> Variables:
    """Scores pile up near zero when few are treated, and the log-odds spread them out."""
    if not smoother.log_odds:
        return smoothing.continuous({"the score": score.values})
    if not np.all((score.values > 0) & (score.values < 1)):
        raise IvqteError(
            "Some scores lie outside (0, 1) and have no log-odds. Set trim=, or use "
            "smoother=Kernel(log_odds=False)."
        )
    return smoothing.continuous({"the score's log-odds": score.log_odds()})


def _beside(score: Variables, others: Variables, kernel: Kernel, log: Log) -> Variables:
    """Their equation (6), on T and P(Z). A score that the others determine adds nothing."""
    values, cells = np.hstack([score.points.values, others.points.values]), others.cells
    within = Within(Effects((cells,), (int(cells.max()) + 1,)), even := np.ones(len(cells)))
    useful = orthonormal_basis(within.partialled(values[:, ::-1]), even).kept
    skipped = int(bool(score.continuous) and values.shape[1] - 1 not in useful)
    names = (*score.continuous, *others.continuous)[skipped:]
    variables = Variables(Points(values[:, skipped:], others.points.cells), names, others.discrete)
    return smoothing.smoothable(variables, kernel, "Match on fewer terms beside the score.", log)


def _adjustment(
    design: Design, variables: Variables, adjust: str, propensity: Model, request: Request, log: Log
) -> Floats:
    """An orthonormal basis of what the terms T add to the variables that are smoothed over."""
    terms, smoothed = design.terms(adjust).dense(), variables.points.values
    columns = np.hstack([smoothed, terms.values])
    mapping = orthonormal_basis(columns, design.weights)
    names = listing(term_names(terms.names)) or "nothing"
    log.note("smoother", f"Outcomes adjusted linearly for {names}.")
    if request.quantiles is not None:
        balanced = design.terms(getattr(propensity, "terms", None))
        both = np.hstack([balanced.values, terms.values])
        if balanced.effects:
            both = Within(balanced.effects, design.weights).partialled(both)
        if (orthonormal_basis(both, design.weights).kept >= len(balanced.names)).any():
            log.warn(
                "imbalance",
                "The adjustment has terms that are not matched on. An outcome that is linear in "
                "them has a cdf that is not, so the quantiles are right only if the matched "
                "terms alone remove the confounding.",
                "Add the terms of adjust= to the matched ones, or use ivate().",
            )
    return mapping(columns)[:, 1:][:, mapping.kept >= smoothed.shape[1]]


def partially_linear(
    kernel: Smoothed, terms: Floats, rows: Ints, targets: Ints, weights: Floats
) -> Augmented:
    """Their Section 4: slopes on T by Robinson's double residuals, then matching on the rest."""
    to_sources, share = kernel.to_sources, weights[rows] / weights[rows].sum()
    solver = np.zeros((len(rows), terms.shape[1]))
    if terms.shape[1]:
        residual = terms[rows] - to_sources.fit(terms[rows])
        variances, axes = np.linalg.eigh(gram(residual, share))
        axes = axes[:, variances > _IDENTIFIED] / np.sqrt(variances[variances > _IDENTIFIED])
        weighted = residual @ axes @ axes.T * share[:, None]
        solver = weighted - to_sources.spread(weighted)
    return Augmented(kernel, terms[rows], terms[targets], solver)
