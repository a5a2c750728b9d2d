"""Doubly robust weighting: a regression in each arm under the inverse weights, averaged over the
target (Wooldridge 2007; Słoczyński, Uysal and Wooldridge 2022). The weights that this implies
balance every term exactly, so the estimate is right if either the score or the regression is."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import IvqteError, counted, listing
from ivqte.first_step.regressions import parametric
from ivqte.first_step.regressions.flexible import index_spline
from ivqte.first_step.regressions.imputation import ArmRegression, Imputed, with_observed
from ivqte.first_step.scores import compliers
from ivqte.first_step.scores.score import IndexScore, Score
from ivqte.first_step.terms.expansion import ROWS_PER_TERM
from ivqte.formula import syntax
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, Ints, effective_rows, tamed
from ivqte.numerics.linalg import broken_ties, orthonormal_basis

_FEWEST_ROWS_PER_TERM, _MOST_LEVELS = 3, 300


def beyond_the_covariates(adjust: str) -> str | None:
    """`adjust=` without its ".", which stands for the covariates as the formula writes them."""
    parts = syntax.split(syntax.normalise(adjust).strip().removeprefix("~"), "+")
    return (
        " + ".join(p.strip() for p in parts if p.strip() != ".") or None
        if "." in map(str.strip, parts)
        else adjust
    )


def with_levels(
    design: Design, score: Score, further: Sequence[Matrix], covariates: bool, log: Log
) -> Matrix:
    """The `further` columns with the absorbed levels, and with the `covariates` if asked. Levels are
    left to the score if an arm has too few rows for them, or if it has them and they are many."""
    own = design.covariates
    wanted = [
        n for n in (own.effects.names if own.effects else ()) if covariates or design.is_absorbed(n)
    ]
    held = own.effects and own.effects.only(wanted)
    width = sum(map(design.is_absorbed, own.names)) + (held.width if held else 0)
    others = sum(len(each.names) for each in further)
    others += covariates * sum(not design.is_absorbed(n) for n in own.names)
    in_score = type(score) is not Score
    if isinstance(score, IndexScore):
        in_score = score.within is not None or score.basis.shape[1] >= width
    room = min(map(len, design.arms)) // _FEWEST_ROWS_PER_TERM
    crowded = width > 0 and (width + others > room or (in_score and width > _MOST_LEVELS))
    said = f"The levels of {design.effect_names} are too many for the regression"
    if not crowded:
        own = replace(own, effects=held).dense()
    elif in_score:
        log.note("smoother", f"{said}, so they rest on the score alone.")
    else:
        log.warn(
            "smoother",
            f"{said}, and the score does not estimate them. If they confound the effect, it is biased.",
            'Use propensity="auto", or merge levels.',
        )
    columns = {
        name: values
        for name, values in zip(own.names, own.values.T, strict=True)
        if (not crowded if design.is_absorbed(name) else covariates)
    }
    for each in further:
        columns |= dict(zip(each.names, each.values.T, strict=True))
    values = np.array(list(columns.values())).reshape(len(columns), design.size).T
    return Matrix(values, tuple(columns), tuple(range(len(columns))))


def adjusted_sum(
    design: Design, score: Score, adjust: str, target: str, of_quantiles: bool, log: Log
) -> Imputed:
    if not np.all((score.values > 0) & (score.values < 1)):
        raise IvqteError(
            "Some scores lie outside (0, 1) and cannot weight a regression. Set trim=."
        )
    rest = beyond_the_covariates(adjust)
    further = [design.terms(rest).dense()] if rest else []
    terms = with_levels(design, score, further, rest != adjust, log)
    inverse = design.weights * np.abs(compliers.contrast(design.assignment, score.values, target))
    targets, regressions = design.targets(target), list[ArmRegression]()
    for rows in design.comparisons(target):
        columns = terms.values
        _check(design, terms, rows, targets, inverse, log)
        if of_quantiles:
            columns = np.hstack([columns, *_curves(design, columns, rows, inverse)])
        basis = orthonormal_basis(columns[rows], inverse[rows])(columns)
        regressions.append(parametric.least_squares(basis[rows], basis[targets], inverse[rows]))
    curves = ", and for curves in the outcome that they predict" * of_quantiles
    names = dict.fromkeys("the fixed effects" if design.is_absorbed(n) else n for n in terms.names)
    log.note("smoother", f"Adjusted by regression for {listing(names, 20) or 'nothing'}{curves}.")
    return Imputed(
        2 * design.treatment - 1,
        design.arms,
        with_observed(regressions, design, target, np.arange(len(targets))),
        design.weights[targets] / design.weights[targets].sum(),
        targets,
        design.size,
        score,
        compliers.log_slope(design.assignment, score.values, target),
    )


def _curves(design: Design, columns: Floats, rows: Ints, weights: Floats) -> list[Floats]:
    """An outcome that is linear in the terms has a cdf that is a curve in its prediction. There
    is one for each value of the treatment that the arm's `rows` have."""
    count, found = effective_rows(weights[rows]), list[Floats]()
    outcome = tamed(design.outcome, 20.0)
    for value in np.unique(design.treatment[rows]):
        own = np.flatnonzero(design.treatment == value)
        basis = orthonormal_basis(columns[own], design.weights[own])(columns)
        index = basis @ (design.weights[own] * (outcome[own] - outcome[own].mean()) @ basis[own])
        curve = index_spline(index, design.weights, count)
        if (columns.shape[1] + sum(c.shape[1] for c in (*found, curve))) * ROWS_PER_TERM <= count:
            found.append(curve)
    return found


def _check(
    design: Design, terms: Matrix, rows: Ints, targets: Ints, weights: Floats, log: Log
) -> None:
    arm = f"{design.assignment_name} = {design.assignment[rows[0]]:g}"
    count = len(rows) if design.units.repeats is None else round(design.units.repeats[rows].sum())
    if count < _FEWEST_ROWS_PER_TERM * len(terms.names):
        raise IvqteError(
            f"adjust= has {counted(len(terms.names), 'term')} for the {counted(count)} with {arm}. "
            f"Use fewer: each needs {_FEWEST_ROWS_PER_TERM} rows at the least."
        )

    def overlap() -> None:
        broken = broken_ties(terms.values[rows], weights[rows], terms.values[targets]).any(axis=0)
        if broken.any():
            log.warn(
                "support",
                f"No row with {arm} has some values of {listing(np.array(terms.names)[broken])}, so "
                "that arm's outcomes cannot be adjusted for it.",
                "Merge rare levels, or leave the term out of adjust=.",
            )

    log.later(overlap)
