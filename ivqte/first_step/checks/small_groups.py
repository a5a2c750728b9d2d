"""Warnings for a nonlinear fit with an effect for each of many small groups.

Each effect is estimated from its own few rows, and their noise biases every other coefficient by
some multiple of 1/T for groups of T rows (Neyman and Scott 1948). The standard error falls as
1/sqrt(G T), so against it the bias grows as sqrt(G / T). The multiples here come from simulation:
see "Fixed effects" in docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.design.groups import FEWEST
from ivqte.errors import listing, quantiles_named
from ivqte.formula.terms import Matrix, factor_of
from ivqte.numerics.arrays import Bools, Floats, is_binary
from ivqte.numerics.bordered import Span

_MATERIAL = 0.5  # standard errors of bias, at which a 95% interval covers 92%
_FEW_BEYOND = 6  # of a group's rows beyond a quantile; with fewer, the intervals are too short
_HANDFUL = 15  # rows; with fewer, a logit's slopes are a tenth too large
# The multiples of sqrt(G / T) that give a bias in standard errors.
_IN_THE_MIDDLE, _IN_A_TAIL = 0.1, 0.025  # a quantile's; the second is divided by min(τ, 1 - τ)
_OF_A_SCORE = 0.03
_OF_A_LIKELIHOOD = 1.3  # the relative bias of a slope, times T


@dataclass(frozen=True)
class Groups:
    names: str
    count: int
    rows: float  # on average
    dummies: Bools  # among the dense columns

    @staticmethod
    def of(design: Design, terms: Matrix) -> "Groups | None":
        """The factors of many levels among the `terms`."""
        term_of, dummies = np.array(terms.term_of, dtype=int), np.zeros(len(terms.names), bool)
        names = list(terms.effects.names if terms.effects else ())
        for term in np.flatnonzero(np.bincount(term_of) >= FEWEST - 1):
            if is_binary(terms.values[:2000, columns := term_of == term]):
                dummies |= columns
                names.append(factor_of(terms.names[columns.argmax()]))
        count = int(dummies.sum()) + (terms.effects.rank if terms.effects else 1)
        titles = listing(map(design.titled, names))
        return Groups(titles, count, design.observations / count, dummies) if names else None

    @property
    def crowding(self) -> float:
        """sqrt(G / T)."""
        return float(np.sqrt(self.count / self.rows))

    @property
    def described(self) -> str:
        return f"The {self.count:,} groups of {self.names} have {self.rows:,.0f} rows on average"


def check_quantiles(design: Design, quantiles: Floats, log: Log) -> Bools:
    """Which quantiles were warned of."""
    tails, groups = np.minimum(quantiles, 1 - quantiles), Groups.of(design, design.covariates)
    if groups is None:
        return np.zeros(len(quantiles), dtype=bool)
    bias = groups.crowding * np.maximum(_IN_THE_MIDDLE, _IN_A_TAIL / tails)
    if (unreliable := (bias > _MATERIAL) | (groups.rows * tails < _FEW_BEYOND - 1e-9)).any():
        log.warn(
            "small_groups",
            f"{groups.described}, too few for a quantile regression with an effect for each. At "
            f"{quantiles_named(quantiles[unreliable])} it can be biased towards the "
            "median's coefficients, and its intervals can be too short.",
            'Use method="weighting", which needs far fewer, or coarser groups.',
        )
    return np.asarray(unreliable)


def check_score(design: Design, terms: Matrix, score: Floats, log: Log) -> None:
    """A score that hardly varies within groups, as in an experiment, has no slopes to get wrong."""
    groups = Groups.of(design, terms)
    if groups is None or (groups.rows >= _HANDFUL and groups.crowding * _OF_A_SCORE <= _MATERIAL):
        return
    weights, slopes = design.weights, np.count_nonzero(~groups.dummies)
    span = Span.beside(terms.values[:, groups.dummies], weights, terms.effects)
    # n × the score's variance within groups, over the assignment's, is chi-square with `slopes`
    # degrees of freedom if the true score has none. The limit is far out in that distribution.
    explained = weights @ (score - span.fitted(score)) ** 2 / (weights @ (score - score**2))
    if design.units.effective(weights) * explained * (1 - 1 / groups.rows) > 2 * slopes + 8:
        log.warn(
            "small_groups",
            f"{groups.described}, so the score exaggerates how the covariates predict "
            f"{design.assignment_name} within them, which can bias the estimates.",
            'Use coarser groups, or for the mean compare with a linear fit, such as method="2sls".',
        )


def check_likelihood(design: Design, ratio: float, log: Log) -> None:
    """For a probit or a logit whose treatment has this t `ratio`."""
    groups = Groups.of(design, design.covariates)
    bias = _OF_A_LIKELIHOOD / groups.rows if groups else 0.0
    if groups and (groups.rows < _HANDFUL or bias * abs(ratio) > _MATERIAL):
        log.warn(
            "small_groups",
            f"{groups.described}, so a probit or logit with an effect for each overstates its "
            f"coefficients, by roughly {bias:.0%}.",
            'Use coarser groups, or method="kappa" with link="identity".',
        )
