"""An estimator as a linear function of the rows' errors, from which its leverage follows.

To first order, an estimate's error is Σ_i l_i ε_i, where l is its *loading* on each row. Its
influence function is l_i e_i, with the residuals e = (I - H) ε. Whatever was fitted on the way, a
mean, a regression or a propensity score, enters the hat matrix H and takes some of each ε away. That
is why a robust variance is too small where a few units carry an estimate.

For least squares on X with weights W, the loadings are W X (X'WX)⁻¹ and H = X (X'WX)⁻¹ X'W.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivqte.numerics.arrays import Floats, Ints, blocks
from ivqte.numerics.effects import Within
from ivqte.numerics.linalg import ROUNDING, orthonormal_basis


@dataclass(frozen=True)
class FixedEffectHat:
    """The part of H that fixed effects add: diag(left) D (D'WD)⁻¹ D' diag(right), for dummies D."""

    within: Within
    left: Floats  # one for each row
    right: Floats

    def times(self, values: Floats) -> Floats:
        effects = self.within.effects
        levels = self.within.solve(effects.sums(values * self.right[:, None]))
        return np.asarray(effects.spread(levels) * self.left[:, None])


@dataclass(frozen=True)
class Hat:
    """H = left right', with any `fixed_effects` besides. The coefficients' errors are right' ε."""

    left: Floats  # rows × coefficients
    right: Floats
    # The factor by which the influence function has already scaled up each residual, as HC2 does.
    # It is NaN in a row that was fitted exactly, and borrowed its residual from the others.
    hc_factor: Floats | float = 1.0
    fixed_effects: FixedEffectHat | None = None

    def then(self, later: "Hat") -> "Hat":
        """The hat matrix when `later` is fitted to these residuals: I - H = (I - H₂)(I - H₁)."""
        left = self.left - later.left @ (later.right.T @ self.left)
        left -= later.fixed_effects.times(self.left) if later.fixed_effects else 0.0
        both = np.hstack([later.left, left]), np.hstack([later.right, self.right])
        return Hat(*both, self.hc_factor * later.hc_factor, later.fixed_effects)


@dataclass(frozen=True)
class Linearisation:
    loadings: Floats  # rows × terms
    width: int  # how many coefficients the hat matrix has, at most
    hat: Callable[[], Hat]  # made only where leverage might matter
    fixed_effects: FixedEffectHat | None = None

    def of_combinations(self, weights: Floats) -> "Linearisation":
        """Of the linear combinations that `weights` (terms × combinations) makes. A term beyond the
        loadings, such as a correlation, depends on the rows as the first term does."""
        known = weights[: self.loadings.shape[1]].copy()
        known[0] += ~known.any(axis=0)
        return replace(self, loadings=self.loadings @ known)


def of_regression(columns: Floats, weights: Floats, within: Within | None = None) -> Linearisation:
    """Least squares on `columns`, with the constant last, and on any fixed effects."""
    columns = within.partialled(columns) if within else columns
    mapping = orthonormal_basis(columns, weights)
    to_terms, solver = mapping.to_columns(), np.empty((columns.shape[1] + 1, len(columns)))
    for rows in blocks(len(columns), min(len(solver), 64)):
        solver[:, rows] = to_terms @ mapping(columns[rows]).T
    return on_basis(solver, lambda: mapping(columns), weights, within)


def of_loadings(loadings: Floats, weights: Floats, within: Within | None) -> Linearisation:
    """Least squares again, from its loadings alone: with a constant, W⁻¹ × loadings spans X."""
    fixed_effects = FixedEffectHat(within, np.ones(len(weights)), weights) if within else None
    columns = loadings[:, :-1] / weights[:, None]

    def hat() -> Hat:
        return of_regression(columns, weights, within).hat()

    return Linearisation(loadings, loadings.shape[1], hat, fixed_effects)


def on_basis(
    solver: Floats, basis: Callable[[], Floats], weights: Floats, within: Within | None
) -> Linearisation:
    """`solver` is (X'WX)⁻¹ X', as terms × rows, and is overwritten. `basis` spans X, is orthonormal
    under the weights, and has the constant first."""
    solver *= weights
    fixed_effects = FixedEffectHat(within, np.ones(len(weights)), weights) if within else None

    def hat() -> Hat:
        columns = basis()[:, bool(within) :]
        return Hat(columns, columns * weights[:, None], 1.0, fixed_effects)

    return Linearisation(solver.T, len(solver), hat, fixed_effects)


def of_weights(weights: Floats, signs: Floats) -> Floats:
    """The loadings of a difference between two weighted means. A row with no weight has no residual
    to correct, and rounding must not give it one."""
    return np.where(np.abs(weights) < ROUNDING * np.abs(weights).max(), 0.0, weights * signs)


def of_a_mean(sizes: Floats) -> Hat:
    """The hat matrix of one mean, in which the rows count by these `sizes`."""
    return Hat(np.ones((len(sizes), 1)), sizes[:, None] / sizes.sum())


def by_group(groups: Sequence[Ints], hats: Sequence[Hat]) -> Hat:
    """The block-diagonal hat matrix of separate fits to the `groups` of rows."""
    size, ends = sum(map(len, groups)), np.cumsum([hat.left.shape[1] for hat in hats])
    (left, right), hc_factor = np.zeros((2, size, ends[-1])), np.ones(size)
    for rows, hat, end in zip(groups, hats, ends, strict=True):
        columns = slice(end - hat.left.shape[1], end)
        left[rows, columns], right[rows, columns] = hat.left, hat.right
        hc_factor[rows] = hat.hc_factor
    return Hat(left, right, hc_factor)
