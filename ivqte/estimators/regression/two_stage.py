"""Two-stage least squares, the papers' linear benchmark.

With weights w, regressors X and their first-stage fitted values X̂,

    β = (Σ w X̂ X')⁻¹ Σ w X̂ Y,    and row i's influence is (Σ w X̂ X')⁻¹ w_i X̂_i (Y_i - X_i'β).

With one instrument this is equation (15) of Abadie (2003). It is computed from the singular values
of the first stage on orthonormal bases, which are the canonical correlations of X with the instruments.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.response import Response
from ivqte.design.collinear import absorbed_error
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import IvqteError, listing
from ivqte.estimators.estimates import Estimator, Regression, Request
from ivqte.first_step.checks import strength
from ivqte.formula.roles import CONSTANT
from ivqte.formula.syntax import spell
from ivqte.inference.dummies import linear_levels
from ivqte.numerics.arrays import Floats, blocks
from ivqte.numerics.linalg import orthonormal_basis
from ivqte.variance.linearisation import Linearisation, on_basis
from ivqte.variance.rules import AUTO
from ivqte.variance.sandwich import Variance
from ivqte.variance.small_sample import Gates

_UNCORRELATED = 1e-7  # a smaller canonical correlation is rounding
_EXACT_FIT = 1e-12  # and so is a first stage's error that is this share of its slope


@dataclass(frozen=True)
class TwoStage(Estimator):
    def needs(self) -> Needs:
        return Needs(instrument=True, binary=False, regression=True, absorbs="several")

    def estimate(self, design: Design, request: Request, log: Log) -> Regression:
        exogenous, first = first_stage(design, log)
        weights, inner = design.weights, design.inner
        columns = inner.regressors()
        mapping = orthonormal_basis(columns, weights)
        to_terms, origin = mapping.to_columns(), weights @ inner.outcome
        # On their orthonormal basis, the fitted regressors are exogenous @ slopes.
        parts = blocks(design.size, 16)
        slopes = sum((exogenous[r].T * weights[r]) @ mapping(columns[r]) for r in parts)
        axes, correlations, rotation = np.linalg.svd(slopes, full_matrices=False)
        if len(correlations) < mapping.size or correlations[-1] < _UNCORRELATED:
            raise _unidentified(design)
        solver = to_terms @ (rotation.T / correlations) @ axes.T
        values = solver @ ((weights * (inner.outcome - origin)) @ exogenous)
        columns -= mapping.centre
        residual = inner.outcome - origin - columns @ values[:-1]
        values[-1] += origin
        assert design.instruments is not None
        log.later(_report_strength, design, first, values, request, log)
        log.later(strength.check_each_column, design, design.instruments.values, log)

        @cache
        def model() -> Linearisation:
            def basis() -> Floats:
                return np.asarray(exogenous @ np.linalg.qr(slopes)[0])

            return on_basis(solver @ exogenous.T, basis, weights, design.within)

        return Regression(
            "Two-Stage Least Squares",
            "Two-stage least squares",
            design,
            design.regressor_names,
            values[None],
            lambda: (model().loadings.T * residual).T,
            response=Response("identity", None),
            fitted_terms=len(values) + design.levels - design.nested,
            first_stage=first,
            residuals=lambda _: residual,
            model=model,
            levels=linear_levels(design, design.regressors, values, weights),
        )


def first_stage(design: Design, log: Log) -> tuple[Floats, Regression]:
    """A basis of the covariates and instruments, and the regression of the treatment on them."""
    assert design.instruments is not None
    weights, width = design.weights, len(design.covariates.names)
    columns = _exogenous(design.inner)
    names = (*design.covariates.names, *design.instruments.names, CONSTANT)
    mapping = orthonormal_basis(columns, weights)
    useful = [j for j in mapping.kept.tolist() if j >= width]
    if not useful and (design.roles.absorbed or design.effects):
        raise absorbed_error(design, f"The instrument {listing(design.instruments.names)}")
    if not useful:
        raise IvqteError(
            f"The instrument {listing(design.instruments.names)} takes one value, or the "
            "covariates predict it perfectly. Remove those covariates, or use another instrument."
        )
    if lost := [name for j, name in enumerate(names[:-1]) if j not in mapping.kept]:
        log.note("dropped_terms", f"Instruments dropped as collinear: {listing(lost)}.")
    order = [*useful, *range(width), -1]
    basis, to_terms = mapping(columns), mapping.to_columns()[order]
    point = (weights * design.inner.treatment) @ basis
    residual = design.inner.treatment - basis @ point
    model = cache(lambda: on_basis(to_terms @ basis.T, lambda: basis, weights, design.within))
    of_treatment, values = design.explaining_treatment(), to_terms @ point
    return basis, Regression(
        "First Stage",
        "Least squares of the treatment on the instruments and covariates",
        of_treatment,
        tuple(names[j] for j in order),
        values[None],
        cache(lambda: (model().loadings.T * residual).T),
        fitted_terms=len(order) + design.levels - design.nested,
        model=model,
        levels=linear_levels(
            of_treatment, lambda: _exogenous(design)[:, order[:-1]], values, weights
        ),
    )


def _exogenous(design: Design) -> Floats:
    assert design.instruments is not None
    return np.vstack([design.covariates.values.T, design.instruments.values.T]).T


def _report_strength(
    design: Design, first: Regression, estimates: Floats, request: Request, log: Log
) -> None:
    """The first stage's F: Wald's statistic for the excluded instruments, over their number."""
    instruments = len(first.terms) - len(first.design.covariates.names) - 1
    influence = first.influence()[:, :instruments]
    variance = Variance(first.design.units, first.fitted_terms)
    if request.corrected:
        model = first.linearisation()
        model = replace(model, loadings=model.loadings[:, :instruments])
        gates = Gates(AUTO, variance)
        variance = gates.correct(model, lambda j: influence[:, [j]], range(instruments)).variance
    cov = variance.covariance(influence)
    scale, slopes = np.sqrt(np.diag(cov)), first.values[0, :instruments]
    rows = np.linalg.norm(influence, axis=0) if instruments > 1 else scale
    if np.all(rows <= _EXACT_FIT * np.abs(slopes).max()):
        return  # the instruments determine the treatment
    scale = np.where(scale > 0, scale, 1.0)
    ratios = slopes / scale
    statistic = float(ratios @ np.linalg.pinv(cov / np.outer(scale, scale)) @ ratios) / instruments
    shown = f"F = {statistic:,.1f}"
    if instruments > 1:
        variance = replace(variance, hc_factors=tuple(way[:, :1] for way in variance.hc_factors))
        shown, statistic = strength.check_several(design, variance, estimates, statistic, log)
    log.note("first_stage", f"First-stage {shown}.")
    if statistic < strength.WEAK_F:
        log.warn(
            "first_stage",
            f"The first stage is weak ({shown}), so the usual intervals may mislead.",
            'Use band(kind="weak_iv") on a fit by 2SLS, weighting or method="ivqr".',
        )


def _unidentified(design: Design) -> IvqteError:
    roles, names = design.roles, design.endogenous_names
    if roles.further or design.encoder.lead:
        return IvqteError(
            f"{listing(names)} are each endogenous, as they stand only before the bar, and the "
            "instruments do not move them apart. Each needs one of its own. "
            + (roles.as_covariates() if roles.further else "Add some, or use one column.")
        )
    if not roles.interactions:
        return IvqteError(
            f"The first stage is exactly zero: given the covariates, {design.assignment_name} does "
            f"not move {roles.treatment}. Use another instrument."
        )
    return IvqteError(
        f"This method needs an instrument for {roles.treatment} and one for each of "
        f'{listing(spell(roles.interactions))}, as in "y ~ d + d:x + x | z + z:x + x". Add them, '
        'or use method="kappa".'
    )
