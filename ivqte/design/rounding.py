"""What `ties="interpolate"` adds to a design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import listing
from ivqte.numerics import rounding
from ivqte.numerics.arrays import Floats, fingerprints, is_binary
from ivqte.numerics.mass_points import TIED_ROWS

_WORTH_NAMING = 0.01  # of the rows; a smaller tie is kept whole only in its own arm
_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2  # its multiples fill the unit interval most evenly


def with_rounding(design: Design, log: Log) -> Design:
    """Each arm has its own steps, as an effect need not be a whole number of them. A tie that is kept
    whole in one arm is kept whole in both."""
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


@dataclass(frozen=True)
class Spread:
    """How far each row of an interpolated outcome is spread. A solver sees it at one point of that range."""

    offset: Floats  # from the outcome to that point
    below: Floats
    above: Floats

    @staticmethod
    def of(design: Design, basis: Any) -> "Spread | None":
        """The points follow the golden ratio through the rows in order of their values, so that
        similar rows fill their range evenly, whatever the order of the table."""
        if design.rounding is None:
            return None
        keys = fingerprints(basis), design.assignment, design.treatment, design.outcome
        order = np.lexsort((*design.units.ways, design.weights, *keys))
        places = np.empty(design.size)
        places[order] = 2 * (np.arange(1, design.size + 1) * _GOLDEN_RATIO % 1) - 1
        below, above = np.abs(design.rounding.T - design.outcome)
        return Spread(places * np.where(places < 0, below, above), below, above)
