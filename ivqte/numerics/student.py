"""Between Student's t ratios and the normal deviates that are as extreme."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ivqte.numerics.arrays import Floats


def as_normal(ratios: Floats, degrees: Floats | float) -> Floats:
    """The normal deviates as extreme as these t ratios.

    A maximum picks out the standard errors that came out too small, so where they rest on few
    rows their noise costs a band more coverage than it costs one interval.
    """
    finite = np.isfinite(degrees)
    tails = stdtr(np.where(finite, degrees, 1.0), -np.abs(ratios))
    return np.where(finite, -np.sign(ratios) * ndtri(tails), ratios)


def as_student(critical: Floats | float, degrees: Floats | float) -> Floats:
    """The inverse of `as_normal`."""
    finite = np.isfinite(degrees)
    return np.where(finite, -stdtrit(np.where(finite, degrees, 1.0), ndtr(-critical)), critical)
