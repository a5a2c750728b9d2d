"""Two-stage least squares, the papers' linear benchmark."""

import numpy as np

from ivqte.design.data import CONSTANT, Design
from ivqte.design.syntax import spell
from ivqte.errors import IvqteError, Log, listing
from ivqte.estimators.estimates import Estimates
from ivqte.first_step import strength
from ivqte.first_step.compliers import WEAK_F
from ivqte.inference.covariance import covariance
from ivqte.inference.response import Response
from ivqte.numerics.arrays import Floats
from ivqte.numerics.linalg import gram, orthonormal_basis, project


def two_stage(design: Design, log: Log) -> Estimates:
    exogenous, first = first_stage(design, log)
    weights, columns = design.weights, design.regressors()
    mapping = orthonormal_basis(columns, weights)
    basis, back = mapping(columns), mapping.to_columns()
    fitted = project(exogenous, weights, basis)
    hessian = gram(fitted, weights)
    if np.linalg.eigvalsh(hessian)[0] < 1e-14:
        raise _unidentified(design)
    origin = weights @ design.outcome
    outcome = design.outcome - origin
    point = np.linalg.solve(hessian, (weights * outcome) @ fitted)
    values = back @ point
    values[-1] += origin

    def influence() -> Floats:
        _report_strength(first, len(first.terms) - len(design.covariates.names) - 1, log)
        assert design.instruments is not None
        strength.check_each_column(design, design.instruments.values, log)
        residual = weights * (outcome - basis @ point)
        return np.asarray(back @ np.linalg.solve(hessian, fitted.T) * residual).T

    return Estimates(
        "Two-Stage Least Squares",
        "Two-stage least squares",
        design,
        design.regressor_names,
        values[None],
        influence,
        design.clusters,
        response=Response("identity", None),
        fitted_terms=len(values),
        first_stage=first,
    )


def first_stage(design: Design, log: Log) -> tuple[Floats, Estimates]:
    """A basis of the covariates and instruments, and the regression of the treatment on them."""
    assert design.instruments is not None
    weights, width = design.weights, len(design.covariates.names)
    columns = np.hstack([design.covariates.values, design.instruments.values])
    names = (*design.covariates.names, *design.instruments.names, CONSTANT)
    mapping = orthonormal_basis(columns, weights)
    useful = [j for j in mapping.kept.tolist() if j >= width]
    if not useful:
        raise IvqteError(
            f"The instrument {listing(design.instruments.names)} takes one value, or the "
            "covariates predict it perfectly. Remove those covariates, or use another instrument."
        )
    if lost := [name for j, name in enumerate(names[:-1]) if j not in mapping.kept]:
        log.note(f"Instruments dropped as collinear: {listing(lost)}.")
    order = [*useful, *range(width), -1]
    basis, back = mapping(columns), mapping.to_columns()[order]
    point = (weights * design.treatment) @ basis
    residual = weights * (design.treatment - basis @ point)
    return basis, Estimates(
        "First Stage",
        "Least squares of the treatment on the instruments and covariates",
        design.explaining_treatment(),
        tuple(names[j] for j in order),
        (back @ point)[None],
        lambda: (back @ basis.T * residual).T,
        design.clusters,
        fitted_terms=len(order),
    )


def _report_strength(first: Estimates, instruments: int, log: Log) -> None:
    own = slice(instruments)
    cov = covariance(first.influence()[:, own], first.clusters, first.fitted_terms)
    scale, slopes = np.sqrt(np.diag(cov)), first.values[0, own]
    if np.all(scale <= 1e-12 * np.abs(slopes).max()):
        return  # the instruments determine the treatment
    ratios = slopes / scale
    statistic = ratios @ np.linalg.pinv(cov / np.outer(scale, scale)) @ ratios / instruments
    log.note(f"First-stage F = {statistic:,.1f}.")
    if statistic < WEAK_F:
        log.doubt(
            f"The first stage is weak (F = {statistic:.1f}), so the usual intervals may mislead. "
            'With one instrument, use band(kind="weak_iv").'
        )


def _unidentified(design: Design) -> IvqteError:
    roles = design.roles
    if not roles.interactions:
        return IvqteError(
            f"The first stage is exactly zero: given the covariates, {design.assignment_name} does "
            f"not move {roles.treatment}. Use another instrument."
        )
    return IvqteError(
        f"Two-stage least squares needs an instrument for {roles.treatment} and one for each of "
        f'{listing(spell(roles.interactions))}, as in "y ~ d + d:x + x | z + z:x + x". Add them, '
        'or use method="kappa".'
    )
