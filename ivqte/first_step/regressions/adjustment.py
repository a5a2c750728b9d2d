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
from ivqte.first_step.terms.candidates import ROWS_PER_TERM
from ivqte.first_step.terms.specification import term_names
from ivqte.formula import syntax
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, Ints, effective_rows, tamed
from ivqte.numerics.linalg import broken_relations, orthonormal_basis

_FEWEST_ROWS_PER_TERM = 3  # of an arm; with fewer, its regression all but interpolates
_MOST_LEVELS = 300  # more dummies are slow, and not needed if the score has those levels
_OUTLYING = 20.0  # typical distances from the median, at which an outcome is clipped for the index


def beyond_the_covariates(adjust: str) -> str | None:
    """`adjust=` without its ".", which stands for the covariates as the formula writes them."""
    text = syntax.normalise(adjust).strip().removeprefix("~")
    parts = [part.strip() for part in syntax.split(text, "+")]
    if "." not in parts:
        return adjust
    return " + ".join(part for part in parts if part != ".") or None


def with_levels(
    design: Design, score: Score, further: Sequence[Matrix], *, covariates: bool, log: Log
) -> Matrix:
    """The `further` columns with the absorbed levels, and with the `covariates` if asked. Levels are
    left to the score if an arm has too few rows for them, or if it has them and they are many."""
    matrix, is_absorbed = design.covariates, design.is_absorbed
    effects = design.effects and design.effects.only(
        [name for name in design.effects.names if covariates or is_absorbed(name)]
    )
    levels = sum(map(is_absorbed, matrix.names)) + (effects.width if effects else 0)
    others = sum(len(terms.names) for terms in further)
    others += sum(covariates and not is_absorbed(name) for name in matrix.names)
    if has_room := _has_room(design, score, levels, others, log):
        matrix = replace(matrix, effects=effects).dense()
    columns = matrix.by_name
    columns = {n: columns[n] for n in columns if (has_room if is_absorbed(n) else covariates)}
    for terms in further:
        columns |= terms.by_name
    values = np.array(list(columns.values())).reshape(len(columns), design.size).T
    return Matrix(values, tuple(columns), tuple(range(len(columns))))


def _has_room(design: Design, score: Score, levels: int, others: int, log: Log) -> bool:
    """Whether the regression can take so many `levels` beside its `others` terms."""
    in_score = score.is_estimated
    if isinstance(score, IndexScore):
        in_score = score.within is not None or score.basis.shape[1] >= levels
    room = min(map(len, design.arms)) // _FEWEST_ROWS_PER_TERM
    if not levels or (levels + others <= room and not (in_score and levels > _MOST_LEVELS)):
        return True
    text = f"The levels of {design.effect_names} are too many for the regression"
    if in_score:
        log.note("smoother", f"{text}, so they rest on the score alone.")
    else:
        text += ", and the score does not estimate them. If they confound the effect, it is biased."
        log.warn("smoother", text, 'Use propensity="auto", or merge levels.')
    return False


def averaged(design: Design, regressions: Sequence[ArmRegression], target: str) -> Imputed:
    """The comparison arms' regressions, averaged over all the target's rows."""
    targets = design.targets(target)
    both = with_observed(regressions, design, target, np.arange(len(targets)))
    shares = design.weights[targets] / design.weights[targets].sum()
    return Imputed(2.0 * (design.arm_ids > 0) - 1, design.arms, both, shares, targets, design.size)


def adjusted_sum(
    design: Design, score: Score, adjust: str, target: str, quantiles: Floats | None, log: Log
) -> Imputed:
    """Least squares on the terms of `adjust` in each arm, under the inverse weights."""
    if not np.all((score.values > 0) & (score.values < 1)):
        raise IvqteError(
            "Some scores lie outside (0, 1) and cannot weight a regression. Set trim=."
        )
    rest = beyond_the_covariates(adjust)
    further = [design.terms(rest).dense()] if rest else []
    terms = with_levels(design, score, further, covariates=rest != adjust, log=log)
    inverse = design.weights * np.abs(compliers.contrast(design.scored, score.values, target))
    targets, regressions, of_quantiles = design.targets(target), [], quantiles is not None
    for rows in design.comparisons(target):
        columns = terms.values
        _check(design, terms, rows, targets, inverse, log)
        if of_quantiles:
            columns = np.hstack([columns, *_curves(design, columns, rows, inverse)])
        basis = orthonormal_basis(columns[rows], inverse[rows])(columns)
        regressions.append(parametric.least_squares(basis[rows], basis[targets], inverse[rows]))
    curves = ", and for curves in the outcome that they predict" if of_quantiles else ""
    names = term_names("the fixed effects" if design.is_absorbed(n) else n for n in terms.names)
    log.note("smoother", f"Adjusted by regression for {listing(names, 20) or 'nothing'}{curves}.")
    slope = compliers.log_slope(design.scored, score.values, target)
    return replace(averaged(design, regressions, target), score=score, weight_slope=slope)


def _curves(design: Design, columns: Floats, rows: Ints, weights: Floats) -> list[Floats]:
    """An outcome that is linear in the terms has a cdf that is a curve in its prediction. There
    is one for each value of the treatment that the arm's `rows` have."""
    count, curves = effective_rows(weights[rows]), list[Floats]()
    outcome = tamed(design.outcome, _OUTLYING)
    for value in np.unique(design.arm_ids[rows]):
        group = np.flatnonzero(design.arm_ids == value)
        basis = orthonormal_basis(columns[group], design.weights[group])(columns)
        centred = outcome[group] - outcome[group].mean()
        index = basis @ (design.weights[group] * centred @ basis[group])
        curve = index_spline(index, design.weights, count)
        if (columns.shape[1] + sum(c.shape[1] for c in (*curves, curve))) * ROWS_PER_TERM <= count:
            curves.append(curve)
    return curves


def _check(
    design: Design, terms: Matrix, rows: Ints, targets: Ints, weights: Floats, log: Log
) -> None:
    label = next(
        name for name, own in zip(design.arm_labels, design.arms, strict=True) if rows[0] in own
    )
    arm = f"{design.assignment_name} = {label}"
    count = len(rows) if design.units.repeats is None else round(design.units.repeats[rows].sum())
    if count < _FEWEST_ROWS_PER_TERM * len(terms.names):
        raise IvqteError(
            f"adjust= has {counted(len(terms.names), 'term')} for the {counted(count)} with {arm}. "
            f"Use fewer: each needs {_FEWEST_ROWS_PER_TERM} rows at the least."
        )

    def overlap() -> None:
        broken = broken_relations(terms.values[rows], weights[rows], terms.values[targets])
        if (unseen := broken.any(axis=0)).any():
            log.warn(
                "support",
                f"No row with {arm} has some values of {listing(np.array(terms.names)[unseen])}, so "
                "that arm's outcomes cannot be adjusted for it.",
                "Merge rare levels, or leave the term out of adjust=.",
            )

    log.later(overlap)
