"""Make signed weights nonnegative by projecting them within each treatment arm."""

import numpy as np

from ivqte.design.data import Design, renumbered
from ivqte.errors import IvqteError, Log, counted
from ivqte.first_step import series, smoothing
from ivqte.first_step.models import Kernel, Series
from ivqte.numerics.arrays import Floats, Ints, mid_ranks
from ivqte.numerics.linalg import orthonormal_basis, project

_LOWEST_ORDER = 3  # cross-validation sees little of the bias that a lower order leaves


def nonnegative(
    design: Design, signed: Floats, model: Series | Kernel, score: Floats | None, log: Log
) -> Floats:
    """E[signed | Y, D, X] if a `score` is given, else E[signed | Y, D], floored at zero.

    The first is equation (4) of Abadie, Angrist and Imbens, and the second equation (10) of
    Frölich and Melly.
    """
    fitted = signed.copy()
    for arm in (0, 1):
        rows = np.flatnonzero(design.treatment == arm)
        if np.ptp(signed[rows]) < 1e-12:
            pass  # as with one-sided noncompliance: there is nothing to project
        elif isinstance(model, Kernel):
            fitted[rows] = _by_kernel(
                design.take(rows), signed[rows], model, None if score is None else score[rows], log
            )
        else:
            fitted[rows] = _by_series(design, rows, signed[rows], model, score)
        if not (fitted[rows] > 0).any():
            raise IvqteError(
                f"The projected weights are zero in every row with {design.roles.treatment} = "
                f"{arm}: the data show no compliers there. The instrument is too weak for a "
                'projection; use method="weighting" without one, and band(kind="weak_iv").'
            )
    described = model.terms or (
        "a kernel" if isinstance(model, Kernel) else "a cross-validated series"
    )
    negative = int((fitted < -1e-12).sum())
    floored = f"; {counted(negative, 'negative fitted weight')} set to zero" if negative else ""
    log.note(f"Weights projected on {described} within each arm{floored}.")
    return np.where(fitted > 1e-12, fitted, 0.0)


def _by_kernel(
    arm: Design, signed: Floats, model: Kernel, score: Floats | None, log: Log
) -> Floats:
    if model.terms is not None:
        found = smoothing.variables(arm.terms(model.terms))
    elif score is None:
        found = smoothing.continuous({"rank": mid_ranks(arm.outcome, arm.weights)})
    else:
        _, residual = standardised_residual(arm.covariates.values, arm.outcome, arm.weights)
        found = smoothing.continuous({"rank": mid_ranks(residual, arm.weights), "score": score})
    smoothing.check_dimension(found, model, "Use projection=Series().", log)
    plan = smoothing.plan(
        model, found, np.arange(arm.size), arm.weights, signed, arm.clusters, True
    )
    return np.asarray(plan.to(None).fit(signed[:, None])[:, 0])


def _by_series(
    design: Design, rows: Ints, signed: Floats, model: Series, score: Floats | None
) -> Floats:
    weights = design.weights[rows]
    if model.terms is not None:
        columns = design.terms(model.terms).rows(rows).values
        return project(orthonormal_basis(columns, weights)(columns), weights, signed)
    outcome = design.outcome[rows]
    covariates = np.empty((len(rows), 0))
    if score is not None:
        covariates = design.covariates.rows(rows).values
        covariates, outcome = standardised_residual(covariates, outcome, weights)
    powers = series.legendre(mid_ranks(outcome, weights), series.HIGHEST_ORDER)
    blocks = [
        powers[:, :_LOWEST_ORDER],
        *(powers[:, [j]] for j in range(_LOWEST_ORDER, powers.shape[1])),
    ]
    if score is not None and covariates.shape[1]:
        blocks[0] = np.column_stack([blocks[0], covariates, score[rows]])
        blocks.insert(1, covariates * powers[:, :1])
    basis, _ = series.cross_validated(blocks, signed, weights, renumbered(design.clusters, rows))
    return project(basis, weights, signed)


def standardised_residual(
    covariates: Floats, outcome: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """The covariates made orthonormal, and the outcome's residual on them, with ties kept."""
    basis = orthonormal_basis(covariates, weights)(covariates)
    centred = outcome - np.median(outcome)
    residual = centred - project(basis, weights, centred)
    return basis[:, 1:], np.round(residual / (np.abs(centred).mean() or 1.0), 6)
