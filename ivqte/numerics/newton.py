"""Newton's method, which says how it ended instead of returning its last guess as an answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ivqte.numerics.arrays import Floats, blocks
from ivqte.numerics.links import loss

Objective: TypeAlias = Callable[[Floats], tuple[float, Floats, Floats]]
Ending: TypeAlias = Literal["converged", "diverging", "indefinite", "stuck"]

MOST_STEPS = 200
_SMALL_STEP = 1e-8  # parameters are on an orthonormal basis, so this needs no scale
FLAT = 1e-13  # a predicted gain that is too small for a mean loss to show
STILL_MOVING = 1e-5  # a longer step on a flat loss is heading for infinity, as under separation
LONGEST_STEP = 10.0  # in the index; a probability is 0 or 1 not far beyond
LENGTHS = 0.5 ** np.arange(30)  # of a step, which are tried in turn
ARMIJO = 1e-4  # the share of its predicted gain that a step must deliver


@dataclass(frozen=True)
class Minimum:
    """Where the search ended. With "diverging", `step` is the direction of the endless descent."""

    point: Floats
    value: float
    hessian: Floats
    step: Floats
    ending: Ending


def minimise(objective: Objective, start: Floats) -> Minimum:
    """Minimise a mean loss, given its value, gradient and Hessian."""
    point, flat_steps = start, 0
    value, gradient, hessian = objective(point)
    step = np.zeros_like(start)
    for _ in range(MOST_STEPS):
        if not (np.isfinite(value) and np.isfinite(hessian).all()):
            break
        curvatures, axes = np.linalg.eigh(hessian)
        floor = 1e-15 * np.abs(curvatures).max() + 1e-300
        # Taking the curvatures' sizes makes the step descend even at a saddle.
        step = -axes @ (axes.T @ gradient / np.maximum(np.abs(curvatures), floor))
        size = float(np.abs(step).max())
        if size < _SMALL_STEP:
            ending: Ending = "converged" if curvatures[0] > floor else "indefinite"
            return Minimum(point + step, value, hessian, step, ending)
        step *= min(1.0, max(LONGEST_STEP, float(np.abs(point).max())) / size)
        flat_steps = flat_steps + 1 if -gradient @ step < FLAT else 0
        if flat_steps > 2:  # near a true minimum the steps would have collapsed by now
            ending = "diverging" if size > STILL_MOVING else "converged"
            return Minimum(point, value, hessian, step, ending)
        for length in LENGTHS:
            trial = objective(point + length * step)
            if trial[0] <= value + ARMIJO * length * (gradient @ step) + FLAT:
                point, (value, gradient, hessian) = point + length * step, trial
                break
        else:
            break
    convex = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0
    return Minimum(point, value, hessian, step, "stuck" if convex else "indefinite")


def index_objective(
    basis: Floats, outcome: Floats, weights: Floats, link: str, kind: str
) -> Objective:
    """The weighted loss of a model whose index is linear in `basis`."""
    width = basis.shape[1]

    def objective(point: Floats) -> tuple[float, Floats, Floats]:
        value, gradient, hessian = 0.0, np.zeros(width), np.zeros((width, width))
        for rows in blocks(len(basis), min(width, 32)):
            part, share = basis[rows], weights[rows]
            losses, slope, curve = loss(link, kind, outcome[rows], part @ point)
            value += share @ losses
            gradient += (share * slope) @ part
            hessian += (part.T * (share * curve)) @ part
        return value, gradient, hessian

    return objective
