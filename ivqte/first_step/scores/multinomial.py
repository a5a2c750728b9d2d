"""The multinomial logit: each row's chance of each of several arms (Imbens 2000).

With K arms and the terms x, the log-odds of arm k against the first are x'b_k. The likelihood's moments
are Σ w (1{A = k} - p_k) x, and its Hessian has the blocks Σ w p_k (1{k = l} - p_l) x x'. Fixed effects
keep that matrix sparse, so any number of strata costs little.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import log_softmax, softmax

from ivqte.design.data import Design
from ivqte.first_step.scores.score import EstimatedScore, unconverged
from ivqte.formula.terms import Matrix
from ivqte.numerics import newton
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.bordered import Span
from ivqte.numerics.effects import Effects
from ivqte.numerics.linalg import gram

_RIDGE = (
    1e-11  # of the Hessian's diagonal; it settles the levels that crossed factors leave redundant
)
_SOLVED = 1e-20  # a predicted gain in the mean log likelihood that is only rounding
_IMPOSSIBLE = (
    1e-9  # a chance this small, when the likelihood has nearly stopped rising, tends to zero
)
_RULED_OUT = 1e-6  # by which time the other rows that are heading there have passed this


@dataclass(frozen=True)
class _Terms:
    """Orthonormal columns, and beside them any fixed effects."""

    basis: Floats
    effects: Effects | None

    def sums(self, values: Floats) -> Floats:
        dense = self.basis.T @ values
        return np.concatenate([dense, self.effects.sums(values)]) if self.effects else dense

    def times(self, coefficients: Floats) -> Floats:
        dense, levels = np.split(coefficients, [self.basis.shape[1]])
        return np.asarray(self.basis @ dense + (self.effects.spread(levels) if self.effects else 0))

    def gram(self, weights: Floats) -> Any:
        dense = sparse.csr_array(gram(self.basis, weights))
        if self.effects is None:
            return dense
        levels = self.effects.dummies(np.ones(len(weights))).T @ self.effects.dummies(weights)
        if not self.basis.shape[1]:
            return levels
        border = sparse.csr_array(self.effects.sums(self.basis * weights[:, None]))
        return sparse.bmat([[dense, border.T], [border, levels]])

    def solver(self, chances: Floats, weights: Floats) -> Callable[[list[Floats]], list[Floats]]:
        """The inverse Hessian, from sums for each arm but the first to coefficients for each."""
        from scipy.sparse.linalg import splu

        arms = range(1, chances.shape[1])
        upper = {
            (k, m): self.gram(weights * chances[:, k] * ((k == m) - chances[:, m]))
            for k in arms
            for m in arms
            if k <= m
        }
        hessian = sparse.bmat([[upper[min(k, m), max(k, m)] for m in arms] for k in arms])
        ridge = sparse.diags_array(np.where((d := hessian.diagonal()) > 0, _RIDGE * d, 1.0))
        factors = splu(sparse.csc_array(hessian + ridge), diag_pivot_thresh=0.0)
        return lambda sums: np.split(factors.solve(np.concatenate(sums)), len(arms))


@dataclass(frozen=True)
class MultinomialScore(EstimatedScore):
    """Its `values` are each row's chance of the arm that it is in."""

    chances: Floats  # rows × arms
    arms: Ints
    weights: Floats
    basis: Floats
    effects: Effects | None
    log_likelihood: float
    searched: int = 0  # how many of the basis's last columns a search added

    @property
    def least_chance(self) -> Floats:
        return np.asarray(self.chances.min(axis=1))

    @cached_property
    def _solve(self) -> Callable[[list[Floats]], list[Floats]]:
        return _Terms(self.basis, self.effects).solver(self.chances, self.weights)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solve"}

    def correct(self, influence: Floats, slopes: Floats, values: Floats) -> None:
        """A row's chance p of its own arm has the derivative p (1{A = k} - p_k) x in b_k. The sums'
        derivative G follows, and each row adds its moments times H⁻¹ G."""
        terms, gains = _Terms(self.basis, self.effects), values * (slopes * self.values)[:, None]
        residuals = _residuals(self.arms, self.chances)
        directions = self._solve([terms.sums(gains * each[:, None]) for each in residuals])
        for residual, direction in zip(residuals, directions, strict=True):
            influence += terms.times(direction) * (self.weights * residual)[:, None]


def _residuals(arms: Ints, chances: Floats) -> list[Floats]:
    return [(arms == k) - chances[:, k] for k in range(1, chances.shape[1])]


def multinomial(
    design: Design, columns: Matrix, written: str, linear: int | None = None
) -> MultinomialScore:
    """By Newton's method. The `columns` beyond the first `linear` ones were added by a search."""
    weights, arms, rows = design.weights, design.arm_ids.astype(np.intp), np.arange(design.size)
    span = Span.beside(columns.values, weights, columns.effects)
    effects = columns.effects and Effects(columns.effects.ids, columns.effects.counts)
    terms, index = _Terms(span.basis, effects), np.zeros((design.size, len(design.arms)))

    def loss(index: Floats) -> float:
        return float(-weights @ log_softmax(index, axis=1)[rows, arms])

    value = loss(index)
    for _ in range(newton.MOST_STEPS):
        chances = softmax(index, axis=1)
        sums = [terms.sums(weights * each) for each in _residuals(arms, chances)]
        steps = terms.solver(chances, weights)(sums)
        gain = np.concatenate(sums) @ np.concatenate(steps)
        if gain < _SOLVED or (chances.min() < _IMPOSSIBLE and gain < _IMPOSSIBLE):
            break
        step = np.column_stack([np.zeros(design.size), *map(terms.times, steps)])
        step *= min(1.0, newton.LONGEST_STEP / np.abs(step).max())
        for length in newton.LENGTHS:
            if (trial := loss(index + length * step)) <= value + newton.FLAT:
                break
        index, value = index + length * step, trial
    else:
        raise unconverged(design, "multinomial logit")
    is_constant = not (columns.names or effects)
    return MultinomialScore(
        chances[rows, arms],
        "constant" if is_constant else f"multinomial logit on {written}",
        chances.min(axis=1) < _RULED_OUT,
        chances,
        arms,
        weights,
        span.basis,
        effects,
        -value * design.observations,
        0 if linear is None else int(np.sum(span.mapping.kept >= linear)),
    )
