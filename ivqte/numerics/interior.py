"""Quantile regression with fixed effects, by an interior-point method on the block design.

Mehrotra's predictor and corrector work on the dual (Portnoy and Koenker 1997), and each step is
one least-squares fit. The end is rounded to the rows that the fit passes through, and stands
only if a dual solution on all rows closes the gap. Otherwise a sparse linear program takes over.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ivqte.base.progress import track
from ivqte.errors import IvqteError
from ivqte.numerics import quantile_lp
from ivqte.numerics.arrays import Floats
from ivqte.numerics.bordered import Bordered, Inverse
from ivqte.numerics.linalg import NEGLIGIBLE, ROUNDING
from ivqte.numerics.quantile_regression import GAP, unproven
from ivqte.numerics.quantile_start import check_loss

_MOST_STEPS = 100
_MOST_FACTORED = 7000  # the late steps' weights are too uneven for conjugate gradients
_TO_THE_EDGE = 0.9995  # a step stops this short of the boundary, so that the path stays interior
_ROUNDED_FROM = 1e-7  # the relative gap from which each point is rounded and tested
_EXHAUSTED = 1e-17  # a smaller gap for each row is below the precision of the residuals
_INSIDE = 0.25  # of the mean absolute residual, by which the first point lies inside its bounds
_ON_THE_FIT = 1e-11  # and a residual with less of it is zero


@dataclass(frozen=True)
class _Problem:
    """Minimise the check loss less tilt'b, for positive weights of mean one."""

    columns: Bordered
    outcome: Floats
    weights: Floats
    tau: float
    tilt: Floats


def solve(
    columns: Bordered, outcome: Floats, weights: Floats, quantiles: Floats, fallback: Floats
) -> Floats:
    """Coefficients by quantile, for orthonormal dense columns. A level with no weight gets its mean
    under the `fallback` weights."""
    start = Inverse(columns, fallback) @ ((fallback * outcome) @ columns)
    residual, answer = outcome - columns @ start, np.tile(start[:, None], len(quantiles))
    if weights @ np.abs(residual) > ROUNDING * (weights @ np.abs(outcome)):
        for j, tau in enumerate(track(quantiles, "Quantiles", len(quantiles))):
            answer[:, j] += tilted(columns, residual, weights, tau, np.zeros(len(start)))
    return answer


def tilted(columns: Bordered, outcome: Floats, weights: Floats, tau: float, tilt: Floats) -> Floats:
    """The b that minimises Σ w ρ_τ(outcome - x'b) - tilt'b."""
    if not (used := weights > 0).all():
        columns, outcome, weights = columns.take(used), outcome[used], weights[used]
    spread, mean = np.average(np.abs(outcome), weights=weights), weights.mean()
    columns = replace(columns, most_factored=_MOST_FACTORED)
    problem = _Problem(columns, outcome / spread, weights / mean, tau, tilt / mean)
    for point, scores in _candidates(problem):
        if _is_certified(problem, point := _lowest(problem, point), scores):
            return np.asarray(spread * point)
    raise unproven(tau)


def _candidates(problem: _Problem) -> Iterator[tuple[Floats, Floats]]:
    """Coefficients, and each row's rank score."""
    try:
        for point, shares in _path(problem):
            yield _rounded(problem, point, shares)
    except (IvqteError, np.linalg.LinAlgError):
        pass  # the last steps' weights are extreme, and the linear program needs none
    dummies = problem.columns.effects.dummies(np.ones(len(problem.outcome)))
    matrix = sparse.hstack([problem.columns.dense, dummies]).T
    yield quantile_lp.solve_one(matrix, problem.outcome, problem.weights, problem.tau, problem.tilt)


def _path(problem: _Problem) -> Iterator[tuple[Floats, Floats]]:
    """The late points of the central path, with the share of each row that lies above the fit.

    `above` and `below` split a row's weight, and `over` and `under` its residual.
    """
    columns, outcome, weights, tau = problem.columns, problem.outcome, problem.weights, problem.tau
    above, below = (1 - tau) * weights, tau * weights
    wanted, point = above @ columns - problem.tilt, np.zeros(columns.shape[1])
    origin, first = np.quantile(outcome, tau), columns.effects.spans[0]
    point[columns.dense.shape[1] :][first] = origin * (columns.effects.sizes[first] > 0)
    residual = outcome - origin
    over, under = np.maximum(residual, 0.0) + _INSIDE, np.maximum(-residual, 0.0) + _INSIDE
    for _ in range(_MOST_STEPS):
        gap = above @ under + below @ over
        if not gap > _EXHAUSTED * len(outcome):
            return
        if gap < _ROUNDED_FROM * check_loss(residual, weights, tau):
            yield point, above / weights
        falls, rises = under / above, over / below
        scaling = 1 / (falls + rises)
        inverse, unmet = Inverse(columns, scaling), above @ columns - wanted
        # The predictor aims at a gap of zero. How far it gets sets the corrector's target.
        step = inverse @ ((scaling * residual) @ columns + unmet)
        change = scaling * (residual - columns @ step)
        up, down = change / above, change / below
        dual, primal = _length(up.min(), -down.max()), _length(-1 - up.max(), down.min() - 1)
        less, more = under * (-1 - up), over * (down - 1)
        reached = gap + dual * (change @ under - change @ over)
        reached += primal * (above @ less + below @ more)
        reached += dual * primal * (change @ less - change @ more)
        centre = gap * (reached / gap) ** 3 / (2 * len(outcome))
        less, more = centre / above - up * less, centre / below + down * more
        target = residual + less - more
        step = inverse @ ((scaling * target) @ columns + unmet)
        change = scaling * (target - columns @ step)
        less -= under + falls * change
        more += rises * change - over
        dual = _length((change / above).min(), -(change / below).max())
        primal = _length((less / under).min(), (more / over).min())
        above, below = above + dual * change, below - dual * change
        point, under, over = point + primal * step, under + primal * less, over + primal * more
        residual = over - under


def _length(*rates: float) -> float:
    """The longest step, up to one, under which values that change at these rates stay positive."""
    return _TO_THE_EDGE / max(_TO_THE_EDGE, -min(rates))


def _rounded(problem: _Problem, point: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Put the fit through the rows that it nearly meets, and balance the others' scores by theirs."""
    columns, weights, tau = problem.columns, problem.weights, problem.tau
    residual = problem.outcome - columns @ point
    room = shares * (1 - shares)
    on = np.flatnonzero(np.abs(residual) < room)
    scores = tau - (residual < 0)
    if len(on):
        scores[on], rows, scaling = shares[on] - (1 - tau), columns.take(on), (weights * room)[on]
        inverse = Inverse(rows, scaling, cutoff=NEGLIGIBLE)
        point = point + inverse @ ((scaling * residual[on]) @ rows)
        scores[on] -= room[on] * (rows @ (inverse @ ((weights * scores) @ columns + problem.tilt)))
    return point, scores


def _lowest(problem: _Problem, point: Floats) -> Floats:
    """A level's effect can lie anywhere between two rows. It takes the lower, as the usual sample
    quantile does."""
    columns, point = problem.columns, point.copy()
    for ids, span in zip(columns.effects.ids, columns.effects.spans, strict=True):
        residual = problem.outcome - columns @ point
        nearest = np.full(span.stop - span.start, -np.inf)
        np.maximum.at(nearest, ids, np.where(residual < _ON_THE_FIT, residual, -np.inf))
        point[columns.dense.shape[1] :][span] += np.where(np.isfinite(nearest), nearest, 0.0)
    return point


def _is_certified(problem: _Problem, point: Floats, scores: Floats) -> bool:
    """Any scores in [tau - 1, tau] that balance bound the objective from below. What is left of
    their balance is charged at one mean absolute residual a coefficient."""
    tau, residual = problem.tau, problem.outcome - problem.columns @ point
    loss = check_loss(residual, problem.weights, tau)
    dual = np.clip(scores, tau - 1, tau) * problem.weights
    gap = loss - dual @ residual + np.abs(dual @ problem.columns + problem.tilt).sum()
    return bool(gap <= GAP * loss + ROUNDING * len(residual))
