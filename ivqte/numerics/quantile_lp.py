"""Quantile regression as a linear program in cvxpy: the reference, and the non-crossing fit.

Both programs are written in the dual, which has one equation for each coefficient. The
coefficients are the multipliers of those equations.
"""

from typing import Any

import numpy as np

from ivqte.base.quiet import silenced
from ivqte.errors import IvqteError
from ivqte.numerics.arrays import Bools, Floats

_CROSSING = 1e-9  # planes that overlap by less, relative to the outcome's spread, only touch
_CUTS_PER_ROUND = 500


def solve_one(
    columns: Any, outcome: Floats, weights: Floats, tau: float, tilt: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """The coefficients on `columns` (k × n, dense or sparse), and each row's slope in [tau - 1, tau]."""
    import cvxpy

    slopes = cvxpy.Variable(len(outcome), bounds=[tau - 1, tau])
    balance = (columns * weights) @ slopes == -tilt
    _run(cvxpy.Problem(cvxpy.Maximize((weights * outcome) @ slopes), [balance]))
    return np.asarray(balance.dual_value), np.asarray(slopes.value)


def crossings(rows: Floats, coefficients: Floats, spread: float) -> Bools:
    """Where each plane lies below the one before it: rows by pairs of adjacent quantiles."""
    return np.asarray(rows @ np.diff(coefficients, axis=1) < -_CROSSING * spread)


def solve_noncrossing(
    basis: Floats,
    outcome: Floats,
    weights: Floats,
    quantiles: Floats,
    free: Floats,
    pull: Floats,
) -> Floats:
    """Minimise the summed check losses plus pull'b, with the planes in order at every row.

    `free` is the solution without the constraints, k × quantiles. Constraints enter as they are
    found violated, since few of them bind (Bondell, Reich and Wang 2010 give the program).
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
    answer = free
    while (crossed := crossings(basis, answer, spread) & ~imposed).any():
        for pair in range(len(quantiles) - 1):
            rows = np.flatnonzero(crossed[:, pair])
            depth = basis[rows] @ (answer[:, pair + 1] - answer[:, pair])
            worst = np.unique(depth, return_index=True)[1][:_CUTS_PER_ROUND]
            imposed[rows[np.isin(depth, depth[worst])], pair] = True
        slopes = [cvxpy.Variable(len(gain), bounds=[tau - 1, tau]) for tau in quantiles]
        sums = [weighted @ slope for slope in slopes]
        for pair in np.flatnonzero(imposed.any(axis=0)).tolist():
            cuts = np.unique(basis[imposed[:, pair]], axis=0)
            force = cuts.T @ cvxpy.Variable(len(cuts), nonneg=True)
            sums[pair], sums[pair + 1] = sums[pair] - force, sums[pair + 1] + force
        balances = [total == pull[:, j] / scale for j, total in enumerate(sums)]
        _run(cvxpy.Problem(cvxpy.Maximize(sum(gain @ slope for slope in slopes)), balances))
        answer = middle[:, None] + spread * np.column_stack([b.dual_value for b in balances])
    return answer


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
