"""Splines and products of the covariates: as many as the smaller treatment arm can bear.

A regression on them reweights an arm to the target's mean of every term. Its bias is the product of
what the terms miss of the outcome and of what they miss of the ideal weights, so terms are put in
generously, whether or not they are significant.

1. The candidates are each variable's spline, the products of two, and a spline times a variable.
2. Those that predict the outcome in either arm enter by forward selection (`terms/selection.py`).
3. Steps enter where the outcome jumps (`terms/jumps.py`).
4. All the splines enter, and then all the products, if the smaller arm has 15 rows for each term.
5. An added column that rests on a single row of an arm is dropped.
"""

from dataclasses import dataclass, replace

import numpy as np

from ivqte.base.limits import require_memory
from ivqte.design.data import Design
from ivqte.first_step.terms import selection
from ivqte.first_step.terms.candidates import (
    OUTER_KNOTS,
    ROWS_PER_TERM,
    Block,
    Candidates,
    Group,
    changed,
    flat,
    natural_spline,
)
from ivqte.first_step.terms.jumps import jumps
from ivqte.first_step.terms.selection import Fitted, LMTests
from ivqte.first_step.terms.specification import Specification
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, Ints, effective_rows, mid_ranks
from ivqte.numerics.distribution import weighted_distribution
from ivqte.numerics.linalg import orthonormal_basis

_ROWS_PER_NEEDED_TERM = 4  # of the smaller arm; a term that predicts the outcome is worth its noise
_ONE_ROW = 0.5  # a term that adds this much to some row's leverage rests on that row
# These bound the time and the memory.
_MOST_TERMS = 100  # besides the covariates
_MOST_PRODUCTS = 45  # which is all those of ten variables


@dataclass(frozen=True)
class Flexible:
    terms: Matrix  # the design's rows, then the targets'
    needed: int  # the leading columns: the covariates, and the terms that predict the outcome
    specification: Specification


def knots_of(column: Floats, weights: Floats, rows: float) -> Floats:
    """1 + rows^(1/5) knots, and from 3 to 8. They are evenly spaced in rank, with a mass point
    counted as one knot's worth of rows at most."""
    count = int(np.clip(round(rows**0.2) + 1, 3, 8))
    values, places = np.unique(column, return_inverse=True)
    mass = np.bincount(places, weights)
    for _ in range(count):
        mass = np.minimum(mass, mass.sum() / (count - 1))
    ranks = np.linspace(*OUTER_KNOTS, count)
    return np.unique(weighted_distribution(values, mass).quantile(ranks))


def index_spline(index: Floats, weights: Floats, rows: float) -> Floats:
    """Rows × terms, for a computed variable, whose rounding must not part equal values."""
    if not np.ptp(index) > 1e-9 * np.abs(index).max():
        return np.empty((len(index), 0))
    index = np.round((index - index.mean()) / (index.std() or 1.0), 9)
    return natural_spline(index, knots_of(index, weights, rows)).T


def flexible_terms(design: Design, stacked: Matrix) -> Flexible:
    """`stacked` has the covariates of the design's rows and then of the targets'. The choice depends
    on the design alone, so a second target would get the same functions."""
    size, width = design.size, len(stacked.names)
    rows = min(effective_rows(design.weights[arm]) for arm in design.arms)
    added = min(_MOST_TERMS, rows / _ROWS_PER_NEEDED_TERM, 8 * width**2)
    remedy = 'Give it fewer terms, as in smoother=Series("poly(x, 3)").'
    require_memory(4 * len(stacked.values) * (width + added), "The flexible regression", remedy)
    models = [_linear(replace(design, counterfactual=None, extras={}).take(a)) for a in design.arms]
    sample = Candidates(design.covariates, design.weights)
    everyone = Candidates(stacked, np.append(design.weights, np.zeros(len(stacked.values) - size)))
    splines, products, varying = _blocks(design, sample, models, rows)

    room = int(min(_MOST_TERMS, rows / _ROWS_PER_NEEDED_TERM - width - 1))
    predictive = _predictive(design, everyone, [*splines, *products, *varying], models, room)
    chosen = Specification.linear(sample).plus(predictive)
    smooth = np.vstack([design.covariates.values.T, everyone.values(predictive, slice(size))]).T
    chosen = chosen.plus(jumps(design, sample, smooth, predictive, room - chosen.width))
    needed = width + chosen.width
    for family in (splines, products):
        larger = chosen.plus([block for block in flat(family) if block not in chosen.blocks])
        if larger.width <= min(_MOST_TERMS, rows / ROWS_PER_TERM - width):
            chosen = larger

    terms = chosen.matrix(everyone)
    kept = _well_supported(design, terms.values[:size], width)
    block_of = [block for block in chosen.blocks for _ in range(block.width)]
    chosen = replace(chosen, blocks=tuple(dict.fromkeys(block_of[j - width] for j in kept[width:])))
    return Flexible(terms.columns(kept.tolist()), int(np.sum(kept < needed)), chosen)


def _linear(arm: Design) -> Fitted:
    return selection.regression(arm, arm.covariates.values, mid_ranks(arm.outcome, arm.weights))


def _blocks(
    design: Design, sample: Candidates, models: list[Fitted], rows: float
) -> tuple[list[Group], list[Group], list[Group]]:
    """Each variable's spline, the products, and the splines that vary with another variable."""
    splines = {}
    for name in sample.curved:
        if len(knots := knots_of(sample.columns[name], design.weights, rows)) > 2:
            splines[name] = Block((name,), raw=True, spline=name, knots=tuple(knots.tolist()))
    residual, variance = np.zeros((2, design.size))
    for arm, model in zip(design.arms, models, strict=True):
        share = design.weights[arm].sum()
        residual[arm], variance[arm] = share * model.residual, share**2 * model.variance
    products = sample.products(residual, variance, _MOST_PRODUCTS)[0]
    varying = [
        tuple(replace(splines[name], names=block.names) for block in group)
        for group in products
        for name in group[0].names
        if name in splines
    ]
    return [(each,) for each in splines.values()], [changed(g, raw=True) for g in products], varying


def _predictive(
    design: Design, everyone: Candidates, groups: list[Group], models: list[Fitted], room: int
) -> list[Block]:
    """The blocks that predict the outcome in either arm, the larger arm's first."""
    chosen: list[Block] = []
    for arm, model in sorted(zip(design.arms, models, strict=True), key=lambda pair: -len(pair[0])):
        if not groups or (left := room - sum(block.width for block in chosen)) <= 0:
            break
        levels = dict.fromkeys(groups, selection.PREDICTIVE_LEVEL / 2 / len(groups))
        chosen += _tests(model, everyone, flat(groups), arm).select(levels, left, chosen)
    return chosen


def _tests(model: Fitted, everyone: Candidates, blocks: list[Block], arm: Ints) -> LMTests:
    moments = selection.moments(
        model, lambda rows: everyone.values(blocks, arm[rows]), robust=False
    )
    return LMTests(blocks, moments)


def _well_supported(design: Design, values: Floats, width: int) -> Ints:
    """The `width` covariates, and the added columns that several rows of each arm pin down."""
    kept = np.arange(values.shape[1])
    for rows in design.arms if values.shape[1] > width else ():
        columns, share = values[rows], design.weights[rows] / design.weights[rows].sum()
        mapping = orthonormal_basis(columns, share)
        on_one_row = (mapping(columns)[:, 1:] ** 2 * share[:, None]).max(axis=0) > _ONE_ROW
        kept = kept[(kept < width) | np.isin(kept, mapping.kept[~on_one_row])]
    return kept
