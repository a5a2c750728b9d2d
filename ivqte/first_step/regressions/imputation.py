"""Outcome regressions within one arm, as linear maps, and the influence function they share.

Matching, counterfactual and orthogonal estimators all average m₁(X) - m₀(X) over some target
rows, where m_z regresses a function of the outcome on X among rows with Z = z. Each regression is
linear in its response, so it gives one weight to each row, and those serve every function.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ivqte.base.parts import Part
from ivqte.core.potential import WeightedSum
from ivqte.design.data import ARM_OF, Design
from ivqte.first_step.scores.score import Score
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.kernel.smoother import Smoother
from ivqte.numerics.linalg import MOST_LEVERAGE, orthonormal_basis
from ivqte.variance.linearisation import Hat, Linearisation, by_group, of_a_mean, of_weights


class ArmRegression(Part, ABC):
    """One arm's outcome regression, as a linear map from its rows to the targets."""

    @property
    def width(self) -> int:
        """How many coefficients its `hat` has besides a mean, at most."""
        return 0

    def hat(self, sizes: Floats, weights: Floats) -> Hat:
        """Of its residuals. `sizes` are the rows' loadings, and `weights` their sampling weights."""
        return of_a_mean(sizes)

    @abstractmethod
    def weights(self, shares: Floats) -> Floats:
        """Each row's weight in Σ shares × fit, for each column of `shares` over the targets."""

    @abstractmethod
    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        """The residuals in the arm's rows, and the fit at the targets."""


@dataclass(frozen=True)
class Observed(ArmRegression):
    """The arm is the target itself, so nothing is imputed."""

    count: int
    targets: Ints  # places among the arm's rows

    def weights(self, shares: Floats) -> Floats:
        out = np.zeros((self.count, shares.shape[1]))
        out[self.targets] = shares
        return out

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        return np.zeros_like(values), values[self.targets]


def with_observed(
    fitted: Sequence[ArmRegression], design: Design, target: str, kept: Ints
) -> tuple[ArmRegression, ...]:
    """Both arms' regressions. If one arm is the target, `kept` are the places of its rows that count."""
    both = list(fitted)
    if (arm := ARM_OF.get(target)) is not None:
        both.insert(arm, Observed(len(design.arms[arm]), kept))
    return tuple(both)


@dataclass(frozen=True)
class Fixed(ArmRegression):
    """Given weights and no regression: the base that `Augmented` corrects."""

    given: Floats
    targets: int

    def weights(self, shares: Floats) -> Floats:
        return self.given[:, None]

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        return values, np.zeros((self.targets, values.shape[1]))


@dataclass(frozen=True)
class Smoothed(ArmRegression):
    """Kernel regression. `twice` adds the smoothed residuals, which squares the bias."""

    to_targets: Smoother
    to_sources: Smoother
    twice: bool

    def weights(self, shares: Floats) -> Floats:
        once = self.to_targets.spread(shares)
        return 2 * once - self.to_sources.spread(once) if self.twice else once

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        residual = values - self.to_sources.fit(values)
        at_targets = self.to_targets.fit(values + residual if self.twice else values)
        return residual * self._hc_factor[:, None], at_targets

    @property
    def width(self) -> int:
        points = self.to_sources.sources.points
        cells = len(np.unique(points.cells, axis=0)) if points.cells.shape[1] else 0
        return int(points.values.shape[1] + cells)

    def hat(self, sizes: Floats, weights: Floats) -> Hat:
        """A kernel stands as a line in its variables."""
        kernel, shares = self.to_sources, weights / weights.sum()
        points = kernel.sources.points.values[kernel.sources.place]
        basis, hc_factor = orthonormal_basis(points, weights)(points), np.ones(len(weights))
        if not len(kernel.bandwidth):  # a cell's effect returns about half of what its mean takes
            beyond_the_arms = kernel.diagonal() * kernel.mass - shares
            hc_factor = np.sqrt(1 - np.clip(beyond_the_arms, 0.0, MOST_LEVERAGE) / 2)
        return Hat(basis, basis * shares[:, None], hc_factor)

    @cached_property
    def _hc_factor(self) -> Floats:
        """1 / √(1 - h), as in HC2, where h is a row's weight in its own fit.

        Cell means are left alone, so that they agree with weighting on a saturated score.
        """
        kernel = self.to_sources
        leverage = kernel.diagonal() * kernel.mass * bool(len(kernel.bandwidth))
        return np.asarray(1 / np.sqrt(1 - np.clip(leverage, 0.0, MOST_LEVERAGE)))


@dataclass(frozen=True)
class Augmented(ArmRegression):
    """A linear part, features × (solver' response), and `rest` for what that leaves."""

    rest: ArmRegression
    features: Floats
    target_features: Floats
    solver: Floats

    def weights(self, shares: Floats) -> Floats:
        base = self.rest.weights(shares)
        imbalance = self.target_features.T @ shares - self.features.T @ base
        return np.asarray(base + self.solver @ imbalance)

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        slopes = self.solver.T @ values
        residual, at_targets = self.rest.fit(values - self.features @ slopes)
        return residual, at_targets + self.target_features @ slopes

    @property
    def width(self) -> int:
        return int(self.features.shape[1]) + self.rest.width

    def hat(self, sizes: Floats, weights: Floats) -> Hat:
        linear = Hat(self.features, self.solver)
        has_kernel = isinstance(self.rest, Smoothed)
        return linear.then(self.rest.hat(sizes, weights)) if has_kernel else linear


@dataclass(frozen=True)
class TakeUp(Part):
    """The error in an estimated probability of treatment that decides each target's share.

    Hsu, Lai and Lieli's Corollary 2 leaves this term out.
    """

    regression: ArmRegression  # of the treatment, from all rows to the targets
    residual: Floats
    slope: Floats  # of each share in that probability

    def influence(self, effects: Floats) -> Floats:
        weights = self.regression.weights(effects * self.slope[:, None])
        return np.asarray(weights * self.residual[:, None])


@dataclass(frozen=True)
class Imputed(WeightedSum):
    """The sum Σ shares × (m₁ - m₀) of (2D - 1) h(Y, D) (Frölich and Melly's Theorem 1)."""

    sign: Floats  # 2D - 1; among several arms, all but the first count as treated
    arms: tuple[Ints, ...]  # the rows with Z = 0 and Z = 1, or those of each of several arms
    regressions: tuple[ArmRegression, ...]
    shares: Floats  # of the target rows; they sum to one
    target_rows: Ints  # where each target stands among the influence function's rows
    size: int  # of the influence function
    take_up: TakeUp | None = None
    score: Score | None = None  # if the regressions are on an estimated score
    weight_slope: Floats | None = None  # of the logarithm of a row's ideal weight in that score
    # A factor on each row's residual, and on each new target. Infinity marks a row fitted exactly.
    hc_factor: Floats | None = None

    @cached_property
    def contrast(self) -> Floats:
        out = np.zeros(len(self.sign))
        for z, (rows, regression) in enumerate(zip(self.arms, self.regressions, strict=True)):
            out[rows] = (1 if z else -1) * regression.weights(self.shares[:, None])[:, 0]
        return out

    @cached_property
    def weights(self) -> Floats:  # type: ignore[override]
        return np.asarray(self.contrast * self.sign)

    def influence(self, values: Floats) -> Floats:
        """Heckman, Ichimura and Todd's Theorem 2: weighted residuals, the targets' own variation,
        and the first step."""
        count, out = len(self.sign), np.zeros((self.size, values.shape[1]))
        effects = np.zeros((len(self.shares), values.shape[1]))
        for z, (rows, regression) in enumerate(zip(self.arms, self.regressions, strict=True)):
            response = values[rows].astype(float, copy=False)
            response *= self.sign[rows, None]
            residual, at_targets = regression.fit(response)
            if self.hc_factor is not None:
                residual = _restored(response, residual, self.hc_factor[rows])
            out[rows] = residual * self.contrast[rows, None]
            (np.add if z else np.subtract)(effects, at_targets, out=effects)
        if self.score is not None and self.weight_slope is not None:
            self.score.correct(out[:count], self.weight_slope, out[:count])
        effects -= self.shares @ effects
        if self.take_up is not None:
            out[:count] += self.take_up.influence(effects)
        effects *= self.shares[:, None]
        out[self.target_rows] += effects
        if self.hc_factor is not None:
            out[count:] *= self.hc_factor[count:, None]
        return out

    def linearisation(self, design: Design) -> Linearisation:
        loadings = of_weights(self.weights, self.sign)
        width = sum(1 + regression.width for regression in self.regressions)
        hat = partial(self._hat, loadings, design.weights)
        if self.score is None or self.weight_slope is None:
            return Linearisation(loadings[:, None], width, hat)
        return self.score.linearisation(loadings, loadings * self.weight_slope, width, hat)

    def _hat(self, loadings: Floats, weights: Floats) -> Hat:
        pairs = zip(self.arms, self.regressions, strict=True)
        hats = [each.hat(np.abs(loadings[rows]), weights[rows]) for rows, each in pairs]
        whole, count = by_group(self.arms, hats), len(loadings)
        given = np.ones(count) if self.hc_factor is None else self.hc_factor[:count]
        # A target that is one of the rows gets some of the fit back, as its own effect.
        inside = self.target_rows < count
        places = self.target_rows[inside]
        scaled = (loadings * np.where(np.isinf(given), 1.0, given))[places]
        gains = np.divide(self.shares[inside], scaled, out=0 * scaled, where=scaled != 0)
        columns = np.split(whole.left, [hats[0].left.shape[1]], axis=1)
        for sign, regression, left in zip((-1, 1), self.regressions, columns, strict=True):
            if isinstance(regression, Augmented) and not isinstance(regression.rest, Smoothed):
                features = regression.target_features
                left[places] -= sign * gains[:, None] * (features - self.shares @ features)[inside]
        if self.hc_factor is None:
            return whole
        return replace(whole, hc_factor=np.where(np.isinf(given), np.nan, given))


def _restored(response: Floats, residual: Floats, scales: Floats) -> Floats:
    """A row that is fitted exactly has no residual, and borrows the others' variance."""
    exact = np.isinf(scales)
    residual = residual * np.where(exact, 0.0, scales)[:, None]
    if exact.any():
        centred = response - response.mean(axis=0)
        pooled = np.mean((centred if exact.all() else residual[~exact]) ** 2, axis=0)
        spread = np.mean(centred[exact] ** 2, axis=0)
        residual[exact] = centred[exact] * np.sqrt(pooled / np.where(spread > 0, spread, 1.0))
    return np.asarray(residual)


def hc_factor(regression: ArmRegression) -> Floats | float:
    """What restores each residual's variance: HC3 for a regression and n/(n - 1) for a cell mean.
    It is infinite in a row that is fitted exactly. A kernel sees to its own."""
    if isinstance(regression, Augmented):
        leverage, power = np.einsum("nk,nk->n", regression.features, regression.solver), 1.0
    elif isinstance(regression, Smoothed) and not len(regression.to_sources.bandwidth):
        leverage, power = regression.to_sources.diagonal() * regression.to_sources.mass, 0.5
    else:
        return 1.0
    return np.where(leverage < MOST_LEVERAGE, np.abs(1 - leverage) ** -power, np.inf)
