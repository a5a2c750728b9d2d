"""The average effect as a function of one covariate: Heckman, Ichimura and Todd's (P-1) and (P-2).

Each arm's outcomes are regressed, under the inverse weights, on a basis in that covariate and on all
that the fit controls for. The gap between the two predictions is then fitted on the basis over the
target, and divided by the same for the treatment. That is right if the score or the regressions are.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.diagnostics.arms import with_score
from ivqte.errors import IvqteError, listing, suggest
from ivqte.first_step.checks.strength import WEAK_F
from ivqte.first_step.regressions.adjustment import with_levels
from ivqte.first_step.regressions.flexible import index_spline, knots_of, natural_spline
from ivqte.first_step.scores.compliers import by_contrast
from ivqte.first_step.scores.score import Score
from ivqte.formula.terms import factor_of
from ivqte.numerics.arrays import Floats, Ints, effective_rows, group_sums
from ivqte.numerics.distribution import weighted_distribution
from ivqte.numerics.linalg import orthonormal_basis
from ivqte.record import frames
from ivqte.record.record import Record

_MOST_VALUES, _MOST_LEVELS = 10, 200  # of a number that is read as groups, and of any factor
_GRID = np.linspace(0.05, 0.95, 19)
_FEW_UNITS = 10  # effective ones in an arm, behind one point


def effect_by(record: Record, name: Any, at: Any, log: Log) -> pd.DataFrame:
    rows = record.rows_for("effect_by()")
    if rows.outcomes is None or rows.design.counterfactual is not None:
        raise IvqteError(
            'effect_by() needs a fit by method="weighting" or "matching". In a regression, write '
            "the interaction in the formula."
        )
    design, score = with_score(rows.design, rows.score)
    total = by_contrast(design, score, record.population)
    mass = (mass := design.mass(record.population)) / mass.sum()
    labels, basis, points = _basis(design, name, at, mass)
    rare = IvqteError(
        f"For some values of {name}, an arm has no row or the instrument moves none. Merge its "
        "rare values in the formula."
    )
    if any(np.linalg.matrix_rank(basis[arm]) < basis.shape[1] for arm in design.arms):
        raise rare
    pulls = basis @ np.linalg.solve((basis.T * mass) @ basis, points.T)
    columns = np.hstack([basis, _controls(design, score, record.method, log)])
    inverse, both = np.abs(total.weights), np.column_stack([design.outcome, design.treatment])
    loadings, residuals, gaps = np.empty_like(pulls), np.empty_like(both), np.zeros_like(both)
    for side, arm in zip((-1, 1), design.arms, strict=True):
        terms, shares = (
            orthonormal_basis(columns[arm], inverse[arm])(columns),
            inverse[arm] / inverse[arm].sum(),
        )
        solver = terms[arm] * shares[:, None]
        fitted, leverage = terms @ (solver.T @ both[arm]), np.einsum("nk,nk->n", terms[arm], solver)
        loadings[arm] = side * solver @ ((terms.T * mass) @ pulls)
        residuals[arm] = (both - fitted)[arm] / np.sqrt(1 - np.minimum(leverage, 0.9))[
            :, None
        ]  # HC2
        gaps += side * fitted
    reduced, first = (loadings.T @ both).T
    if np.abs(first).min() < 1e-9:
        raise rare
    gaps -= basis @ np.linalg.solve((basis.T * mass) @ basis, (basis.T * mass) @ gaps)

    def influence(mix: Floats) -> Floats:
        """Of the outcome and the treatment, mixed by one column of `mix` at each point."""
        own = total.influence(loadings * (residuals @ mix) / total.weights[:, None])
        return np.asarray(own + pulls * mass[:, None] * (gaps @ mix))

    estimates = reduced / first
    errors = design.variance.errors(influence(np.array([1 / first, -estimates / first])))
    fewest, degrees, inflation = _behind(design, loadings)
    errors *= inflation
    if (thin := fewest < _FEW_UNITS).any():
        log.warn(
            "few_units",
            f"Few {'clusters' if design.units.ways else 'rows'} stand behind the effect at {name} = "
            f"{listing(labels[thin])}, so its interval is approximate, and with one in an arm none is given.",
            "Keep to common values, or merge rare ones.",
        )
    if design.instruments is not None:
        noise = design.variance.errors(influence(np.array([0 * first, 1 / first])))
        if (weak := WEAK_F * noise**2 > 1).any():
            log.warn(
                "first_stage",
                f"The first stage is weak at {name} = {listing(labels[weak])}, so the usual "
                "interval there may mislead.",
                'Fit that group by itself with subset=, and use band(kind="weak_iv").',
            )
    return pd.DataFrame(
        frames.interval(estimates, errors, record.inference.level, degrees), labels.rename(name)
    )


def _behind(design: Design, loadings: Floats) -> tuple[Floats, Floats, Floats]:
    """At each point: the effective rows or clusters of the thinner arm, the degrees of freedom, and
    the factor on the standard error for what the fit absorbs of few clusters."""

    def count(rows: Ints, ids: Ints | None, power: int) -> Floats:
        own = (
            loadings[rows]
            if ids is None
            else group_sums(np.abs(loadings[rows]), ids[rows], ids.max() + 1)
        )
        return np.array([effective_rows(each) for each in np.abs(own.T) ** power])

    ways: tuple[Ints | None, ...] = design.units.ways or (None,)
    counts, carrying = (
        np.min([[count(arm, ids, power) for arm in design.arms] for ids in ways], axis=0)
        for power in (1, 2)
    )
    degrees = np.minimum(
        design.variance.degrees, 4 / (1 / np.maximum(carrying - 1, 1.0)).sum(axis=0)
    )
    fewest = np.where(counts.min(axis=0) > 1 + 1e-6, counts.min(axis=0), np.nan)
    if not design.units.ways:  # the residuals have allowed for each row's leverage
        return carrying.min(axis=0), degrees, np.where(np.isnan(fewest), np.nan, 1.0)
    whole = np.min([count(np.arange(design.size), ids, 2) for ids in ways], axis=0)
    return (
        carrying.min(axis=0),
        np.minimum(degrees, np.maximum(whole - 1, 1.0)),
        np.sqrt(fewest / (fewest - 1)),
    )


def _controls(design: Design, score: Score, method: str, log: Log) -> Floats:
    """The covariates and the terms of every first step, but for a projection's on the outcome."""
    outcome = design.roles.outcome.names
    further = [
        matrix
        for text, matrix in design.extras.items()
        if not any(re.search(rf"(?<!\w){re.escape(each)}(?!\w)", text) for each in outcome)
    ]
    columns = with_levels(design, score, further, True, log).values
    if method == "matching":  # which trusts only the score's ordering of the rows
        index = logit(np.clip(score.values, 1e-9, 1 - 1e-9))
        columns = np.column_stack(
            [columns, index, index_spline(index, design.weights, min(map(len, design.arms)))]
        )
    return columns


def _basis(design: Design, name: Any, at: Any, mass: Floats) -> tuple[pd.Index, Floats, Floats]:
    """The values at which the effect is wanted, and the basis in the rows and at those values."""
    column, levels = _covariate(design, name)
    values = np.unique(column)
    if levels is not None or len(values) <= _MOST_VALUES:
        if len(values) > _MOST_LEVELS:
            raise IvqteError(
                f"{name} has {len(values):,} levels, too many for an effect of each. Merge some."
            )
        labels = pd.Index(values if levels is None else [levels[int(j)] for j in values])
        wanted = labels if at is None else pd.Index(np.ravel(np.array(at, dtype=object)).tolist())
        if (places := labels.get_indexer(wanted)).min(initial=0) < 0 or not len(places):
            raise IvqteError(
                f"at={at!r} must list values of {name}, which has {listing(labels, 20)}."
            )
        return wanted, 1.0 * (column[:, None] == values), np.eye(len(values))[places]
    low, high = (
        max(column[arm].min() for arm in design.arms),
        min(column[arm].max() for arm in design.arms),
    )
    wanted = np.unique(np.clip(weighted_distribution(column, mass).quantile(_GRID), low, high))
    if at is not None:
        wanted = pd.to_numeric(np.ravel(np.array(at, dtype=object)), errors="coerce").astype(float)
    if not (len(wanted) and np.all((low <= wanted) & (wanted <= high))):
        raise IvqteError(
            f"at={at!r} must list values of {name} that both arms cover, from {low:g} to {high:g}."
        )
    count = min(effective_rows(design.weights[arm]) for arm in design.arms)
    knots = knots_of(column, mass, count)

    def spline(own: Floats) -> Floats:
        return np.column_stack(
            [np.ones(len(own)), (own - knots.mean()) / column.std(), *natural_spline(own, knots)]
        )

    return pd.Index(wanted), spline(column), spline(wanted)


def _covariate(design: Design, name: Any) -> tuple[Floats, list[Any] | None]:
    """Its value in each row; or for a factor the number of its level, and the levels."""
    matrix, held = design.readable().covariates, design.effects
    factors = {factor_of(each): j for j, each in enumerate(matrix.names) if ":" not in each}
    known = [*factors, *(held.names if held else ())]
    text = next((each for each in known if each in (name, f"C({name})")), None)
    if text is None:
        raise IvqteError(
            f"effect_by() takes a covariate of the fit, and {name!r} is none. {suggest(str(name), known)}"
        )
    if held and text in held.names:
        return held.ids[j := held.names.index(text)].astype(float), list(held.levels[j])
    if text in matrix.names:
        return matrix.values[:, factors[text]], None
    own = matrix.values[
        :,
        [
            j
            for j, each in enumerate(matrix.names)
            if each.startswith(f"{text}[") and ":" not in each
        ],
    ]
    names = [each for each in matrix.names if each.startswith(f"{text}[") and ":" not in each]
    levels = design.encoder.state.levels.get(text, [])
    places = [
        next((j for j, level in enumerate(levels) if each == f"{text}[T.{level}]"), -1)
        for each in names
    ]
    if min(places) < 0 or len(base := set(range(len(levels))) - set(places)) != 1:
        raise IvqteError(
            f"The levels of {text} cannot be told from its columns, as some were dropped or it has "
            "a contrast of its own. Fit each group by itself with subset=."
        )
    return np.where(own.any(axis=1), own @ places, min(base)).astype(float), levels
