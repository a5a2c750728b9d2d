"""Kernel matching: Heckman, Ichimura and Todd (1998), or with an instrument Frölich and Melly."""

import numpy as np

from ivqte.design.data import Design
from ivqte.errors import IvqteError, Log, listing
from ivqte.estimators.estimates import Estimates, population, unconditional
from ivqte.first_step import compliers, overlap, smoothing
from ivqte.first_step.imputation import Augmented, Imputed, Observed, Regression, Smoothed
from ivqte.first_step.models import Auto, Kernel, Model
from ivqte.first_step.neighbours import kernel_regressions
from ivqte.first_step.propensity import DEFAULT_TRIM, trimmed
from ivqte.first_step.score import Score
from ivqte.first_step.smoothing import Variables
from ivqte.inference.potential import PotentialOutcomes
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.linalg import gram, orthonormal_basis

_IDENTIFIED = 1e-3  # the share of an adjustment term's variance that the smoother must leave


def matching(
    design: Design,
    log: Log,
    quantiles: Floats | None = None,
    match_on: str = "propensity",
    propensity: Model = Auto(),
    trim: float | None = DEFAULT_TRIM,
    target: str = "all",
    smoother: Auto | Kernel = Auto(),
    adjust: str | None = None,
    support: str | float = "range",
) -> Estimates:
    """Their equation (6), with the variance of Theorem 2; their Theorem 1 and Lemma 2."""
    score, smoother = None, Kernel() if isinstance(smoother, Auto) else smoother
    if match_on == "propensity":
        design, score, _ = trimmed(design, propensity, trim, log, target)
        found = score_index(score, smoother)
        remedy = "Widen the bandwidth, or simplify the score."
    else:
        found = smoothing.variables(design.covariates)
        remedy = 'Widen the bandwidth, set Kernel(discrete="cv"), or use match_on="propensity".'
        found = smoothing.smoothable(found, smoother, 'Use match_on="propensity".', log)
    arms = (np.flatnonzero(design.assignment == 0), np.flatnonzero(design.assignment == 1))
    sources, targets = (
        (arms[:1], arms[1]) if target == "treated" else (arms, np.arange(design.size))
    )
    smoothed, keep = kernel_regressions(
        design,
        found,
        smoother,
        sources,
        targets,
        design.weights[targets],
        support,
        sources,
        remedy,
        log,
    )
    targets = targets[keep]
    if score is None:
        overlap.gauge(
            design, design.covariates.values[targets], design.weights[targets], target, log
        )
    regressions: list[Regression] = list(smoothed)
    if adjust is not None:
        terms = _adjustment(design, found, adjust, propensity, score, quantiles is not None, log)
        regressions = [
            partially_linear(regression, terms, rows, targets, design.weights)
            for regression, rows in zip(smoothed, sources, strict=True)
        ]
    if target == "treated":
        regressions.append(Observed(len(arms[1]), np.flatnonzero(keep)))
    total = Imputed(
        2 * design.treatment - 1,
        arms,
        (regressions[0], regressions[1]),
        design.weights[targets] / design.weights[targets].sum(),
        targets,
        design.size,
        score,
        None if score is None else _weight_slope(design.assignment, score.values, target),
    )
    if score is None and design.instruments is not None:
        compliers.check_first_stage(design, total, log)
    outcomes = PotentialOutcomes(
        design.outcome, design.treatment, total.weights, total, design.clusters
    )
    method = f"matching on the {'covariates' if score is None else 'propensity score'}"
    return unconditional(
        outcomes, design, quantiles, method, population(design, target), score, log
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


def _weight_slope(offered: Floats, score: Floats, target: str) -> Floats:
    """The derivative in the score of the log of the inverse-probability weight.

    An error in the score moves both the point at which a regression is read (their Lemma 1) and
    the regression itself (Hahn and Ridder 2013). The first effect cancels part of the second, and
    what remains is this slope times the weighted residual.
    """
    if target == "treated":
        return np.asarray((1 - offered) / (score * (1 - score)))
    return np.asarray((1 - offered) / (1 - score) - offered / score)


def _adjustment(
    design: Design,
    found: Variables,
    adjust: str,
    propensity: Model,
    score: Score | None,
    for_quantiles: bool,
    log: Log,
) -> Floats:
    """An orthonormal basis of what the terms T add to the variables that are smoothed over."""
    terms, smoothed = design.terms(adjust), found.points.values
    columns = np.hstack([smoothed, terms.values])
    mapping = orthonormal_basis(columns, design.weights)
    log.note(f"Outcomes adjusted linearly for {listing(terms.names) or 'nothing'}.")
    if for_quantiles:
        balanced = design.terms(getattr(propensity, "terms", None) if score else None).values
        both = orthonormal_basis(np.hstack([balanced, terms.values]), design.weights)
        if (both.kept >= balanced.shape[1]).any():
            log.doubt(
                "adjust= has terms that are not matched on. An outcome that is linear in them has "
                "a cdf that is not, so the quantiles are right only if the matched terms alone "
                "remove the confounding. Add them to the matched terms, or use ivate()."
            )
    return mapping(columns)[:, 1:][:, mapping.kept >= smoothed.shape[1]]


def partially_linear(
    kernel: Smoothed, terms: Floats, rows: Ints, targets: Ints, weights: Floats
) -> Augmented:
    """Their Section 4: slopes on T by Robinson's double residuals, then matching on the rest."""
    own, share = kernel.to_sources, weights[rows] / weights[rows].sum()
    solver = np.zeros((len(rows), terms.shape[1]))
    if terms.shape[1]:
        residual = terms[rows] - own.fit(terms[rows])
        variances, axes = np.linalg.eigh(gram(residual, share))
        axes = axes[:, variances > _IDENTIFIED] / np.sqrt(variances[variances > _IDENTIFIED])
        weighted = residual @ axes @ axes.T * share[:, None]
        solver = weighted - own.spread(weighted)
    return Augmented(kernel, terms[rows], terms[targets], solver)
