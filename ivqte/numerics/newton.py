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
_FLAT = 1e-13  # a predicted gain that a mean loss can no longer show
_LONGEST_STEP = 10.0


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
        # Taking the curvatures' sizes turns a saddle's pull into a descent direction.
        step = -axes @ (axes.T @ gradient / np.maximum(np.abs(curvatures), floor))
        size = float(np.abs(step).max())
        if size < _SMALL_STEP:
            ending: Ending = "converged" if curvatures[0] > floor else "indefinite"
            return Minimum(point + step, value, hessian, step, ending)
        step *= min(1.0, max(_LONGEST_STEP, float(np.abs(point).max())) / size)
        flat_steps = flat_steps + 1 if -gradient @ step < _FLAT else 0
        if flat_steps > 2:  # near a true minimum the steps would have collapsed by now
            return Minimum(point, value, hessian, step, "diverging" if size > 1e-5 else "converged")
        for length in 0.5 ** np.arange(30):
            trial = objective(point + length * step)
            if trial[0] <= value + 1e-4 * length * (gradient @ step) + _FLAT:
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
            each, slope, curve = loss(link, kind, outcome[rows], part @ point)
            value += share @ each
            gradient += (share * slope) @ part
            hessian += (part.T * (share * curve)) @ part
        return value, gradient, hessian

    return objective
