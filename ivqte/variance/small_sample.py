"""The gates: for which numbers the usual standard errors fall short, and what corrects them.

Under vcov="auto" a number is corrected if its usual 95% interval would be MATERIAL times too short.
Every number of a fit is corrected (`Gates.always`) if the errors are clustered on small strata
(`design/strata.py`), or if `too_few` in `inference/counts.py` finds any of these:

- fewer than 30 clusters;
- an instrument arm with fewer than 10 rows, or 10 effective clusters;
- sampling weights that leave an arm under 300 effective rows, and under a quarter of its rows.

A corrected number takes the HC factors and the degrees of freedom that `leverage` finds. All the
quantiles of one term share them, so that they also serve its band. Any other number keeps the usual
sandwich of its influence function.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivqte.numerics.arrays import Bools, Floats
from ivqte.variance.leverage import NEARLY_ALL, Leverage, VarianceLoss, widening
from ivqte.variance.linearisation import Linearisation
from ivqte.variance.rules import Rule
from ivqte.variance.sandwich import MATERIAL, Variance
from ivqte.variance.units import Units

_MOSTLY = 0.5  # of a term's variance; with more in units that are fitted exactly, it has no error


@dataclass(frozen=True)
class Correction:
    """The variance of some terms, and for each term what was done."""

    variance: Variance
    degrees: Floats  # infinite unless it is corrected
    unmeasured: Bools  # it rests on units that are fitted exactly, so nothing measures its error
    shortfall: float  # how many times too short the first term's usual interval is

    @property
    def corrected(self) -> Bools:
        return np.isfinite(self.degrees)

    def of_term(self, term: int) -> Variance:
        return self.variance.of_term(term, float(self.degrees[term]))


@dataclass(frozen=True)
class Gates:
    """What decides a fit's corrections, besides each number's own leverage."""

    rule: Rule
    usual: Variance  # on the fit's own rows
    always: bool = False  # the units are so few that every number is corrected
    lone_arm: bool = False  # an arm is one unit; otherwise its others can speak for an exact one

    def correct(
        self, model: Linearisation, influence: Callable[[int], Floats], order: Sequence[int]
    ) -> Correction:
        """`influence` gives each term's columns, and `order` lists the terms, the most important
        first. Terms beyond the model's loadings are treated as the first."""
        rule, units, (size, known) = self.rule, self.usual.units, model.loadings.shape
        count, every = len(order), self.always or rule.leaves_out
        asked = [term for term in order if term < known] if rule.corrects else [0]
        shortfalls, lost, degrees = np.ones(count), np.zeros(count), np.full(count, np.inf)
        by_way = []
        for ids in units.ways or (None,):
            by_term = Leverage(model, ids, units.repeats).of_terms(influence, asked, every=every)
            if 0 in by_term:
                by_term |= dict.fromkeys(range(known, count), by_term[0])
            by_way.append((by_term, factor := self.usual.factor(ids, size)))
            for term, loss in by_term.items():
                shortfalls[term] = max(shortfalls[term], loss.shortfall(factor))
                lost[term] = max(lost[term], loss.in_exact_units)
                degrees[term] = min(degrees[term], loss.degrees)
        corrected = rule.corrects & ((shortfalls > MATERIAL) | every)
        if rule.leaves_out:
            degrees[:] = min(units.counts, default=units.rows(size)) - 1
        factors = tuple(
            self._hc_factors(by_term, factor, number, corrected)
            for (by_term, factor), number in zip(by_way, units.counts or (size,), strict=True)
            if corrected.any()
        )
        most_lost = [_MOSTLY if self.lone_arm else NEARLY_ALL, *[_MOSTLY] * (count - 1)]
        return Correction(
            replace(self.usual, hc_factors=factors),
            np.where(corrected, degrees, np.inf),
            corrected & (lost > most_lost),
            float(shortfalls[0]),
        )

    def _hc_factors(
        self, by_term: dict[int, VarianceLoss], usual: float, units: int, corrected: Bools
    ) -> Floats:
        """Units × terms. The jackknife's have Tukey's (G - 1)/G."""
        factors = np.full((units, len(corrected)), np.sqrt(usual), order="F")
        for term in by_term.keys() & set(np.flatnonzero(corrected)):
            left_out = by_term[term].jackknife_factors * np.sqrt(1 - 1 / units)
            factors[:, term] = left_out if self.rule.leaves_out else by_term[term].hc_factors
        return factors


def for_means(units: Floats, rule: Rule) -> tuple[Floats, Floats]:
    """The HC factor and the degrees of freedom of means over so many `units` each, as the
    coefficients of dummies are. A mean of one unit has no error, and its factor is NaN."""
    if not rule.corrects:
        return np.ones(len(units)), np.full(len(units), np.inf)
    factors = (1 - 1 / units) ** -0.5
    is_short = factors * widening(units - 1) > MATERIAL
    factors = np.where(units <= 1, np.nan, np.where(is_short, factors, 1.0))
    return factors, np.where(is_short, units - 1, np.inf)


def for_a_test(
    model: Linearisation, influence: Floats, units: Units, rule: Rule
) -> tuple[float, float]:
    """The factor on the variances of a test that compares the arms, and their degrees of freedom."""
    factor, degrees = 1.0, np.inf
    for ids in (units.ways or (None,)) if rule.corrects else ():
        usual = Variance(units).factor(ids, len(influence))
        leverage = Leverage(model, ids, units.repeats)
        for each in leverage.of_terms(lambda _: influence, [0], every=False).values():
            # A heavy row weighs on both sides of such a test, so among rows only leverage counts.
            if (each.shortfall(usual) if units.ways else each.retained**-0.5) > MATERIAL:
                factor = max(factor, 1 / (each.retained * usual))
                degrees = min(degrees, each.degrees)
    return factor, degrees
