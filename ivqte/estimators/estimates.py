"""What every estimator is asked, and the two kinds of answer: unconditional, and a regression."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import IvqteError
from ivqte.first_step.regressions import arms_leverage
from ivqte.first_step.regressions.counterfactual_outcomes import CounterfactualOutcomes
from ivqte.first_step.scores.score import Score
from ivqte.formula.roles import CONSTANT
from ivqte.inference.dummies import Dummies, Levels
from ivqte.inference.ties import Tied, TiedEffects
from ivqte.numerics.arrays import Floats, Ints
from ivqte.variance.linearisation import Linearisation, of_regression
from ivqte.variance.units import Units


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
    observation and a column for each value, and its column sums are the estimation errors. This
    much is enough for errors, bands and tables. Each of the two kinds below can do more.
    """

    title: str
    subject: str  # what was estimated and for whom, as the start of a sentence
    design: Design
    terms: tuple[str, ...]
    values: Floats
    influence: Callable[[], Floats]
    _: KW_ONLY
    score: Score | None = None  # the propensity score
    resolved: Estimator | None = None  # with what each "auto" came to, for the bootstrap's draws
    degrees: Callable[[], Floats] | None = None  # of freedom of each quantile's errors, for bands
    tied: Callable[[], Tied] | None = None  # what makes intervals where the outcome is tied
    # The influence's cross-product, where there is a quick way to it. Whoever replaces one, replaces both.
    product: Callable[[], Floats | None] | None = None

    @property
    def units(self) -> Units:
        """Those of the influence's rows."""
        return self.design.units

    @property
    def shown(self) -> Ints:
        """The places of the terms that the table has."""
        return np.arange(len(self.terms))

    def linearisation(self) -> Linearisation:
        """Unless the estimator says otherwise, it depends on the rows as least squares does. With an
        instrument that takes the treatment's place, since kappa weights compare its two arms."""
        design = self.design
        columns, interactions = design.regressors(), design.interactions
        if design.instruments is not None:
            columns[:, 0] = offered = design.assignment
            by_offer = np.where(offered[:, None] == 1, interactions.treated, interactions.untreated)
            columns[:, 1 : len(design.endogenous_names)] = by_offer
        model = of_regression(columns, design.weights, design.within)
        return replace(model, loadings=model.loadings[:, : len(self.terms)])

    def reported(self) -> list[tuple[tuple[str, ...], Floats]]:
        """The terms and the values that a refit gives, and then any first stage's."""
        return [(tuple(self.terms[j] for j in self.shown), self.values[:, self.shown])]


@dataclass(frozen=True, kw_only=True)
class Unconditional(Estimates):
    """The contrast of two weighted distributions, or of each of several with the first. It has those
    distributions, and their bands."""

    outcomes: PotentialOutcomes
    population: str = "all"  # the target
    counterfactual: CounterfactualOutcomes | None = None  # to carry the effect to other rows
    student: bool = False  # whether single intervals use `degrees` too, and not only bands

    @property
    def units(self) -> Units:
        return self.outcomes.variance.units

    def linearisation(self) -> Linearisation:
        if self.design.has_several_arms:
            return arms_leverage.linearisation(self.design, self.outcomes, self.score)
        return self.outcomes.total.linearisation(self.design)


@dataclass(frozen=True, kw_only=True)
class Regression(Estimates):
    """Coefficients. With a `response` function they have predictions and margins."""

    response: Response | None = None
    fitted_terms: int = 0  # for the n/(n - k) of least squares, which other estimators leave out
    first_stage: "Regression | None" = None
    model: Callable[[], Linearisation] | None = None  # its linearisation, if not the usual one
    # At each quantile, the residuals or rank scores that have a mean of zero given the covariates if
    # the equation is right. With them, the fit is checked for covariates that enter wrongly.
    residuals: Callable[[int], Floats] | None = None
    # The effects of factors that have no dummies. The constant is then only a filler.
    levels: Levels | None = None

    @property
    def shown(self) -> Ints:
        """The terms that fixed effects do not absorb."""
        constant = CONSTANT if self.design.roles.absorbed or self.levels else None
        hidden = [self.design.is_absorbed(term) or term == constant for term in self.terms]
        return np.flatnonzero(~np.array([False, *hidden[1:]]))

    def linearisation(self) -> Linearisation:
        return self.model() if self.model else super().linearisation()

    def reported(self) -> list[tuple[tuple[str, ...], Floats]]:
        ((terms, values),) = super().reported()
        if self.response and self.response.link != "identity":  # its margins need every term
            terms, values = self.terms, self.values
        if self.levels and (dummies := Dummies.of(self.design, terms)):
            terms, values = dummies.joined(values, self.levels.values)
        return [(terms, values), *(self.first_stage.reported() if self.first_stage else ())]


def population(design: Design, target: str = "all") -> str:
    """For whom the effect is, in a table's words."""
    if design.instruments is None:
        return "everyone" if target == "all" else f"the {target}"
    return "compliers" if target == "all" else f"{target} compliers"


def unconditional(
    outcomes: PotentialOutcomes, design: Design, request: Request, how: str, log: Log
) -> Unconditional:
    """The effect on the quantiles, or on the mean, of a pair of weighted distributions. `how`
    says for whom and by which method."""
    title, subject = "Average Treatment Effect", "Average effect"
    if (quantiles := request.quantiles) is not None:
        title, subject = "Quantile Treatment Effects", "Effects on the unconditional quantiles"
    if design.has_several_arms:
        subject = subject.replace("effect", "effects")
        return _of_several_arms(
            outcomes, design, quantiles, f"{title.rstrip('s')}s", f"{subject} for {how}", log
        )
    return Unconditional(
        title,
        f"{subject} for {how}",
        design,
        (design.roles.treatment.text,),
        outcomes.effect(quantiles)[:, None],
        lambda: outcomes.effect_influence(quantiles, log),
        outcomes=outcomes,
        product=None if quantiles is None else lambda: outcomes.effect_product(quantiles, log),
        tied=None if quantiles is None else lambda: TiedEffects((outcomes,), quantiles),
    )


def _of_several_arms(
    outcomes: PotentialOutcomes,
    design: Design,
    quantiles: Floats | None,
    title: str,
    subject: str,
    log: Log,
) -> Unconditional:
    effects = [outcomes.between(0, arm) for arm in range(1, len(design.arms))]

    def influence() -> Floats:
        by_term = np.stack([each.effect_influence(quantiles, log) for each in effects], axis=2)
        return by_term.reshape(len(by_term), -1)

    values = np.column_stack([each.effect(quantiles) for each in effects])
    tied = None if quantiles is None else lambda: TiedEffects(effects, quantiles)
    return Unconditional(
        title,
        subject,
        design,
        design.endogenous_names,
        values,
        influence,
        outcomes=outcomes,
        tied=tied,
    )


def require_all_arms(design: Design, **keywords: object) -> None:
    """Several arms take none of the values of these `keywords` that rest on there being two."""
    if not design.has_several_arms:
        return
    for keyword in (
        k for k, v in keywords.items() if v in ("treated", "untreated", "crump", "stata")
    ):
        raise IvqteError(
            f"{keyword}={keywords[keyword]!r} is for two arms. With several, every effect is for "
            "everyone who could be in any of them. Remove it, or keep two arms with subset=."
        )
    if not all(map(len, design.arms)):  # as in a bootstrap draw
        raise IvqteError("One arm had no row.")
