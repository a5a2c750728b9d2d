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
from ivqte.derived.score_curve import GRID, inside_unit_interval
from ivqte.design.data import Design
from ivqte.diagnostics.arms import with_score
from ivqte.errors import IvqteError, listing, suggest
from ivqte.first_step.checks.strength import WEAK_F
from ivqte.first_step.regressions.adjustment import with_levels
from ivqte.first_step.regressions.flexible import index_spline, knots_of
from ivqte.first_step.scores.compliers import by_contrast
from ivqte.first_step.scores.score import Score
from ivqte.first_step.terms.candidates import natural_spline
from ivqte.formula.terms import factor_of
from ivqte.numerics.arrays import Floats, Ints, effective_rows, group_sums
from ivqte.numerics.distribution import weighted_distribution
from ivqte.numerics.linalg import orthonormal_basis
from ivqte.record import frames
from ivqte.record.record import Record

_MOST_VALUES, _MOST_LEVELS = 10, 200  # of a number that is read as groups, and of any factor
_FEW_UNITS = 10  # effective ones in an arm, behind one point
_MOST_LEVERAGE = 0.9  # so that a row that is fitted almost exactly does not blow up its residual
_NO_FIRST_STAGE = 1e-9  # a smaller effect on the treatment is rounding
_ONE_UNIT = 1 + 1e-6  # an effective count of one, but for rounding


def effect_by(record: Record, name: Any, at: Any, log: Log) -> pd.DataFrame:
    record.require_two_arms("effect_by()")
    rows = record.rows_for("effect_by()")
    if rows.outcomes is None or rows.design.counterfactual is not None:
        raise IvqteError(
            'effect_by() needs a fit by method="weighting" or "matching". In a regression, write '
            "the interaction in the formula."
        )
    design, score = with_score(rows.design, rows.score)
    total = by_contrast(design, score, record.population)
    mass = design.mass(record.population) / design.mass(record.population).sum()
    labels, basis, points = _basis(design, name, at, mass)
    labels = labels.rename(name)
    rare = IvqteError(
        f"For some values of {name}, an arm has no row or the instrument moves none. Merge its "
        "rare values in the formula."
    )
    if any(np.linalg.matrix_rank(basis[arm]) < basis.shape[1] for arm in design.arms):
        raise rare
    gram = (basis.T * mass) @ basis
    # The fit at each point is Σ mass × to_points × gap, over the rows of the target.
    to_points = basis @ np.linalg.solve(gram, points.T)
    columns = np.hstack([basis, _controls(design, score, record.method, log)])
    responses = np.column_stack([design.outcome, design.treatment])
    loadings, residuals, gaps = _by_arm(design, columns, responses, total.weights, mass, to_points)
    reduced, first = (loadings.T @ responses).T
    if np.abs(first).min() < _NO_FIRST_STAGE:
        raise rare
    gaps -= basis @ np.linalg.solve(gram, (basis.T * mass) @ gaps)

    def influence(mix: Floats) -> Floats:
        """Of the outcome and the treatment, mixed by one column of `mix` at each point."""
        of_residuals = total.influence(loadings * (residuals @ mix) / total.weights[:, None])
        return np.asarray(of_residuals + to_points * mass[:, None] * (gaps @ mix))

    estimates = reduced / first
    fewest, degrees, inflation = _effective_units(design, loadings)
    gradient = np.array([1 / first, -estimates / first])
    errors = inflation * design.variance.errors(influence(gradient))
    _check_units(design, labels[fewest < _FEW_UNITS], log)
    if design.instruments is not None:
        noise = design.variance.errors(influence(np.array([0 * first, 1 / first])))
        _check_strength(labels[WEAK_F * noise**2 > 1], log)
    intervals = frames.interval(estimates, errors, record.inference.level, degrees)
    return pd.DataFrame(intervals, labels)


def _check_units(design: Design, thin: pd.Index, log: Log) -> None:
    if len(thin):
        log.warn(
            "few_units",
            f"Few {'clusters' if design.units.ways else 'rows'} stand behind the effect at {thin.name} = "
            f"{listing(thin)}, so its interval is approximate, and with one in an arm none is given.",
            "Keep to common values, or merge rare ones.",
        )


def _check_strength(weak: pd.Index, log: Log) -> None:
    if len(weak):
        log.warn(
            "first_stage",
            f"The first stage is weak at {weak.name} = {listing(weak)}, so the usual interval there "
            "may mislead.",
            'Fit that group by itself with subset=, and use band(kind="weak_iv").',
        )


def _by_arm(
    design: Design,
    columns: Floats,
    responses: Floats,
    signed: Floats,
    mass: Floats,
    to_points: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Least squares of the `responses` on the `columns` in each arm, under the inverse weights.

    It gives each row's loading on the gap at each point (rows × points), the residuals divided by
    √(1 - leverage) as in HC2, and the gap between the two arms' predictions (both rows × responses).
    """
    loadings, (residuals, gaps) = np.empty_like(to_points), np.zeros((2, *responses.shape))
    for sign, arm in zip((-1, 1), design.arms, strict=True):
        weights = np.abs(signed[arm])
        terms = orthonormal_basis(columns[arm], weights)(columns)
        solver = terms[arm] * (weights / weights.sum())[:, None]
        fitted = terms @ (solver.T @ responses[arm])
        leverage = np.minimum(np.einsum("nk,nk->n", terms[arm], solver), _MOST_LEVERAGE)
        loadings[arm] = sign * solver @ ((terms.T * mass) @ to_points)
        residuals[arm] = (responses - fitted)[arm] / np.sqrt(1 - leverage)[:, None]
        gaps += sign * fitted
    return loadings, residuals, gaps


def _effective_units(design: Design, loadings: Floats) -> tuple[Floats, Floats, Floats]:
    """At each point: the effective rows or clusters of the thinner arm, the degrees of freedom, and
    the factor on the standard error for what the fit absorbs of few clusters.

    An effective count is Kish's, of the units' loadings for the mean and of their squares for its
    variance. The degrees of freedom are Welch's for two equal variances, 4 / Σ 1 / (count - 1).
    """

    def count(rows: Ints, ids: Ints | None, power: int) -> Floats:
        sizes = np.abs(loadings[rows])
        sizes = sizes if ids is None else group_sums(sizes, ids[rows], ids.max() + 1)
        return np.array([effective_rows(at_point) for at_point in sizes.T**power])

    ways: tuple[Ints | None, ...] = design.units.ways or (None,)
    for_mean, for_variance = (
        np.min([[count(arm, ids, power) for arm in design.arms] for ids in ways], axis=0)
        for power in (1, 2)
    )
    welch = 4 / (1 / np.maximum(for_variance - 1, 1.0)).sum(axis=0)
    degrees, fewest = np.minimum(design.variance.degrees, welch), for_mean.min(axis=0)
    inflation = 1.0  # without clusters, the residuals have allowed for each row's leverage
    if design.units.ways:
        pooled = np.min([count(np.arange(design.size), ids, 2) for ids in ways], axis=0)
        degrees = np.minimum(degrees, np.maximum(pooled - 1, 1.0))
        inflation = np.sqrt(fewest / (fewest - 1))
    return for_variance.min(axis=0), degrees, np.where(fewest > _ONE_UNIT, inflation, np.nan)


def _controls(design: Design, score: Score, method: str, log: Log) -> Floats:
    """The covariates and the terms of every first step, but for a projection's on the outcome."""
    outcome = design.roles.outcome.names
    further = [
        matrix
        for text, matrix in design.extras.items()
        if not any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text) for name in outcome)
    ]
    columns = with_levels(design, score, further, covariates=True, log=log).values
    if method == "matching":  # which trusts only the score's ordering of the rows
        index = logit(inside_unit_interval(score.values))
        spline = index_spline(index, design.weights, min(map(len, design.arms)))
        columns = np.column_stack([columns, index, spline])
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
    low = max(column[arm].min() for arm in design.arms)
    high = min(column[arm].max() for arm in design.arms)
    wanted = np.unique(np.clip(weighted_distribution(column, mass).quantile(GRID), low, high))
    if at is not None:
        wanted = pd.to_numeric(np.ravel(np.array(at, dtype=object)), errors="coerce").astype(float)
    if not (len(wanted) and np.all((low <= wanted) & (wanted <= high))):
        raise IvqteError(
            f"at={at!r} must list values of {name} that both arms cover, from {low:g} to {high:g}."
        )
    count = min(effective_rows(design.weights[arm]) for arm in design.arms)
    knots = knots_of(column, mass, count)

    def spline(x: Floats) -> Floats:
        linear = (x - knots.mean()) / column.std()
        return np.column_stack([np.ones(len(x)), linear, *natural_spline(x, knots)])

    return pd.Index(wanted), spline(column), spline(wanted)


def _covariate(design: Design, name: Any) -> tuple[Floats, list[Any] | None]:
    """Its value in each row; or for a factor the number of its level, and the levels."""
    matrix, effects = design.readable().covariates, design.effects
    columns = {term: j for j, term in enumerate(matrix.names) if ":" not in term}
    known = [*dict.fromkeys(map(factor_of, columns)), *(effects.names if effects else ())]
    text = next((factor for factor in known if factor in (name, f"C({name})")), None)
    if text is None:
        raise IvqteError(
            f"effect_by() takes a covariate of the fit, and {name!r} is none. {suggest(str(name), known)}"
        )
    if effects and text in effects.names:
        return effects.ids[j := effects.names.index(text)].astype(float), list(effects.levels[j])
    if text in columns:
        return matrix.values[:, columns[text]], None
    names = [term for term in columns if term.startswith(f"{text}[")]
    levels = design.encoder.state.levels.get(text, [])
    numbers = {f"{text}[T.{level}]": j for j, level in enumerate(levels)}
    places = [numbers.get(term, -1) for term in names]
    if min(places) < 0 or len(base := set(range(len(levels))) - set(places)) != 1:
        raise IvqteError(
            f"The levels of {text} cannot be told from its columns, as some were dropped or it has "
            "a contrast of its own. Fit each group by itself with subset=."
        )
    dummies = matrix.values[:, [columns[term] for term in names]]
    return np.where(dummies.any(axis=1), dummies @ places, min(base)).astype(float), levels
