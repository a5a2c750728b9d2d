"""Whether a regression's straight lines in the covariates bias its effect.

The effect solves Σ w z e = 0. Here e is the regression's residual, and z is what the covariates leave
of the instrument, or of the treatment if there is none. Let b and g be the projections of z and of e on
some further terms in the covariates. Adding those terms moves the equation by

    T = Σ w b e = Σ w z g,

which is zero if either the assignment or the outcome is linear in the covariates. The first is the
"rich covariates" condition of Blandhol, Bonney, Mogstad and Torgovitsky (2022). With ρ = Σ w b² / Σ w z²,
the effect moves by T / (1 - ρ) over the error of Σ w z e, in its own standard errors. T has the
influence function w (b - ρ z)(e - g) + w (z g - T).

So the fit warns if LM tests reject both straight lines, and the move is material and more than chance.
Both must be rejected, so a test's level holds if either is right (Berger 1982). The move is too noisy
to serve by itself: a strict test of it would miss most biases of one standard error.

For a mean, the outcome is fitted by weighted least squares, since a long tail would otherwise hide its
bend. The further terms are a cubic in each covariate's rank, and products of two covariates.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import chdtrc, ndtri

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import quantiles_named
from ivqte.first_step.regressions.imbalance import HARMLESS
from ivqte.first_step.terms import selection
from ivqte.first_step.terms.candidates import (
    CUBIC,
    ROWS_PER_TERM,
    Block,
    Candidates,
    Group,
    changed,
    flat,
)
from ivqte.first_step.terms.formula_terms import as_term
from ivqte.first_step.terms.selection import Fitted, LMTests
from ivqte.first_step.terms.specification import described
from ivqte.formula import absorbing
from ivqte.formula.syntax import Term
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.bordered import Span
from ivqte.numerics.linalg import gram
from ivqte.numerics.student import as_normal

# Each level is over all the quantiles together.
_LEVEL = 0.01  # of each test of a straight line; with the move's, under 1% of right models warn
_CHANCE = 0.1  # of the move's test, which spares two bends that have nothing to do with each other
_CURED = 0.1  # standard errors; the formula takes terms until the rest move the effect by less
_NEW = 1e-9  # the share of a term's variance that the covariates must leave, for it to be new
_SMALL = 0.1  # of the mean size of a residual, which keeps the log of one near zero finite
_MOST_PRODUCTS = 45  # which is all those of ten variables
# A long sample is checked on a tenth of its rows, within these limits. A bend that matters to so
# many rows' standard error is plain in far fewer.
_SHARE, _FEWEST_ROWS, _MOST_ROWS = 0.1, 30_000, 200_000
_SEED = 0x9E3779B97F4A7C15  # not a small number, with which a user may have simulated these rows
_MANY_LEVELS = 1000  # so many fixed effects are sampled whole, lest each be left with one row


@dataclass(frozen=True)
class _Bends:
    """Cross-products under the weights, once the covariates are taken out of the further terms."""

    terms: Floats  # with themselves
    assignment: Floats  # with z
    outcome: Floats  # with e, as terms × quantiles

    def solver(self, places: list[int]) -> Floats:
        variances, axes = np.linalg.eigh(self.terms[np.ix_(places, places)])
        new = variances > _NEW
        return np.asarray(axes[:, new] / variances[new] @ axes[:, new].T)

    def move(self, places: list[int]) -> Floats:
        """T at each quantile, for the terms at these places."""
        return np.asarray(self.assignment[places] @ self.solver(places) @ self.outcome[places])


@dataclass(frozen=True)
class _Move:
    """What the further terms do to the effect, at each quantile."""

    errors: Floats  # by how many of its standard errors it moves
    deviates: Floats  # of the test, on the normal scale
    bends: _Bends  # with the outcome's in those standard errors
    precision: Floats  # of each row's outcome


@dataclass(frozen=True)
class _Test:
    """LM tests that a response is linear in the covariates. The further terms are tested all together,
    and group by group with Bonferroni's bound. Both the model's variance and the robust one must reject."""

    design: Design
    candidates: Candidates
    groups: list[Group]
    precision: Floats | float = 1.0

    def suspects(self, responses: list[Floats], quantiles: int) -> list[dict[Group, float]]:
        """For each response, the tests that reject under the model's variance, with their levels. The
        responses after the first are those of so many `quantiles`, and share the level."""
        blocks, (model, *others) = flat(self.groups), self._fitted(responses)
        levels = {**dict.fromkeys(self.groups, _LEVEL / len(self.groups)), tuple(blocks): _LEVEL}
        values = partial(self.candidates.values, blocks)
        moments = selection.moments(
            model, values, *(each.residual for each in others), robust=False
        )
        sums, found = (
            np.array([each.sums for each in moments]),
            [dict[Group, float]() for _ in moments],
        )
        shares, places = (
            np.append(1, np.full(len(others), quantiles)),
            LMTests(blocks, moments).terms,
        )
        for group, level in levels.items():  # every response has the same covariance
            whitener = moments[0].whitener(terms := places(group))
            p_values = chdtrc(whitener.shape[1], np.sum((sums[:, terms] @ whitener) ** 2, axis=1))
            for j in np.flatnonzero((p_values < level / shares) & bool(whitener.shape[1])):
                found[j][group] = level / shares[j]
        return found

    def confirms(self, response: Floats, suspects: dict[Group, float]) -> bool:
        if not suspects:
            return False
        blocks, model = flat(self.groups), self._fitted([response])[0]
        moments = selection.moments(model, partial(self.candidates.values, blocks), robust=True)
        return any(LMTests(blocks, moments).p_value(group) < cut for group, cut in suspects.items())

    def _fitted(self, responses: list[Floats]) -> list[Fitted]:
        """Each in units that give its residuals a variance of one."""
        design, values = self.design, np.array(responses).T
        weights = design.weights * self.precision
        span = Span.beside(design.covariates.values, weights / weights.sum(), design.effects)
        residuals = values - span.fitted(values)
        free = 1 - (span.basis.shape[1] + design.levels) / design.observations
        residuals /= np.sqrt(weights @ residuals**2 / free)
        variance = design.units.per_repeat(design.weights * weights)
        rest = variance, weights, design.units, design.effects
        return [Fitted(span.basis, weights * each, *rest) for each in residuals.T]


def check(
    whole: Design, loadings: Floats, residuals: Iterable[Floats], quantiles: Floats | None, log: Log
) -> None:
    """`loadings` are the effect's, which are w z up to a factor. `residuals` has e at each quantile."""
    if not whole.covariates.names:
        return
    rows = _checked_rows(whole)
    design = whole if len(rows) == whole.size else whole.take(rows)
    z, plain = loadings[rows] / whole.weights[rows], design.readable().covariates
    shown = [j for j, name in enumerate(plain.names) if not design.is_absorbed(name)]
    candidates = Candidates(plain.columns(shown), design.weights)
    if not (groups := _further_terms(design, candidates, z)):
        return
    e, blocks = np.array([each[rows] for each in residuals]).T, flat(groups)
    test, count = _Test(design, candidates, groups), e.shape[1]
    # Most fits stop after this one pass. A mean's outcome needs weights that come later.
    of_z, *of_e = test.suspects([z, *([] if quantiles is None else e.T)], count)
    if not of_z or (of_e and not any(of_e)):
        return
    terms, share = candidates.values(blocks).T, design.size / whole.size
    move = _move(design, terms, z, e, share, is_mean=quantiles is None)
    is_biased = np.abs(move.deviates) > -ndtri(_CHANCE / 2 / count)
    if not (is_biased := is_biased & (np.abs(move.errors) > HARMLESS)).any():
        return
    plainest, weighted = (
        np.argmax(np.abs(move.deviates) * is_biased),
        replace(test, precision=move.precision),
    )
    suspects = of_e[plainest] if of_e else weighted.suspects([e[:, 0]], 1)[0]
    if not (weighted.confirms(e[:, plainest], suspects) and test.confirms(z, of_z)):
        return
    needed = _needed(design, blocks, replace(move.bends, outcome=move.bends.outcome[:, is_biased]))
    where = "" if quantiles is None else f" at {quantiles_named(quantiles[is_biased])}"
    log.warn(
        "linearity",
        f"Both {design.assignment_name} and the outcome depend on the covariates in a way that the "
        f"formula leaves out. Allowing for {described(needed)} moves the effect{where} by "
        f"{'about' if is_biased.sum() == 1 else 'up to'} {np.abs(move.errors[is_biased]).max():.1f} "
        "standard errors, so it is likely to be biased.",
        f"Use the formula {_cured(design, needed)}.",
    )


def _move(
    design: Design, terms: Floats, z: Floats, e: Floats, share: float, *, is_mean: bool
) -> _Move:
    """By the module's formulas, from rows × further `terms`. These rows are a `share` of the fit's."""
    weights, errors = design.weights, design.variance.errors
    covariates = Span.of(design.covariates.values, weights, design.within)
    terms /= np.sqrt(np.maximum(np.einsum("n,nk,nk->k", weights, terms, terms), _NEW))
    terms -= covariates.fitted(terms)
    z, e = (each - covariates.fitted(each) for each in (z, e))

    columns = np.vstack([covariates.basis.T, terms.T]).T
    precision = _precision(columns, weights, e[:, 0]) if is_mean else np.ones(design.size)
    cross = gram(columns, weights * precision)
    inverse = np.linalg.pinv(cross, _NEW, hermitian=True)
    g = columns @ (inverse @ (columns.T @ ((weights * precision)[:, None] * e)))
    b = precision * (columns @ (inverse @ ((weights * z) @ columns)))
    b, g = b - covariates.fitted(b), g - covariates.fitted(g)

    moment = weights * z
    moves, rho = moment @ g, moment @ b / (moment @ z)
    through_outcome = (weights * b - rho * moment)[:, None] * (e - g)
    ratios = moves / errors(through_outcome + moment[:, None] * g - weights[:, None] * moves)
    degrees = min(design.units.counts, default=design.observations) - 1
    unit = errors(moment[:, None] * e) * np.sqrt(share) * (1 - rho)
    products = gram(terms, weights) if is_mean else cross[-terms.shape[1] :, -terms.shape[1] :]
    bends = _Bends(products, moment @ terms, terms.T @ (weights[:, None] * g) / unit)
    return _Move(moves / unit, as_normal(ratios, degrees), bends, precision)


def _precision(columns: Floats, weights: Floats, e: Floats) -> Floats:
    """One over each residual's variance, up to a factor, from a regression of its log size."""
    sizes = np.log(np.abs(e) + _SMALL * (weights @ np.abs(e)))
    inverse = np.linalg.pinv(gram(columns, weights), _NEW, hermitian=True)
    return np.asarray(np.exp(-2 * columns @ (inverse @ ((weights * sizes) @ columns))))


def _checked_rows(design: Design) -> Ints:
    wanted = np.clip(_SHARE * design.size, _FEWEST_ROWS, _MOST_ROWS)
    units = np.arange(design.size)
    if design.size <= wanted:
        return units
    if design.effects and design.effects.counts[0] >= _MANY_LEVELS:
        units = design.effects.ids[0]
    drawn = np.random.default_rng(_SEED).random(units.max() + 1) < wanted / design.size
    return np.flatnonzero(drawn[units])


def _further_terms(design: Design, candidates: Candidates, z: Floats) -> list[Group]:
    """The curves, and the products that best predict z, as far as the rows have room for them."""
    curves = [Block((name,), CUBIC) for name in candidates.curved]
    room = design.units.effective(design.weights) / ROWS_PER_TERM - len(CUBIC) * len(curves)
    most = int(np.clip(room, 0, _MOST_PRODUCTS))
    variance = design.units.per_repeat(design.weights**2)
    products = candidates.products(design.weights * z, variance, most)[0]
    widths = np.cumsum([len(group) for group in products])
    products = [group for group, width in zip(products, widths, strict=True) if width <= room]
    return [*((curve,) for curve in curves), *(changed(group, raw=True) for group in products)]


def _needed(design: Design, blocks: list[Block], bends: _Bends) -> list[Block]:
    """Forward selection of the formula's terms that make the move, which `bends` has in standard
    errors. A factor's products with one variable are one term."""
    places: dict[Term, list[int]] = {}
    starts = np.cumsum([0, *(block.width for block in blocks)])
    for block, start in zip(blocks, starts, strict=False):
        places.setdefault(as_term(design, block), []).extend(range(start, start + block.width))
    whole, chosen = bends.move(list(range(starts[-1]))), list[Term]()

    def left(terms: list[Term]) -> float:
        return float(np.abs(whole - bends.move([j for t in terms for j in places[t]])).max())

    while not chosen or left(chosen) > _CURED:
        others = [term for term in places if term not in chosen]
        chosen.append(min(others, key=lambda term: left([*chosen, term])))
    return [block for block in blocks if as_term(design, block) in chosen]


def _cured(design: Design, blocks: list[Block]) -> str:
    roles, added = design.roles, [as_term(design, block) for block in blocks]
    covariates = tuple(dict.fromkeys((*roles.covariates, *added)))
    absorbed = absorbing.written(roles.absorbed)
    formula = replace(roles, covariates=covariates).written
    return f'"{formula}"' + (f', with absorb="{absorbed}"' if absorbed else "")
