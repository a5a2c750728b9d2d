"""Whether groups differ in their means: each against the first, and all of them in all variables."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc, stdtr

from ivqte.diagnostics.groups import NO_VARIATION, Variable
from ivqte.inference.counts import FEW_CLUSTERS
from ivqte.numerics.arrays import Floats, Ints, distinct_rows, group_sums, nests
from ivqte.numerics.bordered import Span
from ivqte.numerics.effects import Effects, Within
from ivqte.variance.estimation import Estimation
from ivqte.variance.linearisation import of_regression
from ivqte.variance.rules import AUTO
from ivqte.variance.sandwich import Variance
from ivqte.variance.small_sample import Gates
from ivqte.variance.units import Units, numbered

_NEW = 1e-10  # of the largest; a direction with less variance only repeats the others


@dataclass(frozen=True)
class Grouped:
    """The rows, and how they were sampled."""

    groups: Ints  # from 0, which is the group that the others are compared with
    count: int
    weights: Floats
    units: Units
    strata: Effects | None

    def take(self, rows: Ints) -> "Grouped":
        weights, strata = self.weights[rows], self.strata and self.strata.take(rows)
        return replace(
            self,
            groups=self.groups[rows],
            weights=weights / weights.sum(),
            units=self.units.take(rows),
            strata=strata,
        )

    @property
    def dummies(self) -> Floats:
        return np.eye(self.count)[self.groups, 1:]

    def residual(self, values: Floats) -> Floats:
        """What the strata leave."""
        if self.strata is None:
            return np.asarray(values - self.weights @ values)
        return Within(self.strata, self.weights).residual(values)


def differences(values: Floats, whole: Grouped) -> dict[str, Floats]:
    """Of each group from the first: the coefficients of a regression on their dummies and the strata's."""
    present = np.flatnonzero(~np.isnan(values))
    gaps, errors, degrees = np.full((3, whole.count - 1), np.nan)
    sizes = np.bincount(whole.groups[present], minlength=whole.count)
    if sizes[0] and sizes[1:].any():
        gaps, errors, degrees = _regression(values[present], whole.take(present))
    rounding = NO_VARIATION * np.abs(values[present]).max(initial=0.0)
    variable, standardised = Variable(values, whole.weights, whole.units), []
    for j in range(whole.count - 1):
        rows = whole.groups == j + 1, whole.groups == 0
        spread = np.sqrt(np.mean([variable.moments(each)[2] ** 2 for each in rows]))
        standardised.append(gaps[j] / spread if spread > rounding else np.nan)
        if whole.strata is None and not (whole.units.ways and np.isfinite(degrees[j])):
            errors[j] = variable.error_of_difference(*rows)
    errors[~(errors > rounding)] = np.nan
    p_values = 2 * stdtr(degrees, -np.abs(gaps / errors))
    columns = {"difference": gaps, "std_error": errors, "standardised": np.array(standardised)}
    return columns | {"statistic": gaps / errors, "p_value": p_values}


def _regression(values: Floats, rows: Grouped) -> tuple[Floats, Floats, Floats]:
    """The coefficients, their errors as OLS corrects them, and their degrees of freedom."""
    weights, units, count, values = rows.weights, rows.units, rows.count - 1, values - values[0]
    within = Within(rows.strata, weights) if rows.strata else None
    model = of_regression(rows.dummies, weights, within)
    loadings = model.loadings[:, :count]
    residual = values - Span.of(rows.dummies, weights, within).fitted(values)
    influence, levels = loadings * residual[:, None], 1
    if rows.strata and not any(nests(rows.strata.ids[0], way) for way in units.ways):
        levels = rows.strata.rank
    is_few = min(units.counts, default=len(values)) < FEW_CLUSTERS
    variance = Variance(units, min(count + levels, len(values) - 1), floored=len(units.ways) == 2)
    estimation = Estimation(
        lambda: influence,
        replace(model, loadings=loadings),
        Gates(AUTO, variance, is_few),
        count,
        units,
    )
    is_known = loadings.any(axis=0)
    errors, degrees = np.full((2, count), np.nan)
    if len(known := np.flatnonzero(is_known)):
        found = estimation.of_terms(known, range(len(known)), np.zeros(len(known), int))
        errors[known], degrees[known] = np.sqrt(np.diag(found.cov)), found.correction.degrees
    return np.where(is_known, values @ loadings, np.nan), errors, degrees


def equal_means(columns: Floats, whole: Grouped) -> tuple[float, float]:
    """An F statistic and its p-value, for the null that no column's mean differs between the groups.

    With z and x what the strata leave of the groups' dummies and of the columns, each unit has the sum ψ
    of w z ⊗ x. The statistic is Hotelling's, for a mean of zero in those sums. Its variance is taken
    under the null, because a Wald test of many restrictions rejects far too often. The sums' own variance
    misleads where a small group lacks a rare trait, and a pooled one where the groups' spreads differ. So
    the statistic is the smaller of the two.
    """
    left = np.zeros(columns.shape)
    for j, values in enumerate(columns.T):
        if len(present := np.flatnonzero(~np.isnan(values))):
            residual = whole.take(present).residual(values[present] - values[present[0]])
            varies = np.abs(residual).max() > NO_VARIATION * np.abs(values[present]).max()
            left[present, j] = residual * varies
    dummies, units = whole.residual(whole.dummies), whole.units
    left *= whole.weights[:, None]
    total, left = (dummies.T @ left).ravel(), left * _for_the_strata(whole)[:, None]
    products = (dummies[:, :, None] * left[:, None]).reshape(len(left), -1)
    score, rank = _quadratic_form(total, _squares(products, units))
    were_assigned = units.clusters is not None and nests(units.clusters, whole.groups)
    spread = _squares(left, units if were_assigned else replace(units, ways=()))
    pooled = np.kron((dummies.T * whole.weights) @ dummies, spread)
    score = min(score, _quadratic_form(total, pooled)[0])
    count = min(units.counts, default=units.rows(len(left)))
    if not 0 < rank < count - 1:
        return np.nan, np.nan
    statistic = (count - rank) / rank * score / max(count - score, _NEW)
    return float(statistic), float(fdtrc(rank, count - rank, statistic))


def _squares(columns: Floats, units: Units) -> Floats:
    """The sums of squares and products of the units' totals."""
    if units.clusters is not None:
        columns = group_sums(columns, units.clusters, units.counts[0])
    elif units.repeats is not None:
        columns = columns / np.sqrt(units.repeats)[:, None]
    return np.asarray(columns.T @ columns)


def _quadratic_form(total: Floats, variance: Floats) -> tuple[float, int]:
    """total' variance⁻¹ total, and the rank of the variance."""
    scales = np.sqrt(np.diag(variance))
    scales[scales == 0] = 1.0
    variances, axes = np.linalg.eigh(variance / np.outer(scales, scales))
    new = variances > _NEW * variances.max(initial=0.0)
    return float(np.sum((total / scales @ axes[:, new]) ** 2 / variances[new])), int(new.sum())


def _for_the_strata(whole: Grouped) -> Floats:
    """1/√(1 - h), where a row's unit has the share h of its stratum and so loses that much variance."""
    if whole.strata is None:
        return np.ones(len(whole.weights))
    strata, clusters = numbered(whole.strata.ids[0]), whole.units.clusters
    own = whole.units.per_repeat(whole.weights)
    if clusters is not None:
        cells = distinct_rows(strata, clusters)[0]
        own = np.bincount(cells, whole.weights)[cells]
    shares = own / np.bincount(strata, whole.weights)[strata]
    return np.asarray(np.where(shares < 1 - _NEW, 1 - shares, 1.0) ** -0.5)
