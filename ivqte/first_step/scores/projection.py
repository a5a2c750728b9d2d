"""Make signed weights nonnegative by projecting them within each treatment arm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import WeightedSum
from ivqte.design.data import Design
from ivqte.errors import IvqteError, counted
from ivqte.first_step.models import Kernel, Line, Series
from ivqte.first_step.terms import series, smoothing
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, Ints, mid_ranks
from ivqte.numerics.bordered import Span

_LOWEST_ORDER = 3  # cross-validation sees little of the bias that a lower order leaves
_ZERO = 1e-12  # a fitted weight within this of zero is rounding

# The transpose of a projection, in the inner product of the sampling weights.
_Transpose: TypeAlias = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Projected:
    fitted: Floats
    transposes: list[tuple[Ints, _Transpose]]  # for each treatment arm that had anything to project

    @property
    def weights(self) -> Floats:
        return np.where(self.fitted > _ZERO, self.fitted, 0.0)

    def mean_influence(self, design: Design, signed: WeightedSum) -> Floats:
        """Of the effect on the mean, with the projection's terms held fixed.

        With ever more terms this tends to the influence of the signed weights. A few terms smooth
        the weights of a skewed outcome's largest values, and the mean varies much less.
        """
        values = np.zeros(design.size)
        for arm in (0, 1):
            weights = design.weights * self.weights * (design.treatment == arm)
            centred = design.outcome - np.average(design.outcome, weights=weights)
            values += (2 * arm - 1) * centred * (weights > 0) / weights.sum()
        smooth = values.copy()
        for rows, transpose in self.transposes:
            smooth[rows] = transpose(values[rows])
        rest = design.weights * self.fitted * (values - smooth)
        return np.asarray(signed.influence(smooth[:, None]) + rest[:, None])


def nonnegative(
    design: Design, signed: Floats, model: Series | Kernel, score: Floats | None, log: Log
) -> Projected:
    """E[signed | Y, D, X] if a `score` is given, else E[signed | Y, D], floored at zero.

    The first is equation (4) of Abadie, Angrist and Imbens, and the second equation (10) of
    Frölich and Melly.
    """
    fitted, transposes = signed.copy(), []
    for arm in (0, 1):
        rows = np.flatnonzero(design.treatment == arm)
        if np.ptp(signed[rows]) >= _ZERO:  # with one-sided noncompliance one arm's is constant
            in_arm = None if score is None else score[rows]
            if isinstance(model, Kernel):
                subsample = design.take(rows)
                fitted[rows], transpose = _by_kernel(subsample, signed[rows], model, in_arm, log)
            else:
                transpose = _series(design, rows, signed[rows], model, in_arm).fitted
                fitted[rows] = transpose(signed[rows])
            transposes.append((rows, transpose))
        if not (fitted[rows] > 0).any():
            raise IvqteError(
                f"The projected weights are zero in every row with {design.roles.treatment} = "
                f"{arm}: the data show no compliers there. The instrument is too weak for a "
                'projection; use method="weighting" without one, and band(kind="weak_iv").'
            )
    kind = "a straight line" if isinstance(model, Line) else "a cross-validated series"
    described = model.terms or ("a kernel" if isinstance(model, Kernel) else kind)
    negative = int((fitted < -_ZERO).sum())
    floored = f"; {counted(negative, 'negative fitted weight')} set to zero" if negative else ""
    log.note("projection", f"Weights projected on {described} within each arm{floored}.")
    return Projected(fitted, transposes)


def _by_kernel(
    arm: Design, signed: Floats, model: Kernel, score: Floats | None, log: Log
) -> tuple[Floats, _Transpose]:
    if model.terms is not None:
        variables = smoothing.variables(arm.terms(model.terms))
    elif score is None:
        variables = smoothing.continuous({"rank": mid_ranks(arm.outcome, arm.weights)})
    else:
        _, residual = _standardised_residual(arm.covariates, arm.outcome, arm.weights)
        variables = smoothing.continuous({"rank": mid_ranks(residual, arm.weights), "score": score})
    variables = smoothing.smoothable(variables, model, "Use projection=Series().", log)
    smoother = smoothing.cross_validated_plan(model, variables, arm, signed).to(None)

    def transpose(values: Floats) -> Floats:
        return np.asarray(smoother.spread((arm.weights * values)[:, None])[:, 0] / arm.weights)

    return smoother.fit(signed[:, None])[:, 0], transpose


def _series(
    design: Design, rows: Ints, signed: Floats, model: Series, score: Floats | None
) -> Span:
    """The terms that one treatment arm's weights are projected on.

    By default they are a polynomial in the rank of the outcome. Given the arm's `score`, the rank is
    that of the outcome's residual on the covariates, which enter too, beside the score and then
    times that rank. Cross-validation says how many of these blocks are used.
    """
    weights, outcome = design.weights[rows], design.outcome[rows]
    if model.terms is not None:
        terms = design.terms(model.terms).rows(rows)
        return Span.beside(terms.values, weights, terms.effects)
    nothing = Matrix(np.empty((len(rows), 0)), (), ())
    terms = nothing if score is None else design.covariates.rows(rows)
    if isinstance(model, Line):
        return Span.beside(np.column_stack([outcome, terms.values]), weights, terms.effects)
    covariates = terms.values
    if score is not None:
        covariates, outcome = _standardised_residual(terms, outcome, weights)
    powers = series.legendre(mid_ranks(outcome, weights), series.HIGHEST_ORDER)
    blocks = np.hsplit(powers, range(_LOWEST_ORDER, series.HIGHEST_ORDER))
    if score is not None and (covariates.shape[1] or terms.effects):
        blocks[:1] = [np.column_stack([blocks[0], covariates, score]), covariates * powers[:, :1]]
    clusters = design.units.take(rows).clusters
    return series.cross_validated(blocks, signed, weights, clusters, terms.effects, powers[:, 0])[0]


def _standardised_residual(
    covariates: Matrix, outcome: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The covariates made orthonormal, and the outcome's residual on them, with ties kept."""
    span = Span.beside(covariates.values, weights, covariates.effects)
    centred = outcome - np.median(outcome)
    residual = (centred - span.fitted(centred)) / (np.abs(centred).mean() or 1.0)
    return span.basis[:, span.within is None :], np.round(residual, 6)
