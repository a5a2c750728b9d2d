"""Recalibrate a logit score whose probabilities the data reject.

Where everyone has some chance of either arm, a logit with many terms overshoots towards 0 and 1. The
cure is to let the data choose the link, in the single-index model P(Z = 1 | X) = Λ(h(X'β)):

1. Take the logit's index η = X'b, and fit h by a logit on a natural spline in η's rank. The rank is
   bounded, so the score is too.
2. Fit the logit on that spline and on h'(η) X. This is one Gauss-Newton step in β and h together.
   Its moments span the derivatives in both, so the usual correction of the standard errors includes
   the error in the index.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, expit

from ivqte.design.data import Design
from ivqte.first_step.scores.score import IndexScore, on_columns
from ivqte.first_step.terms.candidates import natural_spline
from ivqte.formula.terms import Matrix
from ivqte.numerics import links
from ivqte.numerics.arrays import Floats
from ivqte.numerics.distribution import weighted_distribution

LEVEL = 0.005  # a correction may move at most one right model in a hundred
_KNOTS = np.linspace(0.04, 0.96, 5)  # as ranks; the sparse tails beyond them are fitted by lines
_STEP = 1e-4  # in the index, for the link's numerical derivative
_CERTAIN = 40.0  # an index beyond this gives a probability of 0 or 1


@dataclass(frozen=True)
class _RankSpline:
    """The rank is smoothed, as the logistic cdf that has the index's mean and mean deviation."""

    centre: float
    scale: float
    knots: Floats  # in the index

    @staticmethod
    def of(index: Floats, weights: Floats) -> "_RankSpline":
        centre = float(np.average(index, weights=weights))
        scale = np.average(np.abs(index - centre), weights=weights) / np.log(4)
        knots = weighted_distribution(index.round(9), weights / weights.sum()).quantile(_KNOTS)
        return _RankSpline(centre, float(scale) or 1.0, np.unique(knots))

    def __call__(self, index: Floats) -> Floats:
        ranks, knots = (expit((each - self.centre) / self.scale) for each in (index, self.knots))
        return np.vstack([ranks, natural_spline(ranks, np.unique(knots))]).T


def _index(score: IndexScore) -> Floats:
    return np.asarray(np.clip(score.log_odds(), -_CERTAIN, _CERTAIN))


def _logit(design: Design, columns: Floats, like: Matrix | None = None) -> IndexScore | None:
    """On these columns, and on any fixed effects that `like` has."""
    places = tuple(range(columns.shape[1]))
    terms = Matrix(columns, tuple(map(str, places)), places, like.effects if like else None)
    score = on_columns(design, terms, "logit", "")
    return None if score is None or score.certain.any() else score


def p_value(design: Design, logit: IndexScore, single_index: IndexScore, rows: float) -> float:
    """Of the likelihood ratio between the two, if the sample counts as so many independent `rows`."""
    before, after = (
        links.loss("logit", "ml", design.assignment, _index(score))[0]
        for score in (logit, single_index)
    )
    return float(chdtrc(len(_KNOTS) - 1, max(2 * rows * design.weights @ (before - after), 0.0)))


def recalibrated(design: Design, score: IndexScore, terms: Matrix) -> IndexScore | None:
    """The single-index score, from the logit `score` on `terms`. None if it would separate rows."""
    index = _index(score)
    spline = _RankSpline.of(index, design.weights)
    if score.certain.any() or (link := _logit(design, spline(index))) is None:
        return None
    assert link.equation is not None
    slopes = (link.equation.to_columns @ link.equation.point)[:-1]
    change = (spline(index + _STEP) - spline(index - _STEP)) / (2 * _STEP)
    derivative = change[:, list(map(int, link.equation.names[:-1]))] @ slopes
    centred = terms.values - design.weights @ terms.values
    joint = _logit(design, np.hstack([centred * derivative[:, None], spline(index)]), terms)
    description = f"{score.description}, recalibrated by a spline in its rank"
    return joint and replace(joint, description=description, equation=None)
