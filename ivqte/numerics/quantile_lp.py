"""Quantile regression as a linear program in cvxpy: the reference, and the non-crossing fit.

Both programs are written in the dual, which has one equation for each coefficient. The
coefficients are the multipliers of those equations.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ivqte.base.quiet import silenced
from ivqte.errors import IvqteError
from ivqte.numerics.arrays import Bools, Floats

_CROSSING = 1e-9  # of the outcome's spread; fitted quantiles that overlap by less only touch
_CUTS_PER_ROUND = 500  # violated constraints that enter at a time
_SLACK = 1e-7  # a dual value this near its bound is on it; the solver works to 1e-10


def solve_one(
    columns: Any, outcome: Floats, weights: Floats, tau: float, tilt: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """The coefficients on `columns` (k × n, dense or sparse), and each row's rank score in [tau - 1, tau]."""
    import cvxpy

    scores = cvxpy.Variable(len(outcome), bounds=[tau - 1, tau])
    balance = (columns * weights) @ scores == -tilt
    _run(cvxpy.Problem(cvxpy.Maximize((weights * outcome) @ scores), [balance]))
    return np.asarray(balance.dual_value), np.asarray(scores.value)


def solve_noncrossing(
    basis: Floats, outcome: Floats, weights: Floats, quantiles: Floats, free: Floats, tilts: Floats
) -> Floats:
    """Minimise the summed check losses plus tilts'b, with the fitted quantiles in order at every row.

    `free` is the solution without the constraints, k × quantiles. Constraints enter as they are
    found violated, since few of them bind (Bondell, Reich and Wang 2010 give the program). If several
    solutions are equally good, the answer is the one nearest to `free`.
    """
    import cvxpy

    middle = free[:, len(quantiles) // 2]
    residual = outcome - basis @ middle
    spread = float(np.mean(np.abs(residual))) or 1.0
    used = weights > 0
    scale = weights[used].mean()
    weighted = basis[used].T * (weights[used] / scale)
    gain = weights[used] / scale * residual[used] / spread
    imposed = np.zeros((len(basis), len(quantiles) - 1), dtype=bool)
    answer, touching = free, {}
    while (crossed := (basis @ np.diff(answer, axis=1) < -_CROSSING * spread) & ~imposed).any():
        for pair in range(len(quantiles) - 1):
            rows = np.flatnonzero(crossed[:, pair])
            depth = basis[rows] @ (answer[:, pair + 1] - answer[:, pair])
            worst = np.unique(depth, return_index=True)[1][:_CUTS_PER_ROUND]
            imposed[rows[np.isin(depth, depth[worst])], pair] = True
        scores = [cvxpy.Variable(len(gain), bounds=[tau - 1, tau]) for tau in quantiles]
        sums = [weighted @ score for score in scores]
        for pair in np.flatnonzero(imposed.any(axis=0)).tolist():
            cuts = np.unique(basis[imposed[:, pair]], axis=0)
            touching[pair] = cuts, cvxpy.Variable(len(cuts), nonneg=True)
            price = cuts.T @ touching[pair][1]
            sums[pair], sums[pair + 1] = sums[pair] - price, sums[pair + 1] + price
        balances = [total == tilts[:, j] / scale for j, total in enumerate(sums)]
        _run(cvxpy.Problem(cvxpy.Maximize(sum(gain @ score for score in scores)), balances))
        answer = middle[:, None] + spread * np.column_stack([b.dual_value for b in balances])
    if answer is free:
        return free
    duals = np.column_stack([score.value for score in scores])
    sides = 1.0 * (duals > quantiles - _SLACK) - (duals < quantiles - 1 + _SLACK)
    binding = {pair: cuts[price.value > _SLACK] for pair, (cuts, price) in touching.items()}
    residuals = (outcome[used, None] - basis[used] @ answer) / spread
    face = _Face(basis, used, answer / spread, residuals, sides, binding)
    return answer + spread * face.towards(free / spread)


@dataclass(frozen=True)
class _Face:
    """All the optimal fits, from one optimal corner and its dual.

    By complementary slackness they are the fits in order that leave each row on the side that
    its dual value names, and that touch wherever a constraint has a price. After a Newton step
    the objective is flat around the free fits, so the face is wide, and the corner at which a
    solver stops depends on how the columns are coded.
    """

    basis: Floats
    used: Bools
    corner: Floats  # k × quantiles
    residuals: Floats  # of the used rows there
    sides: Floats  # 1 above a fit, -1 below it and 0 on it
    binding: dict[int, Floats]  # the rows at which a fit touches the next

    def towards(self, target: Floats) -> Floats:
        """The move from the corner to the face's nearest point to `target`. On an orthonormal
        basis, distance is the mean squared change in the fitted quantiles."""
        rows, units = self.basis[self.used], np.eye(self.corner.shape[1])
        gaps = np.diff(units, axis=0)
        fixed = [np.kron(rows[side == 0], units[j]) for j, side in enumerate(self.sides.T)]
        fixed += [np.kron(cuts, gaps[pair]) for pair, cuts in self.binding.items()]
        equations = np.vstack([np.zeros(self.corner.size), *fixed])
        directions = linalg.null_space(np.linalg.qr(equations, mode="r"), 1e-9)
        wanted = directions.T @ (target - self.corner).ravel()
        apart, along = self.basis @ self.corner @ gaps.T, wanted
        # Each limit reads: matrix × move × unit ≥ -room. They enter as they are found violated.
        kinds = [
            (-rows * side[:, None], unit, side * residual)
            for side, unit, residual in zip(self.sides.T, units, self.residuals.T, strict=True)
        ] + [(self.basis, gap, room) for gap, room in zip(gaps, apart.T, strict=True)]
        entered = [np.zeros(len(room), dtype=bool) for *_, room in kinds]
        limits, rooms = list[Floats](), list[Floats]()
        while True:
            move, before = (directions @ along).reshape(self.corner.shape), len(limits)
            for (matrix, unit, room), known in zip(kinds, entered, strict=True):
                left = np.where(known, 0.0, matrix @ move @ unit + np.maximum(room, 0.0))
                worst = np.argsort(left)[: min(np.sum(left < -_CROSSING), _CUTS_PER_ROUND)]
                if len(worst):
                    known[worst] = True
                    limits.append(np.kron(matrix[worst], unit) @ directions)
                    rooms.append(np.maximum(room[worst], 0.0) + _CROSSING / 10)
            if len(limits) == before:
                return np.asarray(move)
            stacked = np.vstack(limits)
            along = wanted + _shortest(stacked, -np.concatenate(rooms) - stacked @ wanted)


def _shortest(matrix: Floats, bounds: Floats) -> Floats:
    """The shortest x with matrix @ x ≥ bounds, by nonnegative least squares (Lawson and Hanson's
    least-distance program)."""
    from scipy import optimize

    system = np.vstack([matrix.T, bounds])
    last = np.eye(len(system))[-1]
    residual = system @ optimize.nnls(system, last, maxiter=100 * max(system.shape))[0] - last
    return np.asarray(-residual[:-1] / residual[-1])


def _run(program: Any) -> None:
    import cvxpy

    exact = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for method in ("highs-ipm", "highs-ds"):
        try:
            with silenced():
                program.solve(solver=cvxpy.SCIPY, scipy_options={"method": method, **exact})
        except cvxpy.SolverError:
            continue
        if program.status == cvxpy.OPTIMAL:
            return
    raise IvqteError(
        "cvxpy found no optimum of the quantile regression. The columns or the weights are "
        "extremely ill-conditioned: drop near-duplicate terms, or raise trim=."
    )
