"""An effect when the instrument also moves the outcome directly, by δ for everyone.

Y - δZ then meets the exclusion restriction, so the effect is that of the same fit to it (Conley, Hansen
and Rossi 2012). The weights do not depend on the outcome, and are kept.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.estimators.estimates import Request
from ivqte.estimators.regression.two_stage import TwoStage
from ivqte.inference.ties import TiedEffects
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.student import as_student
from ivqte.record import frames, making
from ivqte.record.record import Record
from ivqte.variance.estimation import LONG


@dataclass(frozen=True)
class DirectEffect:
    record: Record

    def at(self, delta: float, which: Ints) -> dict[str, Floats]:
        """The estimates and their intervals, at the places `which` among the quantiles."""
        record, rows = self.record, self.record.rows_for("")
        shift = delta * rows.design.assignment
        if rows.outcomes is None:
            design = replace(rows.design, outcome=rows.design.outcome - shift, corrected=None)
            request = Request(None, record.inference.seed, record.inference.rule.corrects)
            refit = making.recorded(
                TwoStage().estimate(design, request, Log()), "2sls", None, record.inference, Log()
            )
            return _kept({name: column.to_numpy() for name, column in refit.tidy()[:1].items()})
        rounding = (
            None if rows.outcomes.rounding is None else rows.outcomes.rounding - shift[:, None]
        )
        outcomes = replace(rows.outcomes, outcome=rows.outcomes.outcome - shift, rounding=rounding)
        quantiles = None if record.quantiles is None else record.quantiles[which]
        errors, level, degrees = (
            _errors(outcomes, quantiles),
            record.inference.level,
            record.degrees[which, 0],
        )
        columns = frames.interval(outcomes.effect(quantiles), errors, level, degrees)
        if quantiles is not None:
            tied = TiedEffects((outcomes,), quantiles)
            wanted = np.isnan(errors) | (record.inference.rule.corrects and tied.material())
            for j, interval in tied.intervals(outcomes.variance, np.flatnonzero(wanted)).items():
                ends = interval(as_student(np.array([ndtri((1 + level) / 2)]), degrees[j]))[0, 0]
                columns["conf_low"][j], columns["conf_high"][j] = ends
        return _kept(columns)


def _kept(columns: dict[str, Floats]) -> dict[str, Floats]:
    return {name: columns[name] for name in ("estimate", "std_error", "conf_low", "conf_high")}


def _errors(outcomes: PotentialOutcomes, quantiles: Floats | None) -> Floats:
    variance, product = outcomes.variance, None
    is_plain = not (variance.units.ways or variance.hc_factors) and variance.units.repeats is None
    if quantiles is not None and is_plain and len(outcomes.outcome) >= LONG:
        product = outcomes.effect_product(quantiles, Log())
    if product is None:
        return variance.errors(outcomes.effect_influence(quantiles, Log()))
    return np.asarray(np.sqrt(np.diag(product)))
