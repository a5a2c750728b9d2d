"""Splines and products of the covariates: as many as the smaller treatment arm can bear.

A regression on them reweights an arm to the target's mean of every term. Its bias is the product of
what the terms miss of the outcome and of what they miss of the ideal weights, so terms are put in
generously, whether or not they are significant.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ivqte.base.limits import require_memory
from ivqte.design.data import Design
from ivqte.first_step.terms import omitted
from ivqte.first_step.terms.expansion import ROWS_PER_TERM, Addition, Expansion, described
from ivqte.first_step.terms.jumps import jumps
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Floats, Ints, effective_rows, mid_ranks
from ivqte.numerics.distribution import weighted_distribution
from ivqte.numerics.linalg import orthonormal_basis

_ROWS_PER_NEEDED_TERM = 4  # of the smaller arm, for a term that predicts the outcome
_MOST_TERMS = 100  # besides the covariates
_MOST_PRODUCTS = 45
_PREDICTS = 0.2  # the chance that some term is taken to predict an outcome that is linear
_ONE_ROW = 0.5  # a term that adds this much to some row's leverage rests on that row


@dataclass(frozen=True)
class Flexible:
    terms: Matrix  # the design's rows, then the targets'
    needed: int  # the leading columns: the covariates, and the terms that predict the outcome
    described: str


@dataclass(frozen=True)
class _Group:
    addition: Addition
    lines: Floats  # terms × rows
    factor: Floats | None = None  # what multiplies them

    def at(self, rows: Ints | slice) -> Floats:
        return self.lines[:, rows] * (1.0 if self.factor is None else self.factor[rows])


def natural_spline(column: Floats, knots: Floats) -> Floats:
    """What a cubic spline that is linear beyond its outer knots adds to a line; terms × rows."""
    if len(knots) < 3:
        return np.empty((0, len(column)))
    column, knots = (column - knots[0]) / np.ptp(knots), (knots - knots[0]) / np.ptp(knots)
    cubes = np.maximum(np.minimum(column, 1.0) - knots[:-1, None], 0.0) ** 3 / (
        1 - knots[:-1, None]
    )
    cubes += 3 * (1 - knots[:-1, None]) * np.maximum(column - 1, 0.0)
    return np.asarray(cubes[:-1] - cubes[-1])


def knots_of(column: Floats, weights: Floats, rows: float) -> Floats:
    """As many as so many `rows` can bear. They are evenly spaced in rank, with a mass point counted
    as one knot's worth of rows at most."""
    count = int(np.clip(round(rows**0.2) + 1, 3, 8))
    values, places = np.unique(column, return_inverse=True)
    mass = np.bincount(places, weights)
    for _ in range(count):
        mass = np.minimum(mass, mass.sum() / (count - 1))
    return np.unique(weighted_distribution(values, mass).quantile(np.linspace(0.04, 0.96, count)))


def index_spline(index: Floats, weights: Floats, rows: float) -> Floats:
    """Rows × terms, for a computed variable, whose rounding must not part equal values."""
    index = (
        np.round((index - index.mean()) / (index.std() or 1.0), 9)
        if np.ptp(index) > 1e-9 * np.abs(index).max()
        else 0 * index
    )
    return natural_spline(index, knots_of(index, weights, rows)).T


def flexible_terms(design: Design, stacked: Matrix) -> Flexible:
    """They depend on the design alone, so a second target would get the same functions."""
    size, width, arms = design.size, len(stacked.names), design.arms
    rows = min(effective_rows(design.weights[arm]) for arm in arms)
    require_memory(
        4
        * len(stacked.values)
        * (width + min(_MOST_TERMS, rows / _ROWS_PER_NEEDED_TERM, 8 * width**2)),
        "The flexible regression",
        'Give it fewer terms, as in smoother=Series("poly(x, 3)").',
    )
    models = [_linear(replace(design, counterfactual=None, extras={}).take(arm)) for arm in arms]
    own = Expansion(design.covariates, design.weights)
    everyone = Expansion(stacked, np.append(design.weights, np.zeros(len(stacked.values) - size)))
    curves, products, others = _candidates(own, everyone, arms, models, rows)
    groups = [*curves, *products, *others]
    room = int(min(_MOST_TERMS, rows / _ROWS_PER_NEEDED_TERM - width - 1))
    chosen = [groups[j] for j in _predictive(groups, arms, models, room)]
    smooth = np.vstack([design.covariates.values.T, *(g.at(slice(size)) for g in chosen)]).T
    pairs = list(dict.fromkeys(g.addition for g in chosen if g.addition.is_product))
    steps = jumps(design, own, smooth, pairs, room + width - smooth.shape[1])
    chosen += [_Group(step, everyone.values([step])) for step in steps]
    needed = width + sum(len(group.lines) for group in chosen)
    for block in (curves, products):
        more = [*chosen, *(g for g in block if not any(g is old for old in chosen))]
        if sum(len(g.lines) for g in more) <= min(_MOST_TERMS, rows / ROWS_PER_TERM - width):
            chosen = more
    values = np.vstack([stacked.values.T, *(group.at(slice(None)) for group in chosen)]).T
    owners = [group.addition for group in chosen for _ in group.lines]
    firm = _firm(values[:size], design.weights, arms, width)
    added = described([owners[j - width] for j in firm[width:]])
    names = (*stacked.names, *(" × ".join(owners[j - width].names) for j in firm[width:]))
    return Flexible(
        Matrix(values[:, firm], names, tuple(range(len(firm)))),
        int(np.sum(firm < needed)),
        f"the covariates, with {added}" if added else "the covariates",
    )


def _linear(arm: Design) -> omitted.Fitted:
    return omitted.regression(arm, arm.covariates.values, mid_ranks(arm.outcome, arm.weights))


def _candidates(
    own: Expansion,
    everyone: Expansion,
    arms: tuple[Ints, Ints],
    models: list[omitted.Fitted],
    rows: float,
) -> tuple[list[_Group], list[_Group], list[_Group]]:
    """Each variable's spline, the products, and the splines that vary with another variable."""
    splines = {
        name: natural_spline(everyone.columns[name], knots_of(own.columns[name], own.weights, rows))
        for name in own.curved
    }
    splines = {name: lines for name, lines in splines.items() if len(lines)}
    residual, variance = np.zeros((2, len(own.weights)))
    for arm, model in zip(arms, models, strict=True):
        share = own.weights[arm].sum()
        residual[arm], variance[arm] = share * model.residual, share**2 * model.variance
    pairs = own.likeliest_products(residual, variance, _MOST_PRODUCTS)[0]
    scaled = partial(everyone.centred, raw=True)
    return (
        [_Group(Addition((name,)), lines) for name, lines in splines.items()],
        [_Group(pair, scaled(pair.names[0])[None], scaled(pair.names[1])) for pair in pairs],
        [
            _Group(pair, splines[curved], scaled(other))
            for pair in pairs
            for curved, other in (pair.names, pair.names[::-1])
            if curved in splines
        ],
    )


def _predictive(
    groups: list[_Group], arms: tuple[Ints, Ints], models: list[omitted.Fitted], room: int
) -> list[int]:
    """The groups that predict the outcome in either arm, the larger arm's first."""
    chosen: list[int] = []
    places = omitted.places([len(group.lines) for group in groups])
    for arm, model in sorted(zip(arms, models, strict=True), key=lambda pair: -len(pair[0])):
        if not groups or (left := room - sum(len(places[j]) for j in chosen)) <= 0:
            break
        found = omitted.evidence(model, partial(_lines, groups, arm), False)
        if chosen:
            found = [found[0].given([place for j in chosen for place in places[j]])]
        chosen += omitted.select(found, places, [_PREDICTS / 2 / len(groups)] * len(groups), left)
    return chosen


def _lines(groups: list[_Group], arm: Ints, rows: slice) -> Floats:
    return np.vstack([group.at(arm[rows]) for group in groups])


def _firm(values: Floats, weights: Floats, arms: tuple[Ints, Ints], width: int) -> Ints:
    """The covariates, and the added columns that several rows of each arm pin down."""
    firm = np.arange(values.shape[1])
    for rows in arms if values.shape[1] > width else ():
        columns, share = values[rows], weights[rows] / weights[rows].sum()
        mapping = orthonormal_basis(columns, share)
        rests = (mapping(columns)[:, 1:] ** 2 * share[:, None]).max(axis=0) > _ONE_ROW
        firm = firm[(firm < width) | np.isin(firm, mapping.kept[~rests])]
    return firm
