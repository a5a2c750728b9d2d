"""The trimming rule of Crump, Hotz, Imbens and Mitnik (2009), which makes the variance least."""

import numpy as np

from ivqte.design.data import ARM_OF
from ivqte.numerics.arrays import Floats

CRUMP = "crump"


def limits(score: Floats, mass: Floats, target: str) -> tuple[float, float]:
    """The least and the greatest score to keep.

    A row's variance is 1 / (p(1 - p)), or 1 / (1 - p) for the treated and 1 / p for the untreated.
    Keep the rows whose variance is at most twice the mean among those kept: their Corollary 1.
    For one arm's effect only the side on which that arm lacks comparisons is trimmed. `mass` is
    each row's weight in the target population."""
    inside = (score > 0) & (score < 1) & (mass > 0)
    interior, arm = score[inside], ARM_OF.get(target)
    variances = 1 / (interior * (1 - interior) if arm is None else np.abs(arm - interior))
    order = np.argsort(variances)
    variances, weights = variances[order], mass[inside][order]
    twice = 2 * np.cumsum(weights * variances) / np.cumsum(weights)
    if not len(interior) or variances[-1] <= twice[-1]:
        return 0.0, 1.0
    most = twice[np.flatnonzero(variances <= twice)[-1]]
    if arm is None:
        cut = float(0.5 - np.sqrt(0.25 - 1 / most))
        return cut, 1 - cut
    return (0.0, float(1 - 1 / most)) if arm else (float(1 / most), 1.0)
