"""Weighting with machine-learned first steps, through the orthogonal moment.

A classifier also learns the chance of each (treatment, bin of the outcome) pair given X within
each value of the instrument. Any function's regression is then those chances times its mean in
each bin, which is linear in the function: one set of weights serves the mean and every quantile.

Trees shrink both fits, and bins flatten the outcome, which can leave the arms unbalanced. Then the
predictions become terms in a regression under the inverse weights, beside the covariates' splines
and products, and that regression balances every one of its terms exactly.
"""

from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.first_step.models import Learner
from ivqte.first_step.regressions.flexible import flexible_terms
from ivqte.first_step.regressions.imbalance import HARMLESS, imbalance
from ivqte.first_step.regressions.imputation import (
    Augmented,
    Fixed,
    Imputed,
    hc_factor,
    with_observed,
)
from ivqte.first_step.scores import compliers
from ivqte.first_step.scores.learner import LearntScore, cross_fit, few_terms, is_linear
from ivqte.numerics.arrays import Floats, Ints, mid_ranks
from ivqte.numerics.linalg import orthonormal_basis

_MOST_BINS = 12
_ROWS_PER_BIN = 60
# In standard errors. A linear classifier on few terms is hardly shrunk, so an imbalance of this
# size is chance, which the standard error counts.
_CHANCE_IMBALANCE = 1.0


def orthogonal_sum(
    design: Design, score: LearntScore, model: Learner, target: str, seed: int, log: Log
) -> Imputed:
    arms = design.arms
    targets = design.targets(target)
    mass = design.weights[targets].sum()
    inverse = (
        design.weights * np.abs(compliers.contrast(design.assignment, score.values, target)) / mass
    )

    shares = design.weights[targets] / mass
    imputed = design.comparisons(target)
    learnt = [_learn(design, score, model, rows, seed, log) for rows in imputed]

    def total(regressions: list[Augmented]) -> Imputed:
        both = with_observed(regressions, design, target, np.arange(len(targets)))
        return Imputed(2 * design.treatment - 1, arms, both, shares, targets, design.size)

    plain = total(
        [
            Augmented(Fixed(inverse[rows], len(targets)), chances[rows], chances[targets], means)
            for rows, (chances, means) in zip(imputed, learnt, strict=True)
        ]
    )
    if not model.calibrate:
        return plain
    own = replace(design, covariates=few_terms(design, model))
    flexible = flexible_terms(own, own.covariates)
    if not (score.recalibrated or own.covariates.names):
        return plain
    if not score.recalibrated:
        stacked = flexible.terms.columns(range(flexible.needed)).rows(
            np.append(np.arange(design.size), targets)
        )
        weights = plain.contrast * (2 * design.assignment - 1)
        bias = imbalance(own, stacked, shares, weights).in_effect()
        plain_logit = is_linear(model) and own.covariates is design.terms(model.terms)
        if bias < (_CHANCE_IMBALANCE if plain_logit else HARMLESS):
            return plain
    log.note(
        "score", f"Weights adjusted to balance the learner's predictions and {flexible.described}."
    )
    regressions, scales = [], np.ones(design.size)
    for rows, (chances, means) in zip(imputed, learnt, strict=True):
        columns = np.hstack([flexible.terms.values, chances @ (means.T @ _summaries(design, rows))])
        basis = orthonormal_basis(columns[rows], inverse[rows])(columns)
        solver = basis[rows] * (inverse[rows] / inverse[rows].sum())[:, None]
        regressions.append(
            Augmented(Fixed(inverse[rows], len(targets)), basis[rows], basis[targets], solver)
        )
        scales[rows] = hc_factor(regressions[-1])
    return replace(total(regressions), hc_factor=scales)


def _learn(
    design: Design, score: LearntScore, model: Learner, rows: Ints, seed: int, log: Log
) -> tuple[Floats, Floats]:
    """Every row's chance of each bin, and the map from one arm's values to their mean in each."""
    labels = _bins(design, rows)
    members = np.eye(labels.max() + 1)[labels] * design.weights[rows, None]
    chances = cross_fit(design, model, score.folds, rows, labels, seed, log)
    return chances, members / members.sum(axis=0)


def _summaries(design: Design, rows: Ints) -> Floats:
    """A few functions whose predictions carry most of what the learner knows of the outcome."""
    ranks = 2 * mid_ranks(design.outcome[rows], design.weights[rows]) - 1
    treated, outcome = design.treatment[rows], design.outcome[rows] - design.outcome[rows].mean()
    columns = [ranks, ranks**2, outcome]
    return np.column_stack(columns + [treated, treated * ranks] * bool(np.ptp(treated)))


def _bins(design: Design, rows: Ints) -> Ints:
    labels = np.zeros(len(rows), dtype=np.int64)
    for arm in (0, 1):
        own = design.treatment[rows] == arm
        count = int(np.clip(own.sum() // _ROWS_PER_BIN, 1, _MOST_BINS))
        if own.any():
            ranks = mid_ranks(design.outcome[rows[own]], design.weights[rows[own]])
            labels[own] = arm * _MOST_BINS + (ranks * count).astype(np.int64)
    return np.asarray(np.unique(labels, return_inverse=True)[1])
