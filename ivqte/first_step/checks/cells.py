"""What kappa's estimators do about a term among whose rows the data show few compliers, or none."""

from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import IvqteError, counted, listing
from ivqte.numerics.arrays import Bools, Floats
from ivqte.numerics.effects import Within
from ivqte.numerics.linalg import SideBySide, gram, orthonormal_basis

NO_SHARE = 1e-10  # a complier share below this is zero or negative
_NEGATIVE = "The estimated share of compliers is zero or negative"
_USE_WEIGHTING = (
    'Merge rare levels, or use method="weighting", which needs no compliers in any one cell.'
)


def identified(design: Design, weights: Floats, log: Log) -> Design:
    """The design without the covariates that no row of positive `weights` can fix."""
    if weights.min() > 0:
        return design
    covariates, interactions = design.covariates, design.interactions.observed
    columns = SideBySide(covariates.values, design.treatment[:, None], interactions.values)
    if design.effects:
        within = Within(design.effects, weights)
        _warn_of_levels(design, ~within.has_weight, "The data show no compliers", log)
        columns = SideBySide(within.partialled(columns[:]))
    names = (*covariates.names, design.roles.treatment.text, *interactions.names)
    kept = orthonormal_basis(columns, weights).kept
    if not (lost := [j for j in range(len(names)) if j not in kept]):
        return design
    if needed := [names[j] for j in lost if j >= len(covariates.names)]:
        raise IvqteError(
            f"The coefficient of {listing(needed)} is not identified: the rows that would fix it "
            "all have zero projected weight, so the data show no compliers among them. Drop the "
            "term or merge its level."
        )
    log.warn(
        "few_compliers",
        f"The data show no compliers to fix the coefficient of {listing(names[j] for j in lost)}, "
        "so it is left out, and predictions do not hold for the rows without compliers. The "
        "treatment's effect is still identified.",
        "Merge that level with another to be rid of this.",
    )
    covariates = covariates.columns([j for j in kept if j < len(covariates.names)])
    return replace(design, covariates=covariates)


def _warn_of_levels(design: Design, levels: Bools, what: str, log: Log) -> None:
    assert design.effects is not None
    if count := int(np.sum(levels & (design.effects.sizes > 0))):
        log.warn(
            "few_compliers",
            f"{what} in {counted(count, 'level')} of {design.effect_names}, so coefficients and "
            "predictions for those rows are unreliable.",
            _USE_WEIGHTING,
        )


def warn_if_noisy(design: Design, signed: Floats, log: Log) -> None:
    """Name the terms along which the negative kappa weights cancel the positive ones.

    On an orthonormal basis b, each eigenvalue of Σ kappa × bb' is the share of compliers in one
    direction. For one that is not positive, the regressor most correlated with it is named.
    """
    if design.effects:
        shares = design.effects.sums(signed) / design.effects.sums(design.weights)
        _warn_of_levels(design, shares < NO_SHARE, _NEGATIVE, log)
    columns = design.inner.regressors()
    mapping = orthonormal_basis(columns, design.weights)
    basis = mapping(columns)
    shares, axes = np.linalg.eigh(gram(basis, signed))
    if shares[0] >= NO_SHARE:
        return
    columns -= design.weights @ columns
    correlations = np.abs((columns.T * design.weights) @ basis @ axes[:, shares < NO_SHARE])
    correlations /= np.sqrt(design.weights @ columns**2)[:, None]
    names = [design.regressor_names[j] for j in sorted(set(np.argmax(correlations, axis=0)))]
    log.warn(
        "few_compliers",
        f"{_NEGATIVE} among the rows that fix {listing(names)}, so coefficients and predictions "
        "for those rows are unreliable.",
        _USE_WEIGHTING,
    )
