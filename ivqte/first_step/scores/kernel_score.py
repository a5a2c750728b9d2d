"""A propensity score by local logit or local least squares."""

from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.first_step.models import Kernel, Logit
from ivqte.first_step.scores.score import EstimatedScore, binary_choice, is_certain
from ivqte.first_step.terms import smoothing
from ivqte.numerics.arrays import Floats
from ivqte.numerics.kernel.local_logit import local_logit
from ivqte.numerics.kernel.smoother import Smoother

# A score is inverted, and a rare arm is missing from most small windows, so it needs wider ones.
_MORE_NEIGHBOURS = 20
_LEAST_PRIOR = 1e-6  # so that the global logit's prediction has finite log-odds


@dataclass(frozen=True)
class KernelScore(EstimatedScore):
    derivative: Smoother  # of the scores in the assignments
    residual: Floats

    def correct(self, influence: Floats, slopes: Floats, values: Floats) -> None:
        influence += self.derivative.spread(values * slopes[:, None]) * self.residual[:, None]


def kernel_score(design: Design, model: Kernel, log: Log) -> KernelScore:
    variables, assignment = smoothing.variables(design.terms(model.terms)), design.assignment
    remedy = "Use Logit() or Series() for the score."
    variables = smoothing.smoothable(variables, model, remedy, log)
    if model.link == "logit" and not model.is_plain:
        raise IvqteError('A local logit needs positive weights. Use order=2, or link="identity".')
    plan = smoothing.cross_validated_plan(model, variables, design, assignment)
    derivative = replace(plan, neighbours=plan.neighbours * _MORE_NEIGHBOURS).to(None)
    kind = smoothing.described(model, [plan])
    if model.link == "logit" and variables.continuous:
        by_logit = binary_choice(design, Logit(model.terms)).values
        prior = np.clip(by_logit, _LEAST_PRIOR, 1 - _LEAST_PRIOR)
        values, derivative = local_logit(derivative, assignment, prior)
        kind = kind.replace(",", " logit,", 1)
    else:
        values = derivative.fit(assignment[:, None])[:, 0]
    certain = is_certain(values)
    if variables.discrete and not plan.shape.mismatch:
        cells = variables.cells
        certain |= np.isin(np.bincount(cells, assignment) / np.bincount(cells), (0, 1))[cells]
    for column in variables.points.values.T:
        one, zero = column[assignment == 1], column[assignment == 0]
        certain |= one.min() > zero.max() or zero.min() > one.max()
    description = f"{kind}, on {variables.described}"
    return KernelScore(values, description, certain, derivative, assignment - values)
