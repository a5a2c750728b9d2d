"""Effects on shares of people: those below a line, and those who gain."""

import numpy as np
import pandas as pd

from ivqte.core.potential import PotentialOutcomes
from ivqte.inference import cdf_bands
from ivqte.inference.cdf_bands import CdfBand
from ivqte.numerics.arrays import Floats
from ivqte.numerics.distribution import Distribution
from ivqte.record import frames
from ivqte.record.record import Record


def probabilities(
    record: Record, outcomes: PotentialOutcomes, points: Floats, level: float
) -> pd.DataFrame:
    """F₁(y) - F₀(y), which is the average effect on 1{Y ≤ y}."""

    def deviation(j: int) -> Floats:
        return np.asarray(
            outcomes.cdf_deviation(1, points[j]) - outcomes.cdf_deviation(0, points[j])
        )

    gaps = outcomes.arms[1].at(points, raw=True) - outcomes.arms[0].at(points, raw=True)
    errors = outcomes.variance.errors(outcomes.influence(deviation, len(points)))
    errors[errors < cdf_bands.CONSTANT] = np.nan  # beyond every outcome
    names = [f"P({record.sample.roles.outcome.text} ≤ {point:.12g})" for point in points]
    return frames.tidy(
        names, None, frames.interval(gaps[None], errors[None], level, outcomes.variance.degrees)
    )


def gaining(record: Record, outcomes: PotentialOutcomes, level: float) -> pd.DataFrame:
    """Makarov's bounds on P(Y₁ > Y₀) (Fan and Park 2010).

    Those with Y₀ ≤ y < Y₁ gain, and they are at least the share F₀(y) - F₁(y). Those with Y₁ ≤ y ≤ Y₀ do not,
    and they are at least F₁(y) - F₀(y-). The limits take the cdfs at the edges of their joint band.
    """
    untreated, treated = outcomes.arms[:2]
    points = np.union1d(untreated.support, treated.support)
    before = np.nextafter(points, -np.inf)
    first, second = cdf_bands.joint_bands(outcomes, *cdf_bands.COVERED, level, record.simulation)[
        :2
    ]
    gaps = {
        "lower": untreated.at(points) - treated.at(points),
        "upper": treated.at(points) - untreated.at(before),
        "conf_low": _at_least(first, points) - _at_most(second, treated, points),
        "conf_high": _at_least(second, points) - _at_most(first, untreated, before),
    }
    largest = np.array([max(0.0, gap.max()) for gap in gaps.values()])
    return pd.DataFrame([np.abs([0, 1, 0, 1] - largest)], ["Share who gain"], list(gaps))


def _at_least(band: CdfBand, points: Floats) -> Floats:
    """A cdf rises, so the band's lower edge at the last value before each point holds there too."""
    return np.asarray(np.append(0.0, band.lower)[np.searchsorted(band.values, points, "right")])


def _at_most(band: CdfBand, arm: Distribution, points: Floats) -> Floats:
    """The band's upper edge at the first value where the estimated cdf is as high as at each point."""
    heights = np.append(0.0, arm.at(band.values))
    edges = np.concatenate([[0.0], band.upper, [1.0]])
    return np.asarray(edges[np.searchsorted(heights, arm.at(points))])
