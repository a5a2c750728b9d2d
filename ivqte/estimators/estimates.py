"""What every estimator hands back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ivqte.design.data import Design
from ivqte.errors import Log
from ivqte.first_step.score import Score
from ivqte.inference.potential import PotentialOutcomes
from ivqte.inference.response import Response
from ivqte.numerics.arrays import Floats, Ints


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
    clusters: Ints | None
    score: Score | None = None
    outcomes: PotentialOutcomes | None = None
    response: Response | None = None
    fitted_terms: int = 0  # for the n/(n - k) of least squares, which other estimators leave out
    first_stage: "Estimates | None" = None


def population(design: Design, target: str = "all") -> str:
    if design.instruments is None:
        return "the treated" if target == "treated" else "everyone"
    return "treated compliers" if target == "treated" else "compliers"


def unconditional(
    outcomes: PotentialOutcomes,
    design: Design,
    quantiles: Floats | None,
    method: str,
    whom: str,
    score: Score | None,
    log: Log,
) -> Estimates:
    """The effect on the quantiles, or on the mean, of a pair of weighted distributions."""
    if quantiles is None:
        title, subject = "Average Treatment Effect", "Average effect"
        values = np.array([outcomes.mean(1) - outcomes.mean(0)])
    else:
        title, subject = "Quantile Treatment Effects", "Effects on the unconditional quantiles"
        values = outcomes.arms[1].quantile(quantiles) - outcomes.arms[0].quantile(quantiles)

    def influence() -> Floats:
        if quantiles is None:
            return outcomes.mean_influence()
        return outcomes.quantile_influence(quantiles, log)

    return Estimates(
        title,
        f"{subject} for {whom}, by {method}",
        design,
        (design.roles.treatment.text,),
        values[:, None],
        influence,
        outcomes.clusters,
        score,
        outcomes,
    )
