"""Weights that turn a sum over all rows into one over the compliers.

D is the treatment, Z the offer (the instrument, or D itself if there is none), and p = P(Z = 1 | X)
the propensity score. Every array has one value for each row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ivqte.core.potential import WeightedSum
from ivqte.design.data import Design
from ivqte.first_step.scores.score import IndexScore, Score
from ivqte.numerics.arrays import Floats, blocks, rowwise
from ivqte.variance.linearisation import Hat, Linearisation, by_group, of_a_mean, of_weights


def kappa(treated: Floats, offered: Floats, score: Floats) -> Floats:
    """κ = 1 - D (1 - Z) / (1 - p) - (1 - D) Z / p, for any function of (Y, D, X) (Abadie 2003,
    Theorem 3.1)."""
    always_takers = treated * (1 - offered) / (1 - score)
    never_takers = (1 - treated) * offered / score
    return np.asarray(1 - always_takers - never_takers)


def kappa_slope(treated: Floats, offered: Floats, score: Floats) -> Floats:
    """The derivative of kappa in the score."""
    of_never_takers = (1 - treated) * offered / score**2
    return np.asarray(of_never_takers - treated * (1 - offered) / (1 - score) ** 2)


def contrast(offered: Floats, score: Floats, target: str = "all") -> Floats:
    """Weights whose mean with g is E[g | X, Z = 1] - E[g | X, Z = 0], averaged over the target.

    They are (Z - p) / (p (1 - p)), times p for the treated and times 1 - p for the untreated.
    """
    if target == "untreated":
        return np.asarray(offered / score - 1)
    weights = (offered - score) / (1 - score)
    return np.asarray(weights if target == "treated" else weights / score)


def contrast_slope(offered: Floats, score: Floats, target: str = "all") -> Floats:
    """The derivative of `contrast` in the score."""
    if target == "untreated":
        return np.asarray(-offered / score**2)
    slope = (offered - 1) / (1 - score) ** 2
    return np.asarray(slope if target == "treated" else slope - offered / score**2)


def log_slope(offered: Floats, score: Floats, target: str) -> Floats:
    """The derivative in the score of the log of the inverse-probability weight.

    It serves matching too. An error in the score moves both the point at which a regression is
    read (Heckman, Ichimura and Todd's Lemma 1) and the regression itself (Hahn and Ridder 2013).
    The first cancels part of the second, and what remains is this times the weighted residual.
    """
    return np.asarray(contrast_slope(offered, score, target) / contrast(offered, score, target))


@dataclass(frozen=True)
class Reweighted(WeightedSum):
    """The sum of weights × h(Y, D), where the weights are a function of the score."""

    weights: Floats
    sensitivity: Floats  # the weights' derivative in the score
    sampling: Floats
    score: Score
    signs: Floats | None = None  # 2D - 1, if the weights were centred before they took those

    def centred(self, signs: Floats) -> "Reweighted":
        """As in Stata's ivqte, which makes the two arms' weights sum to the same."""
        weights = self.weights - signs * self.sampling * (signs @ self.weights)
        return replace(self, weights=weights, signs=signs)

    def influence(self, values: Floats) -> Floats:
        """W h - s Σ W h for the sampling weights s, and then what the score's estimation adds."""
        if self.signs is not None:  # the sum is then a covariance
            values = values - np.outer(self.signs, (self.sampling * self.signs) @ values)
        out, sums = np.empty(values.shape, order="F"), self.weights @ values
        for rows in blocks(len(values), min(32, 2 * values.shape[1])):
            weighted = values[rows].T * self.weights[rows]
            out[rows] = (weighted - np.outer(sums, self.sampling[rows])).T
        self.score.correct(out, self.sensitivity, values)
        return out

    def linearisation(self, design: Design) -> Linearisation:
        """For its leverage, the effect is taken as the difference between the instrument arms'
        weighted means, less what the score fits. Every quantile's error has these same weights on
        some function of the outcome, so one linearisation serves them all."""
        signs = 2 * design.treatment - 1
        loadings, arms = of_weights(self.weights, signs), design.arms

        def hat() -> Hat:
            return by_group(arms, [of_a_mean(np.abs(loadings[rows])) for rows in arms])

        return self.score.linearisation(loadings, self.sensitivity * signs, len(arms), hat)

    @property
    def streams(self) -> bool:
        score = self.score
        plain = type(score) is Score or (type(score) is IndexScore and score.within is None)
        return plain and self.signs is None

    def product(self, values: Callable[[slice], Floats], count: int) -> Floats:
        """The influence mixes the weighted values, the sampling weights and the score's moments."""
        score = self.score if isinstance(self.score, IndexScore) else None
        width = count + 1 + (score.basis.shape[1] if score else 0)
        cross, sums = np.zeros((width, width)), np.zeros(count)
        gradient = np.zeros((count, width - count - 1))
        for rows in blocks(len(self.weights), min(width, 64)):
            h, part = values(rows), np.empty((width, rows.stop - rows.start))
            np.multiply(h, self.weights[rows], out=part[:count])
            part[count] = self.sampling[rows]
            sums += h @ self.weights[rows]
            if score:
                basis = score.basis[rows].T
                gradient += h @ (basis * (self.sensitivity[rows] * score.slope[rows])).T
                np.multiply(basis, score.residual[rows], out=part[count + 1 :])
                if score.hc_factor is not None:
                    part *= score.hc_factor[rows]
            cross += part @ part.T
        of_moments = gradient @ score.bread if score else gradient
        mix = np.hstack([np.eye(count), -sums[:, None], of_moments])
        return np.asarray(mix @ cross @ mix.T)


def by_contrast(design: Design, score: Score, target: str = "all") -> Reweighted:
    """Frölich and Melly's W, equation (6), times the sampling weights. Among several arms, it is one
    over the chance of a row's own (Cattaneo 2010)."""

    def signed(function: Callable[[Floats, Floats, str], Floats]) -> Floats:
        treated = design.scored if design.has_several_arms else design.treatment
        columns = (design.weights, treated, design.scored, score.values)
        return rowwise(lambda s, d, z, p: s * (2 * d - 1) * function(z, p, target), *columns)

    return Reweighted(signed(contrast), signed(contrast_slope), design.weights, score)


def by_kappa(design: Design, score: Score) -> Reweighted:
    columns, s = (design.treatment, design.assignment, score.values), design.weights
    return Reweighted(s * kappa(*columns), s * kappa_slope(*columns), s, score)


def by_type(design: Design, score: Score) -> dict[str, Reweighted]:
    """Weights that turn everyone's means into each type's, and sum to its share."""
    treated, offered, p, s = design.treatment, design.assignment, score.values, design.weights
    always, never = s * treated * (1 - offered) / (1 - p), s * (1 - treated) * offered / p
    return {
        "Everyone": Reweighted(s, 0 * s, s, score),
        "Compliers": by_kappa(design, score),
        "Always-takers": Reweighted(always, always / (1 - p), s, score),
        "Never-takers": Reweighted(never, -never / p, s, score),
    }


def type_shares(design: Design, weighted: WeightedSum, count: int = 3) -> tuple[Floats, Floats]:
    """The first `count` of the shares of compliers, always-takers and never-takers, and the
    columns whose influence is theirs."""
    cells = rowwise(lambda z, d: 2 * z + d, design.assignment, design.treatment).astype(np.intp)
    sign = np.array([-1.0, 1.0])
    masses = np.bincount(cells, weighted.weights, 4).reshape(2, 2) * sign  # by Z, then by D
    totals = masses.sum(axis=1, keepdims=True)
    take_up = masses[:, 1:] / totals
    deviations = sign * ([0.0, 1.0] - take_up) / totals
    mix = np.array([[-1.0, 1.0], [1.0, 0.0], [0.0, -1.0]])[:count]
    values = (mix[:, :, None] * deviations).reshape(count, 4).take(cells, axis=1).T
    return mix @ take_up[:, 0] + [0, 0, 1][:count], values
