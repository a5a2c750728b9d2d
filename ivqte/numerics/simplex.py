"""A long-step simplex that solves several small quantile regressions in lockstep.

Each problem is: minimise sum_i rho_tau(r_i - a_i'b) - tilt'b over b. A pivot frees one of the k
rows that the fit passes through, and follows that edge past as many sign changes as pay
(Barrodale and Roberts 1973). Running the problems side by side shares NumPy's call overhead.
"""

from dataclasses import dataclass

import numpy as np

from ivqte.numerics.arrays import Bools, Floats, Ints

_PIVOTS_PER_COLUMN = 60  # about 3 are usual; the cap only stops a cycle
_FIRST_LOOK = 48  # rows along an edge, among which the turn nearly always is
_JITTER = 1e-9  # of residuals whose scale is one
_NOT_A_PIVOT = 1e-11  # relative to the edge's length, a smaller change in a row is rounding


@dataclass(frozen=True)
class Vertices:
    """For each problem: its basic rows, the rank score of every other row, and whether it ended."""

    basic: Ints
    scores: Floats  # tau above the fit, tau - 1 below, 0 on it
    solved: Bools


def jitter(count: int) -> Floats:
    """Noise that breaks ties among residuals. It only steers the pivots: a vertex is computed without it."""
    return np.random.default_rng(0).uniform(-_JITTER, _JITTER, count)


def descend(
    rows: Floats, residuals: Floats, quantiles: Floats, tilt: Floats, tolerance: float
) -> Vertices:
    """Solve from b = 0. `rows` is problems × k × m, perhaps broadcast from one, and residuals
    must be free of ties."""
    (problems, width, size), shared = rows.shape, rows.strides[0] == 0
    done = Vertices(
        np.zeros((problems, width), dtype=np.int64),
        np.zeros((problems, size)),
        np.zeros(problems, dtype=bool),
    )
    ids = np.arange(problems)
    tau = quantiles[:, None]
    residuals = residuals.copy()
    # The first basis is artificial: it pins each coordinate, and costs nothing to leave.
    basic = np.full((problems, width), -1)
    edges = np.tile(np.eye(width), (problems, 1, 1))  # edges[p, j] frees basic row j alone
    free = np.ones((problems, size), dtype=bool)
    lengths = np.sqrt(np.einsum("pkm,pkm->pm", rows, rows)) * _NOT_A_PIVOT
    alive = np.ones(problems, dtype=bool)
    for _ in range(_PIVOTS_PER_COLUMN * (width + 5)):
        problem = np.arange(len(ids))
        scores = (tau - (residuals < 0)) * free
        imbalance = scores @ rows[0].T if shared else (rows @ scores[:, :, None])[:, :, 0]
        gain = (edges @ (imbalance + tilt)[:, :, None])[:, :, 0]
        # Moving a basic row off the fit costs 1 - τ on one side and τ on the other.
        artificial = basic < 0
        excess = np.where(artificial, np.abs(gain), np.maximum(gain - (1 - tau), -gain - tau))
        norms = np.sqrt(np.einsum("pjk,pjk->pj", edges, edges))
        steepness = excess / norms + artificial * (2 * tolerance)
        leaving = steepness.argmax(axis=1)
        optimal = alive & (steepness[problem, leaving] <= tolerance)
        if optimal.any():
            finished = ids[optimal]
            done.basic[finished], done.scores[finished] = basic[optimal], scores[optimal]
            done.solved[finished] = True
            alive = alive & ~optimal
        if not alive.any():
            break
        edge = edges[problem, leaving] * np.where(gain[problem, leaving] < 0, -1.0, 1.0)[:, None]
        change = edge @ rows[0] if shared else (edge[:, None, :] @ rows)[:, 0, :]
        movable = free & (np.abs(change) > lengths * norms[problem, leaving][:, None])
        entering, bounded = _line_search(residuals, change, movable, excess[problem, leaving])
        alive = alive & bounded
        moving = np.flatnonzero(alive)
        step = np.zeros(len(ids))
        entering, leaving = entering[moving], leaving[moving]
        step[moving] = residuals[moving, entering] / change[moving, entering]
        residuals -= step[:, None] * change
        old = basic[moving, leaving]
        free[moving[old >= 0], old[old >= 0]] = True
        free[moving, entering] = False
        residuals[moving, entering] = 0.0
        basic[moving, leaving] = entering
        edges[moving] = _exchange(edges[moving], rows[moving, :, entering], leaving)
        # Once a quarter of the problems have ended, the arrays shrink to the others.
        if 0 < 4 * len(moving) <= 3 * len(ids):
            rows = rows[: len(moving)] if shared else rows[moving]
            ids, tau, tilt, lengths = (a[moving] for a in (ids, tau, tilt, lengths))
            residuals, basic, edges, free = (a[moving] for a in (residuals, basic, edges, free))
            alive = alive[moving]
    return done


def _line_search(
    residuals: Floats, change: Floats, movable: Bools, descent: Floats
) -> tuple[Ints, Bools]:
    """The row at which the objective stops falling along the edge, and whether there is one."""
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = residuals / change
    ahead = movable & ((residuals < 0) == (change < 0))
    order = np.where(ahead, distance, np.inf).argsort(axis=1)
    problem, rise = np.arange(len(order)), np.abs(change) * ahead
    for reach in (_FIRST_LOOK, None):
        turned = rise[problem[:, None], order[:, :reach]].cumsum(axis=1) >= descent[:, None]
        if turned[:, -1].all():
            break
    entering = order[problem, turned.argmax(axis=1)]
    return entering, turned[:, -1] & ahead[problem, entering]


def _exchange(edges: Floats, row: Floats, leaving: Ints) -> Floats:
    """The edges after `row` takes the place of basic row `leaving`: a rank-one update."""
    problem = np.arange(len(edges))
    along = (edges @ row[:, :, None])[:, :, 0]
    pivot = edges[problem, leaving] / along[problem, leaving][:, None]
    edges -= along[:, :, None] * pivot[:, None, :]
    edges[problem, leaving] = pivot
    return edges
