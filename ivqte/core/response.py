"""The response function of a conditional fit."""

from dataclasses import dataclass

import numpy as np

from ivqte.base.parts import Part
from ivqte.core.potential import WeightedSum
from ivqte.numerics import links
from ivqte.numerics.arrays import Floats

RANDOM_PROBIT = "random_probit"


@dataclass(frozen=True)
class Response(Part):
    """`columns` are the regressors with the treatment first and no constant. `values` are their
    coefficients, then the constant, then any further parameter of the model."""

    link: str
    compliers: WeightedSum | None  # kappa weights, where the estimator has them
    influence: Floats | None = None  # of the coefficients, kept where margins need it
    # By quantile, where fixed effects keep some out of the table: those of the design's columns, and
    # those of its fixed effects' levels.
    coefficients: Floats | None = None
    levels: Floats | None = None
    widths: Floats | None = None  # by quantile, of smoothed equations

    def index(self, columns: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The index in each row, and its gradient in `values`."""
        count, width = columns.shape
        gradient = np.zeros((count, len(values)), order="F")
        gradient[:, :width], gradient[:, width] = columns, 1.0
        if self.link != RANDOM_PROBIT:
            return gradient @ values, gradient
        # Abadie's equation (20): αD + (1 + γD) X'β.
        treated, base = columns[:, 0], gradient[:, 1:] @ values[1:]
        stretch = 1 + values[-1] * treated
        gradient[:, 1:] *= stretch[:, None]
        gradient[:, -1] = treated * base
        return values[0] * treated + stretch * base, gradient

    def curve(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean at `index`, and its first two derivatives."""
        return links.response("probit" if self.link == RANDOM_PROBIT else self.link, index)

    def mean(self, columns: Floats, values: Floats) -> Floats:
        return self.curve(self.index(columns, values)[0])[0]
