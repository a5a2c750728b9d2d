"""Whether an assignment looks as if whole groups were assigned, though no clusters were named.

A covariate of the groups, such as a teacher's experience, then makes the score's mean residual jump about
from each of its values to the next. A missing curve moves those means smoothly, and a missing step moves
them in one place. So the evidence is their second differences, and its size is that of their median.
"""

import numpy as np
from scipy.special import chdtrc, chdtri

from ivqte.first_step.scores.specification_test import SpecificationTest
from ivqte.first_step.terms.candidates import INDEX
from ivqte.first_step.terms.selection import Fitted
from ivqte.numerics.arrays import Floats

_LEVEL = 0.001
_DESIGN_EFFECT = 2.0  # from which the standard errors are materially too small
_FEWEST_DIFFERENCES = 5  # so that the two at a step cannot be the median


def clustered_by(test: SpecificationTest) -> str | None:
    """The covariate that shows it most, if any does."""
    names = [n for n in test.candidates.curved if n != INDEX and test.design.clusters is None]
    effects = {name: _design_effect(test.model, test.candidates.columns[name]) for name in names}
    worst = max(effects, key=effects.__getitem__, default=None)
    return worst if worst and effects[worst] > _DESIGN_EFFECT else None


def _design_effect(model: Fitted, column: Floats) -> float:
    """One, unless the second differences are significantly larger than independent rows would give."""
    codes = np.unique(column, return_inverse=True)[1]
    mass = np.bincount(codes, model.curvature)
    # The rows' own squares are a floor, so that one unlikely row cannot pass for a cluster.
    variances = np.maximum(
        np.bincount(codes, model.variance), np.bincount(codes, model.residual**2)
    )
    means, variances = (
        (np.bincount(codes, model.residual) / mass)[mass > 0],
        (variances / mass**2)[mass > 0],
    )
    if len(means) - 2 < _FEWEST_DIFFERENCES:
        return 1.0
    squares = np.diff(means, 2) ** 2 / np.convolve(variances, [1, 4, 1], "valid")
    if (
        chdtrc(len(squares) / 2, squares.sum() / 2) >= _LEVEL
    ):  # they overlap, and count as half as many
        return 1.0
    return float(np.median(squares) / chdtri(1, 0.5))
