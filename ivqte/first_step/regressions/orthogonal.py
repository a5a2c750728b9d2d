"""Weighting with machine-learned first steps, through the orthogonal moment.

A classifier also learns the probability of each (treatment, bin of the outcome) pair given X within
each value of the instrument. Any function's regression is then those probabilities times its mean
in each bin, which is linear in the function: one set of weights serves the mean and every quantile.

Trees shrink both fits, and bins flatten the outcome, which can leave the arms unbalanced. Then the
predictions become terms in a regression under the inverse weights, beside the covariates' splines
and products, and that regression balances every one of its terms exactly.
"""

from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.first_step.models import Learner
from ivqte.first_step.regressions.adjustment import averaged
from ivqte.first_step.regressions.flexible import Flexible, flexible_terms
from ivqte.first_step.regressions.imbalance import HARMLESS, imbalance
from ivqte.first_step.regressions.imputation import Augmented, Fixed, Imputed, hc_factor
from ivqte.first_step.regressions.parametric import least_squares
from ivqte.first_step.scores import compliers
from ivqte.first_step.scores.learner import LearntScore, cross_fit, few_terms, is_linear
from ivqte.numerics.arrays import Floats, Ints, mid_ranks
from ivqte.numerics.linalg import orthonormal_basis

# More bins follow the outcome more closely, and leave the classifier fewer rows to learn each from.
_MOST_BINS = 12
_ROWS_PER_BIN = 60
# In standard errors. A linear classifier on few terms is hardly shrunk, so an imbalance of this
# size is sampling noise, which the standard error counts.
_NOISE = 1.0


def orthogonal_sum(
    design: Design, score: LearntScore, model: Learner, target: str, seed: int, log: Log
) -> Imputed:
    """In each arm, the target's mean of the learnt regression plus the inverse-weighted residuals."""
    targets, arms = design.targets(target), design.comparisons(target)
    inverse = design.weights * np.abs(compliers.contrast(design.assignment, score.values, target))
    inverse /= design.weights[targets].sum()
    learnt = [_learn(design, score, model, rows, seed, log) for rows in arms]
    regressions = [
        Augmented(Fixed(inverse[rows], len(targets)), bins[rows], bins[targets], means)
        for rows, (bins, means) in zip(arms, learnt, strict=True)
    ]
    plain = averaged(design, regressions, target)
    if not model.calibrate:
        return plain
    reduced = replace(design, covariates=few_terms(design, model))
    flexible = flexible_terms(reduced, reduced.covariates)
    if not score.recalibrated:
        is_logit = is_linear(model) and reduced.covariates is design.terms(model.terms)
        if _bias(reduced, flexible, plain) < (_NOISE if is_logit else HARMLESS):
            return plain
    terms = flexible.specification.description
    log.note("score", f"Weights adjusted to balance the learner's predictions and {terms}.")
    balanced, factors = [], np.ones(design.size)
    for rows, (bins, means), unbalanced in zip(arms, learnt, regressions, strict=True):
        columns = np.hstack([flexible.terms.values, bins @ (means.T @ _summaries(design, rows))])
        basis = orthonormal_basis(columns[rows], inverse[rows])(columns)
        regression = least_squares(basis[rows], basis[targets], inverse[rows])
        balanced.append(replace(regression, rest=unbalanced.rest))
        factors[rows] = hc_factor(balanced[-1])
    return replace(averaged(design, balanced, target), hc_factor=factors)


def _bias(design: Design, flexible: Flexible, total: Imputed) -> float:
    """What the imbalance in the terms that predict the outcome implies, in standard errors."""
    if not design.covariates.names:
        return 0.0
    rows = np.append(np.arange(design.size), total.target_rows)
    stacked = flexible.terms.columns(range(flexible.needed)).rows(rows)
    weights = total.contrast * (2 * design.assignment - 1)
    return imbalance(design, stacked, total.shares, weights).in_effect()


def _learn(
    design: Design, score: LearntScore, model: Learner, rows: Ints, seed: int, log: Log
) -> tuple[Floats, Floats]:
    """Every row's probability of each bin, and the map from one arm's values to their mean in each."""
    labels = _bins(design, rows)
    members = np.eye(labels.max() + 1)[labels] * design.weights[rows, None]
    probabilities = cross_fit(design, model, score.folds, rows, labels, seed, log)
    return probabilities, members / members.sum(axis=0)


def _summaries(design: Design, rows: Ints) -> Floats:
    """A few functions whose predictions carry most of what the learner knows of the outcome."""
    ranks = 2 * mid_ranks(design.outcome[rows], design.weights[rows]) - 1
    treated, outcome = design.treatment[rows], design.outcome[rows] - design.outcome[rows].mean()
    columns = [ranks, ranks**2, outcome]
    return np.column_stack([*columns, treated, treated * ranks] if np.ptp(treated) else columns)


def _bins(design: Design, rows: Ints) -> Ints:
    """A label for each of one instrument arm's `rows`: its treatment, and its outcome's bin there."""
    labels = np.zeros(len(rows), dtype=np.int64)
    for treatment in (0, 1):
        group = design.treatment[rows] == treatment
        count = int(np.clip(group.sum() // _ROWS_PER_BIN, 1, _MOST_BINS))
        if group.any():
            ranks = mid_ranks(design.outcome[rows[group]], design.weights[rows[group]])
            labels[group] = treatment * _MOST_BINS + (ranks * count).astype(np.int64)
    return np.asarray(np.unique(labels, return_inverse=True)[1])
