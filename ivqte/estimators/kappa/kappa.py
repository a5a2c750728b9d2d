"""What the two kappa estimators share: the weights that find the compliers."""

from dataclasses import dataclass, replace

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.estimators.estimates import Estimator
from ivqte.estimators.options import Propensity, Trim, WithInstrument
from ivqte.first_step.checks import strength
from ivqte.first_step.checks.scores import fit_score
from ivqte.first_step.models import Auto
from ivqte.first_step.scores.compliers import Reweighted, by_kappa
from ivqte.first_step.scores.score import DEFAULT_TRIM


@dataclass(frozen=True)
class Kappa(Estimator):
    propensity: WithInstrument[Propensity] = Auto()
    trim: WithInstrument[Trim] = DEFAULT_TRIM

    def weigh(
        self, design: Design, log: Log, *, refit: bool = True
    ) -> tuple[Design, Reweighted | None, Estimator]:
        """The trimmed design, its kappa weights if it has an instrument, and the resolved options."""
        if design.instruments is None:
            return design, None, self
        first = fit_score(design, self.propensity, self.trim, log, regression=True, refit=refit)
        log.later(strength.check_interactions, first.design, first.score.values, log)
        resolved = replace(self, propensity=first.model)
        return first.design, by_kappa(first.design, first.score), resolved
