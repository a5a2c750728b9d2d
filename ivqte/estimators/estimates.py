"""What every estimator hands back."""

from collections.abc import Callable
from dataclasses import dataclass

from ivqte.design.data import Design
from ivqte.errors import Log
from ivqte.first_step.score import Score
from ivqte.inference.potential import Carries, PotentialOutcomes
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
    carrier: Carries | None = None
    degrees: Callable[[], Floats] | None = None  # of freedom of each quantile's standard errors
    student: bool = False  # whether single intervals use those too, and not only bands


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
    title, subject = "Average Treatment Effect", "Average effect"
    if quantiles is not None:
        title, subject = "Quantile Treatment Effects", "Effects on the unconditional quantiles"
    return Estimates(
        title,
        f"{subject} for {whom}, by {method}",
        design,
        (design.roles.treatment.text,),
        outcomes.effect(quantiles)[:, None],
        lambda: outcomes.effect_influence(quantiles, log),
        outcomes.clusters,
        score,
        outcomes,
    )
