"""Weighting with machine-learned first steps, through the orthogonal moment.

A classifier also learns the chance of each (treatment, bin of the outcome) pair given X within
each value of the instrument. Any function's regression is then those chances times its mean in
each bin, which is linear in the function: one set of weights serves the mean and every quantile.
"""

import numpy as np

from ivqte.design.data import Design
from ivqte.errors import Log
from ivqte.first_step import compliers
from ivqte.first_step.imputation import Augmented, Fixed, Imputed, Observed, Regression
from ivqte.first_step.learner import LearntScore, cross_fit
from ivqte.first_step.models import Learner
from ivqte.numerics.arrays import Ints, mid_ranks

_MOST_BINS = 12
_ROWS_PER_BIN = 60


def orthogonal_sum(
    design: Design, score: LearntScore, model: Learner, target: str, seed: int, log: Log
) -> Imputed:
    arms = (np.flatnonzero(design.assignment == 0), np.flatnonzero(design.assignment == 1))
    targets = arms[1] if target == "treated" else np.arange(design.size)
    mass = design.weights[targets].sum()
    inverse = (
        design.weights * np.abs(compliers.contrast(design.assignment, score.values, target)) / mass
    )

    def regression(rows: Ints) -> Regression:
        labels = _bins(design, rows)
        chances = cross_fit(design, model, score.folds, rows, labels, seed, log)
        members = np.eye(chances.shape[1])[labels] * design.weights[rows, None]
        base = Fixed(inverse[rows], len(targets))
        return Augmented(base, chances[rows], chances[targets], members / members.sum(axis=0))

    offered = (
        Observed(len(targets), np.arange(len(targets)))
        if target == "treated"
        else regression(arms[1])
    )
    shares = design.weights[targets] / mass
    return Imputed(
        2 * design.treatment - 1, arms, (regression(arms[0]), offered), shares, targets, design.size
    )


def _bins(design: Design, rows: Ints) -> Ints:
    labels = np.zeros(len(rows), dtype=np.int64)
    for arm in (0, 1):
        own = design.treatment[rows] == arm
        count = int(np.clip(own.sum() // _ROWS_PER_BIN, 1, _MOST_BINS))
        if own.any():
            ranks = mid_ranks(design.outcome[rows[own]], design.weights[rows[own]])
            labels[own] = arm * _MOST_BINS + (ranks * count).astype(np.int64)
    return np.asarray(np.unique(labels, return_inverse=True)[1])
