"""Drop the terms that others span."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import IvqteError, listing
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.effects import Within
from ivqte.numerics.linalg import SideBySide, collinear_columns, orthonormal_basis

_DOUBLE_ROUNDING = 1e-14  # some fifty times the machine's, as a share of the numbers that cancel


def drop_collinear(design: Design, *, regression: bool, log: Log) -> Design:
    """Drop and name each covariate or interaction that the fixed effects and the columns before it
    span. Redundant dummies of absorbed factors go unnamed.

    Where the score predicts the treatment itself, a covariate that copies the treatment stays, so
    that the first step reports it as the failure of overlap that it is.
    """
    inner, lead = design.inner, int(regression or design.instruments is not None)
    names = (*inner.covariates.names, *inner.interactions.observed.names)
    values = inner.covariates.values
    hidden, width = np.array([design.is_absorbed(name) for name in names], bool), values.shape[1]
    first, last = values[:, :0], values
    if hidden.any():
        first, last = values[:, hidden[:width]], values[:, ~hidden[:width]]
    parts = (first, inner.treatment[:, None][:, :lead], last, inner.interactions.observed.values)
    order = np.concatenate([np.flatnonzero(hidden), [-1][:lead], np.flatnonzero(~hidden)])
    kept = set(order[orthonormal_basis(SideBySide(*parts), design.weights).kept].astype(int))
    has_effects = bool(design.roles.absorbed or design.effects)
    if lead and -1 not in kept and has_effects:
        raise absorbed_error(design, f"The treatment {design.roles.treatment}")
    if not (lost := [j for j in range(len(names)) if j not in kept]):
        return design
    if dropped := [names[j] for j in lost if not hidden[j]]:
        cause = (
            "collinear with the fixed effects or other terms"
            if has_effects
            else "constant or collinear"
        )
        log.note("dropped_terms", f"Dropped as {cause}: {listing(dropped, 20)}.")
        log.later(_check_dropped, design, dropped, lead=bool(lead), log=log)
    return replace(
        design,
        aliased=_aliased(design, lost) if regression else None,
        covariates=design.covariates.columns([j for j in range(width) if j in kept]),
        interactions=design.interactions.columns([j - width for j in sorted(kept) if j >= width]),
    )


def precedence(design: Design) -> Ints:
    """The `regressors()` in the order in which they are kept: absorbed dummies, the treatment, the
    covariates and the interactions."""
    of_interactions = [3] * len(design.interactions.observed.names)
    of_covariates = [0 if design.is_absorbed(name) else 2 for name in design.covariates.names]
    return np.argsort([1, *of_interactions, *of_covariates], kind="stable")


def _aliased(design: Design, lost: Sequence[int]) -> Matrix:
    """The `lost` among the covariates and then the interactions, after any that went before."""
    covariates, interactions = design.covariates, design.interactions.observed
    width = len(covariates.names)
    parts = [
        *filter(None, [design.aliased]),
        covariates.columns([j for j in lost if j < width]),
        interactions.columns([j - width for j in lost if j >= width]),
    ]
    return Matrix.joined(parts)


def _check_dropped(design: Design, dropped: Sequence[str], *, lead: bool, log: Log) -> None:
    order = precedence(design)
    names = [design.regressor_names[j] for j in order]
    values, inner = (each.regressors()[:, order] for each in (design, design.inner))
    if _check_nearly_collinear(design, names, values, inner, dropped, log):
        return
    tied = collinear_columns(inner - design.weights @ inner, design.weights)
    effects = [n for n in design.endogenous_names if tied[names.index(n)] and n not in dropped]
    if effects and lead:
        cause = [name for j, name in enumerate(names) if tied[j] and name in dropped]
        log.warn(
            "dropped_terms",
            f"The coefficient of {listing(effects)} is not identified: the other terms span it, and "
            f"it has a value only because {listing(cause)} was dropped.",
            "Remove the terms that span it. Its value changes with which one is left out.",
        )


def check_first_step(design: Design, text: str, log: Log) -> None:
    """A first step leaves out the collinear ones among its own terms."""
    terms = design.extras[text]
    inner = terms.values
    if terms.effects:
        inner = Within(terms.effects, design.weights).partialled(inner)
    if len(terms.names) > 1:
        _check_nearly_collinear(design, terms.names, terms.values, inner, terms.names, log)


def _check_nearly_collinear(
    design: Design,
    names: Sequence[str],
    values: Floats,
    inner: Floats,
    among: Sequence[str],
    log: Log,
) -> bool:
    """Warn of a dropped column that the others span to seven digits but not exactly, as they do the
    cube of a calendar year. `inner` is what any fixed effects leave of the `values`.

    A column of the data that has fractions is spared, since what is left of it is a file's rounding.
    """
    lost, _ = nearly_collinear(values, inner, design.weights)
    asked = [
        names[j]
        for j in lost
        if names[j] in among
        and (names[j] not in design.encoder.column_names or not (values[:, j] % 1).any())
    ]
    if asked:
        log.warn(
            "dropped_terms",
            f"{listing(asked)} is nearly collinear but not exactly, so the "
            "fit lacks a term that you asked for.",
            "Write powers with poly(), as in poly(year, 3), or centre the variable first.",
        )
    return bool(asked)


def nearly_collinear(values: Floats, inner: Floats, weights: Floats) -> tuple[Ints, Floats]:
    """The columns that count as collinear though more than the machine's rounding is left of them,
    and for each the combination of the columns (columns × those) that gives what is left."""
    basis = orthonormal_basis(inner, weights)
    lost = np.setdiff1d(np.arange(inner.shape[1]), basis.kept)
    combinations = np.eye(inner.shape[1])[:, lost]
    if not len(lost):
        return lost, combinations
    columns, centred = basis(inner), inner - basis.centre
    for _ in range(2):  # the second pass removes the rounding of the first
        fitted = columns.T @ (centred @ combinations * weights[:, None])
        combinations -= basis.to_columns()[:-1] @ fitted
    left = np.sqrt(weights @ (centred @ combinations) ** 2)
    inexact = left > _DOUBLE_ROUNDING * np.sqrt(weights @ values**2) @ np.abs(combinations)
    return lost[inexact], combinations[:, inexact]


def absorbed_error(design: Design, subject: str) -> IvqteError:
    return IvqteError(
        f"{subject} does not vary within the levels of {design.effect_names}, or only as the "
        "covariates do, so the fixed effects absorb it. Control for a coarser factor, and cluster "
        "on this one. In a difference in differences, put the product first, as in group:post."
    )
