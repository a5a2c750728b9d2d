"""The average effect as a function of one covariate: Heckman, Ichimura and Todd's (P-1) and (P-2).

The inverse weights c have a mean of zero given X, so they are an instrument for the treatment
within any subgroup. The effect is b(x)'γ, where Σ c b(x) (Y - D b(x)'γ - μ(X)) = 0 for a basis b.
Any μ would do, and a regression on the covariates takes out most of the noise.
"""

from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.core.covariance import covariance
from ivqte.design.data import Design
from ivqte.diagnostics.overview import with_score
from ivqte.errors import IvqteError, listing, suggest
from ivqte.first_step.checks.strength import WEAK_F
from ivqte.first_step.regressions.flexible import knots_of, natural_spline
from ivqte.first_step.scores.compliers import by_contrast
from ivqte.formula.terms import factor_of
from ivqte.numerics.arrays import Floats, effective_rows
from ivqte.numerics.bordered import Span
from ivqte.numerics.distribution import weighted_distribution
from ivqte.results import frames
from ivqte.results.record import Record

_MOST_VALUES, _MOST_LEVELS = 10, 200  # of a number that is read as groups, and of any factor
_GRID = np.linspace(0.05, 0.95, 19)
_FEW_ROWS = 20  # effective ones in an arm, behind one point


def effect_by(record: Record, name: Any, at: Any, log: Log) -> pd.DataFrame:
    rows = record.rows_for("effect_by()")
    if rows.outcomes is None or rows.design.counterfactual is not None:
        raise IvqteError(
            'effect_by() needs a fit by method="weighting" or "matching". In a regression, write '
            "the interaction in the formula."
        )
    design, score = with_score(rows.design, rows.score)
    total, sign = by_contrast(design, score, record.population), 2 * design.treatment - 1
    labels, basis, points = _basis(design, name, at, design.mass(record.population))
    instrument = total.weights * sign
    jacobian = (basis.T * (instrument * design.treatment)) @ basis
    if np.linalg.cond(jacobian / np.sqrt(np.outer(*[design.weights @ basis**2] * 2))) > 1e9:
        raise IvqteError(
            f"For some values of {name}, no row is treated or the instrument moves none. Merge its "
            "rare values in the formula."
        )
    solver = np.linalg.solve(jacobian, basis.T).T
    span = Span.beside(
        np.hstack([design.covariates.values, basis]), instrument**2 / design.weights, design.effects
    )
    slopes = np.zeros(basis.shape[1])
    for _ in range(3):
        left = design.outcome - span.fitted(design.outcome - design.treatment * (basis @ slopes))
        slopes = (instrument * left) @ solver
    pulls = solver @ points.T
    leverage = np.einsum("nk,nk->n", basis, solver) * instrument
    residual = left - design.treatment * (basis @ slopes)
    # Each arm has, in effect, a fit of its own on the basis (HC2).
    residual /= np.sqrt(1 - np.minimum(np.abs(leverage), 0.9))
    cov = covariance(total.influence(pulls * (sign * residual)[:, None]), design.units)
    loadings = pulls * instrument[:, None]
    behind = np.array(
        [[effective_rows(each[arm] ** 2) for arm in design.arms] for each in loadings.T]
    )
    degrees = np.minimum(design.units.degrees, 4 / (1 / np.maximum(behind - 1, 1.0)).sum(axis=1))
    if (thin := behind.min(axis=1) < _FEW_ROWS / 2).any():
        log.doubt(
            "few_units",
            f"Few rows stand behind the effect at {name} = {listing(labels[thin])}, so its interval "
            "is approximate.",
            "Keep to common values, or merge rare ones.",
        )
    if design.instruments is not None:
        taken = design.treatment - span.fitted(design.treatment)
        if (weak := WEAK_F * np.sum((loadings * taken[:, None]) ** 2, axis=0) > 1).any():
            log.doubt(
                "first_stage",
                f"The first stage is weak at {name} = {listing(labels[weak])}, so the usual "
                "interval there may mislead.",
                'Fit that group by itself with subset=, and use band(kind="weak_iv").',
            )
    columns = frames.interval(
        points @ slopes, np.sqrt(np.diag(cov)), record.inference.level, degrees
    )
    return pd.DataFrame(columns, labels.rename(name))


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
