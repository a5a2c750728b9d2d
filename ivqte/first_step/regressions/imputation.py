"""Outcome regressions within one arm, as linear maps, and the influence function they share.

Matching, counterfactual and orthogonal estimators all average m₁(X) - m₀(X) over some target
rows, where m_z regresses a function of the outcome on X among rows with Z = z. Each regression is
linear in its response, so it gives one weight to each row, and those serve every function.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ivqte.design.data import ARM_OF, Design
from ivqte.first_step.scores.score import Score
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.kernel.smoother import Smoother
from ivqte.numerics.linalg import MOST_LEVERAGE


class Regression(Protocol):
    def weights(self, shares: Floats) -> Floats:
        """Each row's weight in Σ shares × fit, for each column of `shares` over the targets."""

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        """The residuals in the arm's rows, and the fit at the targets."""


@dataclass(frozen=True)
class Observed:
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
    fitted: Sequence[Regression], design: Design, target: str, kept: Ints
) -> tuple[Regression, Regression]:
    """Both arms' regressions. If one arm is the target, `kept` are the places of its rows that count."""
    both = list(fitted)
    if (arm := ARM_OF.get(target)) is not None:
        both.insert(arm, Observed(len(design.arms[arm]), kept))
    return both[0], both[1]


@dataclass(frozen=True)
class Fixed:
    """Given weights and no regression: the base that `Augmented` corrects."""

    given: Floats
    targets: int

    def weights(self, shares: Floats) -> Floats:
        return self.given[:, None]

    def fit(self, values: Floats) -> tuple[Floats, Floats]:
        return values, np.zeros((self.targets, values.shape[1]))


@dataclass(frozen=True)
class Smoothed:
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
        return residual * self._unshrink[:, None], at_targets

    @cached_property
    def _unshrink(self) -> Floats:
        """A row pulls its own fit towards it, and its residual is scaled back up, as in HC2.

        Cell means are left alone, so that they agree with weighting on a saturated score.
        """
        own = self.to_sources
        leverage = own.own_weight() * own.mass * bool(len(own.bandwidth))
        return np.asarray(1 / np.sqrt(1 - np.clip(leverage, 0.0, MOST_LEVERAGE)))


@dataclass(frozen=True)
class Augmented:
    """A linear part, features × (solver' response), and `rest` for what that leaves."""

    rest: Regression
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


@dataclass(frozen=True)
class TakeUp:
    """The error in an estimated chance of treatment that decides each target's share.

    Hsu, Lai and Lieli's Corollary 2 leaves this term out.
    """

    regression: Regression  # of the treatment, from all rows to the targets
    residual: Floats
    slope: Floats  # of each share in its chance

    def influence(self, effects: Floats) -> Floats:
        return np.asarray(
            self.regression.weights(effects * self.slope[:, None]) * self.residual[:, None]
        )


@dataclass(frozen=True)
class Imputed:
    """The sum Σ shares × (m₁ - m₀) of (2D - 1) h(Y, D) (Frölich and Melly's Theorem 1)."""

    sign: Floats  # 2D - 1
    arms: tuple[Ints, Ints]  # the rows with Z = 0 and Z = 1
    regressions: tuple[Regression, Regression]
    shares: Floats  # of the target rows; they sum to one
    target_rows: Ints  # where each target stands among the influence function's rows
    size: int  # of the influence function
    score: Score | None = None  # if the regressions are on an estimated score
    weight_slope: Floats | None = None  # of the logarithm of a row's ideal weight in that score
    take_up: TakeUp | None = None
    # A factor on each row's residual, and on each new target. Infinity marks a row fitted exactly.
    unshrink: Floats | None = None

    @cached_property
    def contrast(self) -> Floats:
        out = np.zeros(len(self.sign))
        for z, (rows, regression) in enumerate(zip(self.arms, self.regressions, strict=True)):
            out[rows] = (2 * z - 1) * regression.weights(self.shares[:, None])[:, 0]
        return out

    @cached_property
    def weights(self) -> Floats:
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
            if self.unshrink is not None:
                residual = _restored(response, residual, self.unshrink[rows])
            out[rows] = residual * self.contrast[rows, None]
            (np.add if z else np.subtract)(effects, at_targets, out=effects)
        if self.score is not None and self.weight_slope is not None:
            self.score.correct(out[:count], self.weight_slope, out[:count])
        effects -= self.shares @ effects
        if self.take_up is not None:
            out[:count] += self.take_up.influence(effects)
        effects *= self.shares[:, None]
        out[self.target_rows] += effects
        if self.unshrink is not None:
            out[count:] *= self.unshrink[count:, None]
        return out


def _restored(response: Floats, residual: Floats, scales: Floats) -> Floats:
    """A row that is fitted exactly has no residual, and borrows the others' variance."""
    exact = np.isinf(scales)
    residual = residual * np.where(exact, 0.0, scales)[:, None]
    if exact.any():
        centred = response - response.mean(axis=0)
        pooled = np.mean((centred if exact.all() else residual[~exact]) ** 2, axis=0)
        own = np.mean(centred[exact] ** 2, axis=0)
        residual[exact] = centred[exact] * np.sqrt(pooled / np.where(own > 0, own, 1.0))
    return np.asarray(residual)


def unshrink(regression: Regression) -> Floats | float:
    """What restores each residual's variance: HC3 for a regression and n/(n - 1) for a cell mean.
    It is infinite in a row that is fitted exactly. A kernel sees to its own."""
    if isinstance(regression, Augmented):
        leverage, power = np.einsum("nk,nk->n", regression.features, regression.solver), 1.0
    elif isinstance(regression, Smoothed) and not len(regression.to_sources.bandwidth):
        leverage, power = regression.to_sources.own_weight() * regression.to_sources.mass, 0.5
    else:
        return 1.0
    return np.where(leverage < MOST_LEVERAGE, np.abs(1 - leverage) ** -power, np.inf)
