"""Exact weighted quantile regression, with a certificate for every answer.

Newton steps on a smoothed loss come close to the optimum. Rows far from that fit keep their
sign and fold into one linear term (Portnoy and Koenker 1997), and a simplex solves what is left.
The answer stands only if a dual solution on all rows closes the duality gap; otherwise the
working set grows, and in the end cvxpy takes over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ivqte.base.progress import track
from ivqte.errors import IvqteError
from ivqte.numerics import quantile_lp
from ivqte.numerics.arrays import WILD, Bools, Floats, Ints, blocks, distinct_rows, tamed, thinned
from ivqte.numerics.linalg import ROUNDING, orthonormal_basis
from ivqte.numerics.quantile_start import approach, check_loss
from ivqte.numerics.simplex import descend, jitter

GAP = 1e-9  # the relative duality gap that certifies an answer
_CLEAR = 1e-6  # of the outcome's range; a row that was drawn in must stay this far from the fit
_GROWTH = 3  # of the working set, in each round that certifies no answer
_BATCH_NUMBERS = 2**22
# The tilt that breaks a tie between optima. It is above rounding in a sum over the rows, and far
# below the slope that one row gives the loss.
_TILT_PER_ROW, _MOST_TILT = 1e-11, 1e-7


@dataclass(frozen=True)
class _Problem:
    """A regression on an orthonormal basis, with positive weights of mean one."""

    columns: Floats  # k × n
    outcome: Floats
    weights: Floats
    jitter: Floats
    reach: Floats  # each row's length: how far its fitted value moves with the coefficients
    tilt: Floats
    floor: float  # the part of the objective that rounding alone can explain


def solve(
    columns: Floats, outcome: Floats, weights: Floats, quantiles: Floats, *, use_cvxpy: bool = False
) -> Floats:
    """Coefficients (the columns, then a constant) by quantile. Collinear columns get zero."""
    if not np.all(weights > 0):
        used = weights > 0
        columns, outcome, weights = columns[used], outcome[used], weights[used]
    basis = orthonormal_basis(columns, weights)
    solved = solve_on_basis(basis(columns), outcome, weights, quantiles, use_cvxpy=use_cvxpy)
    return np.asarray(basis.to_columns() @ solved)


def despite_outliers(
    solver: Callable[[Floats, Floats], Floats], basis: Any, outcome: Floats, quantiles: Floats
) -> Floats:
    """The `solver`'s coefficients for an outcome and some quantiles. How far a row lies beyond a fit
    does not matter, so wild rows are drawn in, for as long as no fit reaches them."""
    answer = np.empty((basis.shape[1], len(quantiles)))
    left, reach = np.arange(len(quantiles)), WILD
    while len(left):
        answer[:, left] = solver(drawn_in := tamed(outcome, reach), quantiles[left])
        if drawn_in is outcome:
            break
        moved = np.flatnonzero(drawn_in != outcome)
        sides, margin = np.sign(outcome - drawn_in)[moved], _CLEAR * np.ptp(drawn_in)
        gaps = (np.min(sides * (drawn_in - basis @ answer[:, j])[moved]) for j in left)
        left, reach = left[[gap < margin for gap in gaps]], reach * WILD
    return answer


def solve_on_basis(
    basis: Floats, outcome: Floats, weights: Floats, quantiles: Floats, *, use_cvxpy: bool = False
) -> Floats:
    """The same for positive weights and a basis that is orthonormal under them, constant first."""
    solver = partial(_solve_tame, basis, weights, use_cvxpy=use_cvxpy)
    return despite_outliers(solver, basis, outcome, quantiles)


def _solve_tame(
    basis: Floats, weights: Floats, outcome: Floats, quantiles: Floats, *, use_cvxpy: bool
) -> Floats:
    sample = thinned(outcome)
    if 2 * len(np.unique(sample)) <= len(sample):  # ties are common, so equal rows are merged
        groups, first = distinct_rows(outcome, *basis.T[::-1])
        basis, outcome, weights = basis[first], outcome[first], np.bincount(groups, weights)
    weights = weights / weights.mean()
    origin = np.median(thinned(outcome))
    outcome = outcome - origin
    least_squares = (weights * outcome) @ basis / len(outcome)
    spread = weights @ np.abs(outcome - basis @ least_squares) / len(outcome)
    size = weights @ np.abs(outcome) / len(outcome)
    answer = np.tile(least_squares[:, None], len(quantiles))
    if spread > ROUNDING * size:  # otherwise least squares passes through every row
        problem = _prepare(basis, outcome / spread, weights)
        answer = np.full(answer.shape, np.nan)
        if not use_cvxpy:
            answer = _by_simplex(problem, quantiles, least_squares / spread)
        unsolved = np.flatnonzero(np.isnan(answer[0]))
        for j in track(unsolved, "Linear programs", len(unsolved)):
            answer[:, j] = _by_cvxpy(problem, quantiles[j])
        answer *= spread
    answer[0] += origin
    return answer


def _prepare(basis: Floats, outcome: Floats, weights: Floats) -> _Problem:
    columns = np.ascontiguousarray(basis.T)
    width, count = columns.shape
    # Where the optimum is a whole face, a faint tilt picks one corner of it, whatever the order
    # or repetition of the rows. It points down, as the usual sample quantile does.
    direction = np.cos(np.arange(width) * np.e) / (1 + np.arange(width)) ** 2
    return _Problem(
        columns,
        outcome,
        weights,
        jitter=jitter(count),
        reach=np.sqrt(np.einsum("kn,kn->n", columns, columns)),
        tilt=-min(_MOST_TILT, _TILT_PER_ROW * count) * direction,
        floor=ROUNDING * width * float(weights @ np.abs(outcome)),
    )


def _by_simplex(problem: _Problem, quantiles: Floats, start: Floats) -> Floats:
    """Coefficients by quantile, and NaN where not even a working set of all rows gave a certificate."""
    width, count = problem.columns.shape
    answer = np.full((width, len(quantiles)), np.nan)
    # Only the speed depends on how many rows are smoothed over, and how many are worked on.
    band = int(max(2 * count ** (2 / 3), 20 * width))
    arrays = problem.columns, problem.outcome, problem.weights, problem.reach
    starts, size = approach(*arrays, quantiles, start, band), int(4 * np.sqrt(width * band))
    while len(unsolved := np.flatnonzero(np.isnan(answer[0]))):
        size = count if 3 * size > 2 * count else size
        batches = list(blocks(len(unsolved), max(size * width, count // 4), _BATCH_NUMBERS))
        for batch in track(batches, "Exact solutions", len(batches)):
            j = unsolved[batch]
            answer[:, j], starts[:, j] = _round(problem, quantiles[j], starts[:, j], size)
        if size == count:
            break
        size *= _GROWTH
    return answer


def _round(
    problem: _Problem, quantiles: Floats, starts: Floats, size: int
) -> tuple[Floats, Floats]:
    """Solve on the `size` rows nearest each start: certified answers (or NaN), and new starts."""
    columns, weights = problem.columns, problem.weights
    near, below, folded = _working_sets(problem, quantiles, starts, size)
    rows = np.ascontiguousarray(columns.take(near, axis=1).transpose(1, 0, 2))
    residuals = problem.outcome[near] - (starts.T[:, None] @ rows)[:, 0] + problem.jitter[near]
    rows *= weights[near][:, None]
    start_scores = quantiles[:, None] - np.take_along_axis(below, near, axis=1)
    # What remains is the linear term of the rows outside the working set.
    folded -= (rows @ start_scores[:, :, None])[:, :, 0]
    tolerance = 1e-3 * abs(problem.tilt[0])  # so that the simplex feels the tilt
    vertices = descend(rows, residuals * weights[near], quantiles, folded + problem.tilt, tolerance)

    points, scores = np.full(starts.shape, np.nan), vertices.scores.copy()
    for j in np.flatnonzero(vertices.solved).tolist():
        basic = vertices.basic[j]
        if vertex := _vertex(problem, near[j, basic], folded[j] + rows[j] @ scores[j]):
            points[:, j], scores[j, basic] = vertex
    # The dual solution has these rank scores in the working set, and the starts' signs elsewhere.
    scores = np.clip(scores, quantiles[:, None] - 1, quantiles[:, None])
    losses, gaps = _losses(problem, quantiles, points, below)
    left = problem.outcome[near] * weights[near] - (points.T[:, None] @ rows)[:, 0]
    gaps += np.einsum("pm,pm->p", start_scores - scores, left)
    gaps += np.linalg.norm(folded + (rows @ scores[:, :, None])[:, :, 0], axis=1)
    if (certified := gaps <= GAP * losses + problem.floor).all():
        return points, starts
    better = losses < _losses(problem, quantiles, starts, below)[0]
    return np.where(certified, points, np.nan), np.where(better, points, starts)


def _working_sets(
    problem: _Problem, quantiles: Floats, starts: Floats, size: int
) -> tuple[Ints, Bools, Floats]:
    """For each start: the nearest rows, which of all rows lie below it, and Σ w x (τ - below)."""
    columns, count = problem.columns, len(problem.outcome)
    below, under = np.empty((len(quantiles), count), bool), np.zeros(starts.T.shape)
    distances = np.empty(below.shape, dtype=np.float32)
    for rows in blocks(count, len(quantiles) + len(columns)):
        residual = starts.T @ columns[:, rows]
        np.subtract(problem.outcome[rows] + problem.jitter[rows], residual, out=residual)
        np.less(residual, 0.0, out=below[:, rows])
        np.divide(np.abs(residual, out=residual), problem.reach[rows], out=distances[:, rows])
        np.multiply(below[:, rows], problem.weights[rows], out=residual)
        under += residual @ columns[:, rows].T
    near = np.array([_least(row, size) for row in distances])
    return near, below, np.outer(quantiles, columns @ problem.weights) - under


def _least(values: Floats, size: int) -> Ints:
    """The places of the `size` least values. A sample rules out most of the rest first."""
    step = max(1, size // 50)
    sample = values[::step]
    if len(sample) > 200:
        few = np.flatnonzero(values <= np.partition(sample, 100)[100])
        if len(few) >= size:
            return np.asarray(few[np.argpartition(values[few], size - 1)[:size]])
    return np.argpartition(values, size - 1)[:size]


def _losses(
    problem: _Problem, quantiles: Floats, points: Floats, below: Bools
) -> tuple[Floats, Floats]:
    """The objective at each point, and its excess over Σ weight × (τ - below) × residual."""
    level, negative, excess = np.zeros((3, len(quantiles)))
    for rows in blocks(len(problem.outcome), len(quantiles) + len(points)):
        residual, weights = points.T @ problem.columns[:, rows], problem.weights[rows]
        np.subtract(problem.outcome[rows], residual, out=residual)
        level += residual @ weights
        which, row = np.divmod(np.flatnonzero((residual < 0) != below[:, rows]), len(weights))
        excess += np.bincount(which, np.abs(residual[which, row]) * weights[row], len(quantiles))
        negative += np.minimum(residual, 0.0, out=residual) @ weights
    return quantiles * level - negative, excess


def _vertex(problem: _Problem, basic: Ints, folded: Floats) -> tuple[Floats, Floats] | None:
    """The fit through the basic rows, and the scores on them that balance the other rows."""
    rows = problem.columns[:, basic]
    try:
        coefficients = np.linalg.solve(rows.T, problem.outcome[basic])
        return coefficients, -np.linalg.solve(rows, folded) / problem.weights[basic]
    except np.linalg.LinAlgError:
        return None


def _by_cvxpy(problem: _Problem, tau: float) -> Floats:
    """Any rank scores in [τ - 1, τ] that are orthogonal to the columns bound the objective from
    below. What is left of orthogonality is charged at one mean absolute residual a coefficient."""
    columns, weights = problem.columns, problem.weights
    coefficients, scores = quantile_lp.solve_one(columns, problem.outcome, weights, tau)
    residual = problem.outcome - coefficients @ columns
    loss, dual = check_loss(residual, weights, tau), np.clip(scores, tau - 1, tau) * weights
    if not loss - dual @ residual + np.linalg.norm(columns @ dual) <= GAP * loss + problem.floor:
        raise unproven(tau)
    return coefficients


def unproven(tau: float) -> IvqteError:
    return IvqteError(
        f"No solver could prove its answer optimal at quantile {tau:g}. The columns or the "
        "weights are extremely ill-conditioned: drop near-duplicate terms, or raise trim=."
    )
