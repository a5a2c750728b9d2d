"""Whether an assignment looks as if whole groups were assigned, though no clusters were named.

A covariate of the groups, such as a teacher's experience, then makes the score's mean residual jump about
from each of its values to the next. A missing curve moves those means smoothly, and a missing step moves
them in one place. So the evidence is their second differences, without the few that a step could explain.
"""

import numpy as np
from scipy.special import chdtrc

from ivqte.design.data import Design
from ivqte.first_step.scores.specification_test import SpecificationTest
from ivqte.first_step.terms.candidates import INDEX
from ivqte.first_step.terms.selection import Fitted
from ivqte.numerics.arrays import Floats

_LEVEL = 0.001  # as for the warning on an enlarged score, which this one replaces
_DESIGN_EFFECT = 2.0  # from which the standard errors are materially too small
_AT_STEPS = 4  # the largest differences are left out, as each end of an eligible range makes two


def clustered_by(test: SpecificationTest) -> str | None:
    """The covariate that shows it most, if any does."""
    names = [n for n in test.candidates.curved if n != INDEX and test.design.clusters is None]
    effects = {name: _design_effect(test.model, test.candidates.columns[name]) for name in names}
    effects |= {
        n: np.inf for n in names if _names_the_groups(test.design, test.candidates.columns[n])
    }
    worst = max(effects, key=effects.__getitem__, default=None)
    return worst if worst and effects[worst] > _DESIGN_EFFECT else None


def _names_the_groups(design: Design, column: Floats) -> bool:
    """Whether equal values always share their assignment, and no eligible range accounts for that.
    This needs fewer groups than the differences do."""
    codes = np.unique(column, return_inverse=True)[1]
    shares = np.bincount(codes, design.assignment) / np.bincount(codes)
    mean = design.assignment.mean()
    chance = (mean**2 + (1 - mean) ** 2) ** (design.size - len(shares))
    return bool(
        np.isin(shares, (0, 1)).all() and chance < _LEVEL and np.count_nonzero(np.diff(shares)) > 2
    )


def _design_effect(model: Fitted, column: Floats) -> float:
    """One, unless the second differences are significantly larger than independent rows would give."""
    codes = np.unique(column, return_inverse=True)[1]
    mass = np.bincount(codes, model.curvature)
    # The rows' own squares are a floor, so that one unlikely row cannot pass for a cluster.
    variances = np.maximum(
        np.bincount(codes, model.variance), np.bincount(codes, model.residual**2)
    )
    means = (np.bincount(codes, model.residual) / mass)[mass > 0]
    variances = (variances / mass**2)[mass > 0]
    if len(means) - 2 <= _AT_STEPS:
        return 1.0
    squares = np.diff(means, 2) ** 2 / np.convolve(variances, [1, 4, 1], "valid")
    squares = np.sort(squares)[:-_AT_STEPS]
    independent = len(squares) / 2  # neighbouring differences overlap
    is_significant = chdtrc(independent, independent * squares.mean()) < _LEVEL
    return float(squares.mean()) if is_significant else 1.0
