"""What every estimator is asked, and what it hands back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.first_step.regressions.carrier import Carrier
from ivqte.first_step.scores.score import Score
from ivqte.formula.roles import CONSTANT
from ivqte.inference import ties, working
from ivqte.inference.dummies import Dummies, Levels
from ivqte.inference.ties import Tied
from ivqte.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Request:
    quantiles: Floats | None  # None asks for the mean
    seed: int
    corrected: bool  # whether the standard errors are to allow for small samples
    asked: Floats | None = None  # the quantiles as the user listed them


@dataclass(frozen=True)
class Estimator(ABC):
    """Its fields are the keywords that it takes, and `options` checks them by their types."""

    @abstractmethod
    def estimate(self, design: Design, request: Request, log: Log) -> "Estimates": ...

    def needs(self) -> Needs:
        return Needs()

    def refuse(self, given: Collection[str]) -> None:  # noqa: B027
        """Raise if the keywords that were `given` do not go together."""


@dataclass(frozen=True)
class Estimates:
    """Estimates, and on demand their influence functions with the first step's error included.

    `values` is quantiles × terms, with one row for a mean. The influence has a row for each
    observation and a column for each value, and its column sums are the estimation errors.
    """

    title: str
    subject: str  # what was estimated and for whom, as the start of a sentence
    design: Design
    terms: tuple[str, ...]
    values: Floats
    influence: Callable[[], Floats]
    score: Score | None = None
    outcomes: PotentialOutcomes | None = None
    response: Response | None = None
    fitted_terms: int = 0  # for the n/(n - k) of least squares, which other estimators leave out
    first_stage: "Estimates | None" = None
    carrier: Carrier | None = None
    degrees: Callable[[], Floats] | None = None  # of freedom of each quantile's standard errors
    student: bool = False  # whether single intervals use those too, and not only bands
    settled: Estimator | None = None  # with what each "auto" came to, for the bootstrap's draws
    # A linear fit that depends on the rows much as the estimates do, if not the usual one.
    model: Callable[[], working.Working] | None = None
    tied: Callable[[], Tied] | None = None
    # The influence's cross-product, where there is a quick way to it. Whoever replaces one, replaces both.
    product: Callable[[], Floats | None] | None = None
    levels: Levels | None = None  # of a regression's held factors; its constant is then a filler
    population: str = "all"  # the target

    def working(self) -> working.Working:
        design = self.design
        if self.outcomes is not None:
            return working.of_sum(self.outcomes.total, design)
        if self.model is not None:
            return self.model()
        whole = working.of_regression(working.by_assignment(design), design.weights, design.within)
        return replace(whole, loadings=whole.loadings[:, : len(self.terms)])

    @property
    def shown(self) -> Ints:
        """The places of the terms that fixed effects do not absorb."""
        design = self.design
        constant = CONSTANT if design.roles.absorbed or self.levels else None
        hidden = [design.is_absorbed(term) or term == constant for term in self.terms]
        return np.flatnonzero(~np.array([False, *hidden[1:]]))

    def reported(self) -> tuple[tuple[str, ...], Floats]:
        """The terms and the values of the table."""
        terms, values = tuple(self.terms[j] for j in self.shown), self.values[:, self.shown]
        listed = self.levels and Dummies.of(self.design, terms)
        return (
            listed.joined(values, self.levels.values) if listed and self.levels else (terms, values)
        )


def population(design: Design, target: str = "all") -> str:
    if design.instruments is None:
        return "everyone" if target == "all" else f"the {target}"
    return "compliers" if target == "all" else f"{target} compliers"


def unconditional(
    outcomes: PotentialOutcomes, design: Design, request: Request, how: str, log: Log
) -> Estimates:
    """The effect on the quantiles, or on the mean, of a pair of weighted distributions. `how`
    says for whom and by which method."""
    title, subject = "Average Treatment Effect", "Average effect"
    if (quantiles := request.quantiles) is not None:
        title, subject = "Quantile Treatment Effects", "Effects on the unconditional quantiles"
    return Estimates(
        title,
        f"{subject} for {how}",
        design,
        (design.roles.treatment.text,),
        outcomes.effect(quantiles)[:, None],
        lambda: outcomes.effect_influence(quantiles, log),
        outcomes=outcomes,
        product=None if quantiles is None else lambda: outcomes.effect_product(quantiles, log),
        tied=None if quantiles is None else lambda: ties.TiedEffects(outcomes, quantiles),
    )
