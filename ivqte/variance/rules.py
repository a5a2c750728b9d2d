"""What each value of `vcov=` asks for. Nothing else looks at its name."""

from dataclasses import dataclass

import numpy as np

from ivqte.numerics.arrays import Floats


@dataclass(frozen=True)
class Rule:
    name: str
    corrects: bool = False  # for small samples and for ties, where those matter
    leaves_out: bool = False  # every unit's influence is the change from leaving it out
    draws: bool = False  # the covariance is that of bootstrap draws

    @property
    def refits(self) -> bool:
        return self.leaves_out or self.draws

    @property
    def is_automatic(self) -> bool:
        return self.corrects and not self.leaves_out

    def interval_degrees(
        self, of_terms: Floats, of_quantiles: Floats, *, student: bool = False
    ) -> Floats:
        """The degrees of freedom of intervals, as quantiles × terms. An estimator's own, from the
        noise in its density, join in wherever the correction uses Student's t, or if it asks."""
        joins = student | (np.isfinite(of_terms) & self.is_automatic)
        with np.errstate(divide="ignore"):
            return np.asarray(np.maximum(1 / (1 / of_terms + joins / of_quantiles[:, None]), 1.0))


AUTO, ANALYTIC = Rule("auto", corrects=True), Rule("analytic")
RULES = {
    "auto": AUTO,
    "analytic": ANALYTIC,
    "robust": ANALYTIC,
    "jackknife": Rule("jackknife", corrects=True, leaves_out=True),
    "bootstrap": Rule("bootstrap", draws=True),
}
