"""Everything that a result holds, as plain data."""

from dataclasses import dataclass

import numpy as np

from ivqte.design.data import Design
from ivqte.errors import IvqteError, suggest
from ivqte.first_step.score import Score
from ivqte.inference.potential import Carries, PotentialOutcomes
from ivqte.inference.process import DRAWS, Simulation
from ivqte.inference.response import Response
from ivqte.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Inference:
    """How standard errors and critical values are made."""

    vcov: str
    draws: int | None
    level: float
    seed: int


@dataclass(frozen=True)
class Record:
    method: str
    title: str
    subject: str
    terms: tuple[str, ...]
    quantiles: Floats | None
    values: Floats  # quantiles × terms
    cov: Floats  # of values.ravel()
    inference: Inference
    notes: tuple[str, ...]
    doubts: tuple[str, ...]
    design: Design
    score: Score | None
    outcomes: PotentialOutcomes | None
    response: Response | None
    first_stage: "Record | None"
    carrier: Carries | None
    degrees: Floats  # of freedom of the standard errors at each quantile; mostly infinite
    student: bool = False  # whether single intervals and p-values use those too

    @property
    def pointwise_degrees(self) -> Floats:
        return self.degrees if self.student else np.full(len(self.values), np.inf)

    @property
    def simulation(self) -> Simulation:
        """The multiplier draws. Under the bootstrap, `draws` counts resamples instead."""
        own = self.inference.draws if self.inference.vcov != "bootstrap" else None
        return Simulation(own or DRAWS, self.inference.seed)

    @property
    def errors(self) -> Floats:
        return np.asarray(np.sqrt(np.diag(self.cov)).reshape(self.values.shape))

    @property
    def by_term(self) -> Ints:
        """The positions in values.ravel() that list each term's quantiles together."""
        return np.arange(self.values.size).reshape(self.values.shape).T.ravel()

    def positions(self, term: str) -> Ints:
        """Where a term's estimates stand in values.ravel()."""
        if term not in self.terms:
            raise IvqteError(f"The fit has no term {term!r}. {suggest(term, self.terms)}")
        return np.arange(self.terms.index(term), self.values.size, len(self.terms))
