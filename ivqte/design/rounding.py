"""What `ties="interpolate"` adds to a design."""

from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import listing
from ivqte.numerics import rounding
from ivqte.numerics.arrays import is_binary
from ivqte.numerics.mass_points import TIED_ROWS

_WORTH_NAMING = 0.01  # of the rows


def with_rounding(design: Design, log: Log) -> Design:
    """Each arm has its own steps, as an effect need not be a whole number of them. A true mass in
    one arm is one in both."""
    outcome, bounds = design.outcome, np.empty((design.size, 2))
    arms = design.treatment if is_binary(design.treatment) else np.zeros(design.size)
    for rows in (arms == arm for arm in np.unique(arms)):
        bounds[rows] = rounding.neighbours(outcome[rows])
    values, counts = np.unique(outcome[bounds[:, 0] == bounds[:, 1]], return_counts=True)
    masses = values[counts >= max(TIED_ROWS, _WORTH_NAMING * design.size)]
    kept = np.isin(outcome, masses)
    bounds[kept] = outcome[kept, None]
    whole = f", except for the mass at {listing(masses.tolist())}" if len(masses) else ""
    log.note("method", f"The outcome's cdf is interpolated between its values{whole}.")
    return replace(design, rounding=bounds)
