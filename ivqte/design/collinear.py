"""Drop the terms that others span."""

from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design, Interactions
from ivqte.errors import IvqteError, listing
from ivqte.numerics.linalg import SideBySide, orthonormal_basis


def drop_collinear(design: Design, regression: bool, log: Log) -> Design:
    """Drop and name each covariate or interaction that the fixed effects and the columns before it
    span. Redundant dummies of absorbed factors go unnamed.

    Where the score predicts the treatment itself, a covariate that copies the treatment stays, so
    that the first step reports it as the failure of overlap that it is.
    """
    own, lead = design.inner, int(regression or design.instruments is not None)
    names = (*own.covariates.names, *own.interactions.observed.names)
    hidden, values = (
        np.array([design.is_absorbed(name) for name in names], bool),
        own.covariates.values,
    )
    first, last = values[:, :0], values
    if hidden.any():
        first, last = (values[:, rows[: values.shape[1]]] for rows in (hidden, ~hidden))
    parts = (first, own.treatment[:, None][:, :lead], last, own.interactions.observed.values)
    order = np.concatenate([np.flatnonzero(hidden), [-1][:lead], np.flatnonzero(~hidden)])
    kept = set(order[orthonormal_basis(SideBySide(*parts), design.weights).kept].astype(int))
    if lead and -1 not in kept and (design.roles.absorbed or design.effects):
        raise absorbed_error(design, f"The treatment {design.roles.treatment}")
    if all(j in kept for j in range(len(names))):
        return design
    if dropped := [name for j, name in enumerate(names) if j not in kept and not hidden[j]]:
        cause = "constant or collinear"
        if design.roles.absorbed or design.effects:
            cause = "collinear with the fixed effects or other terms"
        log.note("dropped_terms", f"Dropped as {cause}: {listing(dropped, 20)}.")
    covariates, interactions, width = design.covariates, design.interactions, values.shape[1]
    later = [j - width for j in sorted(kept) if j >= width]
    return replace(
        design,
        covariates=covariates.columns([j for j in sorted(kept) if 0 <= j < width]),
        interactions=Interactions(
            interactions.observed.columns(later),
            interactions.untreated[:, later],
            interactions.treated[:, later],
        ),
    )


def absorbed_error(design: Design, subject: str) -> IvqteError:
    return IvqteError(
        f"{subject} does not vary within the levels of {design.effect_names}, or only as the "
        "covariates do, so the fixed effects absorb it. Control for a coarser factor, and cluster "
        "on this one."
    )
