"""Exact weighted quantile regression, with a certificate for every answer.

Newton steps on a smoothed loss come close to the optimum. Rows far from that plane keep their
sign and fold into one linear term (Portnoy and Koenker 1997), and a simplex solves what is left.
The answer stands only if a dual solution on all rows closes the duality gap; otherwise the
working set grows, and in the end cvxpy takes over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivqte.base.progress import track
from ivqte.errors import IvqteError
from ivqte.numerics import quantile_lp
from ivqte.numerics.arrays import WILD, Bools, Floats, Ints, blocks, distinct_rows, tamed
from ivqte.numerics.linalg import orthonormal_basis
from ivqte.numerics.quantile_start import approach, check_loss
from ivqte.numerics.simplex import descend

GAP = 1e-9  # the relative duality gap that certifies an answer
_JITTER = 1e-9  # breaks ties among residuals; the answer is computed without it
_BATCH_NUMBERS = 2**22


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
    columns: Floats, outcome: Floats, weights: Floats, quantiles: Floats, use_cvxpy: bool = False
) -> Floats:
    """Coefficients (the columns, then a constant) by quantile. Collinear columns get zero."""
    if not np.all(weights > 0):
        used = weights > 0
        columns, outcome, weights = columns[used], outcome[used], weights[used]
    basis = orthonormal_basis(columns, weights)
    return np.asarray(
        basis.to_columns() @ solve_on_basis(basis(columns), outcome, weights, quantiles, use_cvxpy)
    )


def despite_outliers(
    solver: Callable[[Floats, Floats], Floats], basis: Any, outcome: Floats, quantiles: Floats
) -> Floats:
    """The `solver`'s planes for an outcome and some quantiles. How far a row lies beyond a plane
    does not matter, so wild rows are drawn in, for as long as no plane reaches them."""
    answer, left, reach = (
        np.empty((basis.shape[1], len(quantiles))),
        np.arange(len(quantiles)),
        WILD,
    )
    while len(left):
        answer[:, left] = solver(own := tamed(outcome, reach), quantiles[left])
        if own is outcome:
            break
        moved = np.flatnonzero(own != outcome)
        sides, margin = np.sign(outcome - own)[moved], 1e-6 * np.ptp(own)
        gaps = (np.min(sides * (own - basis @ answer[:, j])[moved]) for j in left)
        left, reach = left[[gap < margin for gap in gaps]], reach * WILD
    return answer


def solve_on_basis(
    basis: Floats, outcome: Floats, weights: Floats, quantiles: Floats, use_cvxpy: bool = False
) -> Floats:
    """The same for positive weights and a basis that is orthonormal under them, constant first."""
    return despite_outliers(
        lambda own, taus: _solve_tame(basis, own, weights, taus, use_cvxpy),
        basis,
        outcome,
        quantiles,
    )


def _solve_tame(
    basis: Floats, outcome: Floats, weights: Floats, quantiles: Floats, use_cvxpy: bool
) -> Floats:
    basis, outcome, weights = _merge_equal_rows(basis, outcome, weights)
    weights = weights / weights.mean()
    origin = np.median(outcome[:: max(1, len(outcome) // 1000)])
    outcome = outcome - origin
    least_squares = (weights * outcome) @ basis / len(outcome)
    spread = weights @ np.abs(outcome - basis @ least_squares) / len(outcome)
    size = weights @ np.abs(outcome) / len(outcome)
    if spread <= 1e-14 * size:  # the plane passes through every row
        answer = np.tile(least_squares[:, None], len(quantiles))
    else:
        problem = _prepare(basis, outcome / spread, weights)
        answer = spread * _solve_all(problem, quantiles, least_squares / spread, use_cvxpy)
    answer[0] += origin
    return answer


def _merge_equal_rows(
    basis: Floats, outcome: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    sample = outcome[:: max(1, len(outcome) // 1000)]
    if 2 * len(np.unique(sample)) > len(sample):
        return basis, outcome, weights
    groups, first = distinct_rows(outcome, *basis.T[::-1])
    return basis[first], outcome[first], np.bincount(groups, weights)


def _prepare(basis: Floats, outcome: Floats, weights: Floats) -> _Problem:
    columns = np.ascontiguousarray(basis.T)
    width, count = columns.shape
    # Where the optimum is a whole face, a faint pull picks one corner of it, whatever the order
    # or repetition of the rows. It points down, as the usual sample quantile does.
    direction = np.cos(np.arange(width) * np.e) / (1 + np.arange(width)) ** 2
    return _Problem(
        columns,
        outcome,
        weights,
        jitter=np.asarray(np.random.default_rng(0).uniform(-_JITTER, _JITTER, count)),
        reach=np.sqrt(np.einsum("kn,kn->n", columns, columns)),
        tilt=-min(1e-7, 1e-11 * count) * direction,
        floor=1e-14 * width * float(weights @ np.abs(outcome)),
    )


def _solve_all(problem: _Problem, quantiles: Floats, start: Floats, use_cvxpy: bool) -> Floats:
    width, count = problem.columns.shape
    answer = np.full((width, len(quantiles)), np.nan)
    if not use_cvxpy:
        band = int(max(2 * count ** (2 / 3), 20 * width))
        starts = approach(
            problem.columns, problem.outcome, problem.weights, problem.reach, quantiles, start, band
        )
        size = int(4 * np.sqrt(width * band))
        while len(unsolved := np.flatnonzero(np.isnan(answer[0]))):
            size = count if 3 * size > 2 * count else size
            batches = list(blocks(len(unsolved), max(size * width, count // 4), _BATCH_NUMBERS))
            for batch in track(batches, "Exact solutions", len(batches)):
                which = unsolved[batch]
                answer[:, which], starts[:, which] = _round(
                    problem, quantiles[which], starts[:, which], size
                )
            if size == count:
                break
            size *= 3
    unsolved = np.flatnonzero(np.isnan(answer[0]))
    for j in track(unsolved, "Linear programs", len(unsolved)):
        answer[:, j] = _by_cvxpy(problem, quantiles[j])
    return answer


def _round(
    problem: _Problem, quantiles: Floats, starts: Floats, size: int
) -> tuple[Floats, Floats]:
    """Solve on the `size` rows nearest each start: certified answers (or NaN), and new starts."""
    columns, weights = problem.columns, problem.weights
    near, below, pull = _working_sets(problem, quantiles, starts, size)
    rows = np.ascontiguousarray(columns.take(near, axis=1).transpose(1, 0, 2))
    residuals = problem.outcome[near] - (starts.T[:, None] @ rows)[:, 0] + problem.jitter[near]
    rows *= weights[near][:, None]
    own = quantiles[:, None] - np.take_along_axis(below, near, axis=1)
    pull -= (rows @ own[:, :, None])[:, :, 0]
    tolerance = 1e-3 * abs(problem.tilt[0])
    vertices = descend(rows, residuals * weights[near], quantiles, pull + problem.tilt, tolerance)

    found, slopes = np.full(starts.shape, np.nan), vertices.slopes.copy()
    for j in np.flatnonzero(vertices.solved).tolist():
        basic = vertices.basic[j]
        if vertex := _vertex(problem, near[j, basic], pull[j] + rows[j] @ slopes[j]):
            found[:, j], slopes[j, basic] = vertex
    # The dual solution has these slopes in the working set, and the starts' signs elsewhere.
    slopes = np.clip(slopes, quantiles[:, None] - 1, quantiles[:, None])
    losses, gaps = _losses(problem, quantiles, found, below)
    left = problem.outcome[near] * weights[near] - (found.T[:, None] @ rows)[:, 0]
    gaps += np.einsum("pm,pm->p", own - slopes, left)
    gaps += np.linalg.norm(pull + (rows @ slopes[:, :, None])[:, :, 0], axis=1)
    if (certified := gaps <= GAP * losses + problem.floor).all():
        return found, starts
    better = losses < _losses(problem, quantiles, starts, below)[0]
    return np.where(certified, found, np.nan), np.where(better, found, starts)


def _working_sets(
    problem: _Problem, quantiles: Floats, starts: Floats, size: int
) -> tuple[Ints, Bools, Floats]:
    """For each start: the nearest rows, which of all rows lie below it, and their pull on it."""
    columns, count = problem.columns, len(problem.outcome)
    below, under = np.empty((len(quantiles), count), bool), np.zeros(starts.T.shape)
    distances = np.empty(below.shape, dtype=np.float32)
    for rows in blocks(count, len(quantiles) + len(columns)):
        residual = starts.T @ columns[:, rows]
        np.subtract(problem.outcome[rows] + problem.jitter[rows], residual, out=residual)
        np.less(residual, 0.0, out=below[:, rows])
        np.divide(np.abs(residual, out=residual), problem.reach[rows], out=distances[:, rows])
        under += (
            np.multiply(below[:, rows], problem.weights[rows], out=residual) @ columns[:, rows].T
        )
    near = np.array([_least(each, size) for each in distances])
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


def _vertex(problem: _Problem, basic: Ints, pull: Floats) -> tuple[Floats, Floats] | None:
    """The plane through the basic rows, and the slopes on them that balance the other rows."""
    rows = problem.columns[:, basic]
    try:
        coefficients = np.linalg.solve(rows.T, problem.outcome[basic])
        return coefficients, -np.linalg.solve(rows, pull) / problem.weights[basic]
    except np.linalg.LinAlgError:
        return None


def _certify(
    problem: _Problem, tau: float, coefficients: Floats, slopes: Floats
) -> tuple[float, bool]:
    """The objective, and whether `slopes` is a dual solution that proves it the least.

    Any slopes in [tau - 1, tau] that are orthogonal to the columns bound the objective from
    below. What is left of orthogonality is charged at one mean absolute residual a coefficient.
    """
    residual = problem.outcome - coefficients @ problem.columns
    loss = check_loss(residual, problem.weights, tau)
    dual = np.clip(slopes, tau - 1, tau) * problem.weights
    gap = loss - dual @ residual + np.linalg.norm(problem.columns @ dual)
    return loss, bool(gap <= GAP * loss + problem.floor)


def _by_cvxpy(problem: _Problem, tau: float) -> Floats:
    coefficients, slopes = quantile_lp.solve_one(
        problem.columns, problem.outcome, problem.weights, tau
    )
    if not _certify(problem, tau, coefficients, slopes)[1]:
        raise unproven(tau)
    return coefficients


def unproven(tau: float) -> IvqteError:
    return IvqteError(
        f"No solver could prove its answer optimal at quantile {tau:g}. The columns or the "
        "weights are extremely ill-conditioned: drop near-duplicate terms, or raise trim=."
    )
