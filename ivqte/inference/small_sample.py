"""Decide for which terms the usual standard errors fall short, and by what they are corrected."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.covariance import MATERIAL, usual_factor
from ivqte.core.potential import WeightedSum
from ivqte.design.data import Design
from ivqte.design.units import Units
from ivqte.formula.terms import factor_of
from ivqte.inference import counts, working
from ivqte.inference.leverage import NEARLY_ALL, Leverage, Shrinkage
from ivqte.numerics.arrays import Bools, Floats

_MOSTLY = 0.5


@dataclass(frozen=True)
class Correction:
    """For each term."""

    units: Units  # with a column of scales for each, unless none is corrected
    degrees: Floats
    corrected: Bools
    unknown: Bools  # it rests on units that are fitted exactly, so nothing measures its error
    shortfall: float  # of the first term's usual interval

    @property
    def first(self) -> Units:
        """What every other statistic of the fit follows."""
        if not self.corrected[0]:
            return replace(self.units, scales=())
        scales = tuple(each[:, :1] for each in self.units.scales)
        return replace(self.units, scales=scales, degrees=float(self.degrees[0]))


def assess(
    model: working.Working,
    influence: Callable[[int], Floats],
    terms: tuple[str, ...],
    units: Units,
    fitted_terms: int,
    vcov: str,
    always: bool,
    lone: bool = False,
) -> Correction:
    """`influence` gives each term's columns. Terms beyond the model's are treated as the first.
    With `always`, every term is corrected however little it needs. `lone` says that one arm is
    a single unit; otherwise the rest of each arm can speak for a giant that is fitted exactly."""
    size, known = model.loadings.shape
    jackknife, corrects = vcov == "jackknife", vcov in ("auto", "jackknife")
    levels = Counter(factor := [factor_of(term) for term in terms])
    order = sorted(range(known), key=lambda j: levels[factor[j]]) if corrects else [0]
    ways = units.ways or (None,)
    factors = [usual_factor(units, ids, size, fitted_terms) for ids in ways]
    found: list[dict[int, Shrinkage]] = []
    for ids in ways:
        own = Leverage(model, ids, units.repeats).of_terms(influence, order, always or jackknife)
        found.append(own | dict.fromkeys(range(known, len(terms)), own[0]) if 0 in own else own)
    shortfalls, lost, degrees = (
        np.ones(len(terms)),
        np.zeros(len(terms)),
        np.full(len(terms), np.inf),
    )
    for own, usual in zip(found, factors, strict=True):
        for j, each in own.items():
            shortfalls[j] = max(shortfalls[j], each.shortfall(usual))
            lost[j], degrees[j] = max(lost[j], each.lost), min(degrees[j], each.degrees)
    corrected = corrects & ((shortfalls > MATERIAL) | always | jackknife)
    if jackknife:
        degrees[:] = min(units.counts, default=units.rows(size)) - 1
    scales = []
    for own, usual, count in zip(found, factors, units.counts or (size,), strict=True):
        if corrected.any():
            scales.append(np.full((count, len(terms)), np.sqrt(usual), order="F"))
        for j in own.keys() & set(np.flatnonzero(corrected)):
            tukey = np.sqrt(1 - 1 / count)
            scales[-1][:, j] = own[j].left_out * tukey if jackknife else own[j].scales
    return Correction(
        replace(units, scales=tuple(scales)),
        np.where(corrected, degrees, np.inf),
        corrected,
        corrected & (lost > [_MOSTLY if lone else NEARLY_ALL, *[_MOSTLY] * (len(terms) - 1)]),
        float(shortfalls[0]),
    )


def for_a_test(total: WeightedSum, design: Design, vcov: str, log: Log) -> tuple[float, float]:
    """The factor on the variances of a test that compares the arms, and their degrees of freedom."""
    model, units, factor, degrees = working.of_sum(total, design), design.units, 1.0, np.inf
    counts.check_clusters(units, log)
    centred = (design.outcome - design.weights @ design.outcome) * (2 * design.treatment - 1)
    influence = [total.influence(centred[:, None])].__getitem__
    for ids in (units.ways or (None,)) if vcov == "auto" else ():
        usual = usual_factor(units, ids, design.size, 0)
        for each in Leverage(model, ids, units.repeats).of_terms(influence, [0], False).values():
            # A heavy row weighs on both sides of such a test, so among rows only leverage counts.
            if (each.shortfall(usual) if units.ways else each.kept**-0.5) > MATERIAL:
                factor, degrees = max(factor, 1 / (each.kept * usual)), min(degrees, each.degrees)
    return factor, degrees
