"""Recalibrate a logit score whose probabilities the data reject.

Where everyone has some chance of either arm, a logit with many terms overshoots towards 0 and 1. The
cure is to let the data choose the link. The score becomes Λ(h(η)), where η = X'b is the logit's index and
h is fitted by a second logit, on a natural spline in η's rank. The rank is bounded, so the score is too.

The standard errors stack both logits' moments (Newey and McFadden 1994, section 6). The index is
not fitted again under the new link, as that would overfit and bias the effect.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, expit

from ivqte.design.data import Design
from ivqte.first_step.scores.score import IndexScore, on_columns
from ivqte.first_step.terms.candidates import OUTER_KNOTS, natural_spline
from ivqte.formula.terms import Matrix
from ivqte.numerics import links
from ivqte.numerics.arrays import Floats
from ivqte.numerics.distribution import weighted_distribution

LEVEL = 0.01  # a correction may move at most one right model in a hundred
_KNOTS = np.linspace(
    *OUTER_KNOTS, 5
)  # as ranks; five is a judgement, which the coverage study checks
_STEP = 1e-4  # in the index, for the link's numerical derivative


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


def _logit(design: Design, columns: Floats) -> IndexScore | None:
    places = tuple(range(columns.shape[1]))
    score = on_columns(design, Matrix(columns, tuple(map(str, places)), places), "logit", "")
    return None if score is None or score.certain.any() else score


@dataclass(frozen=True, kw_only=True)
class Recalibrated(IndexScore):
    """Its `values` and `slope` are those of the new score. The other fields are the first logit's."""

    link: IndexScore  # the second logit
    weights: Floats

    def correct(self, influence: Floats, slopes: Floats, values: Floats) -> None:
        """The link adds t × its residual, where t = S H⁻¹ G for its terms S, its Hessian H and the sums'
        derivative G in its coefficients. It also takes up that much of any error in the index."""
        link, gains = self.link, values * slopes[:, None]
        spline = link.basis[:]
        taken_up = spline @ (link.bread @ (spline.T @ (gains * link.slope[:, None])))
        influence += taken_up * link.residual[:, None]
        gains -= taken_up * self.weights[:, None]
        super().correct(influence, np.ones(len(gains)), gains)

    def derivatives(self, terms: Floats) -> Floats:
        """Of the log-odds, in the link's coefficients and in those of the first logit's `terms`."""
        centred = terms - self.weights @ terms
        return np.hstack([self.link.basis[:], centred * (self.slope / self.link.slope)[:, None]])


def recalibrated(design: Design, logit: IndexScore) -> Recalibrated | None:
    """None if either logit separates some rows."""
    index = logit.finite_log_odds()
    spline = _RankSpline.of(index, design.weights)
    if logit.certain.any() or (link := _logit(design, spline(index))) is None:
        return None
    assert link.equation is not None
    change = (spline(index + _STEP) - spline(index - _STEP)) / (2 * _STEP)
    coefficients = (link.equation.to_columns @ link.equation.point)[:-1]
    derivative = change[:, list(map(int, link.equation.names[:-1]))] @ coefficients
    changes: dict[str, Any] = {"values": link.values, "slope": link.slope * derivative}
    changes |= {
        "description": f"{logit.description}; then recalibrated by a spline in the rank of its index"
    }
    return Recalibrated(**vars(logit) | changes, link=link, weights=design.weights)


def p_value(design: Design, logit: IndexScore, score: Recalibrated, rows: float) -> float:
    """Of the likelihood ratio between the two, if the sample counts as so many independent `rows`.
    The index was fitted for the logit's link, so the test is conservative."""
    before, after = (
        links.loss("logit", "ml", design.assignment, each.finite_log_odds())[0]
        for each in (logit, score)
    )
    return float(chdtrc(len(_KNOTS) - 2, max(2 * rows * design.weights @ (before - after), 0.0)))
