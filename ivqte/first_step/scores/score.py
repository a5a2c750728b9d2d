"""Fitted propensity scores, and the term that their error adds to an influence function."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from ivqte.base.parts import Part
from ivqte.design.data import Design
from ivqte.errors import IvqteError
from ivqte.first_step.models import Balancing, Known, Logit, Probit, Series
from ivqte.first_step.terms import series
from ivqte.formula.roles import CONSTANT
from ivqte.formula.terms import Matrix
from ivqte.numerics import bordered, links, newton
from ivqte.numerics.arrays import Bools, Floats, blocks, rowwise
from ivqte.numerics.bordered import Span
from ivqte.numerics.effects import Effects, Within
from ivqte.numerics.linalg import Mapped, gram, orthonormal_basis
from ivqte.variance.linearisation import FixedEffectHat, Hat, Linearisation

DEFAULT_TRIM = 0.001  # a row at this cut stands for a thousand
_CERTAIN = 1e-9  # a least-squares score this near 0 or 1 is exactly that
_LONGEST_ODDS = 40.0  # log-odds beyond this give a probability of 0 or 1
_SEPARATED = 1e-8  # a residual this small, where the likelihood has no maximum, tends to zero
_BALANCED = 1e-7  # standard deviations; a solution leaves less than this between the arms' means
_WARM_START_ROWS = 50_000  # a fit to so many is near enough to spare most steps on all the rows


@dataclass(frozen=True)
class Score(Part):
    """P(Z = 1 | X) in each row. This base class is a known score, which adds no error."""

    values: Floats
    description: str
    certain: Bools  # rows whose assignment the covariates predict without error

    @property
    def is_estimated(self) -> bool:
        return isinstance(self, EstimatedScore)

    @property
    def least_chance(self) -> Floats:
        """Each row's chance of its least likely arm."""
        return np.asarray(np.minimum(self.values, 1 - self.values))

    def correct(self, influence: Floats, slopes: Floats, values: Floats) -> None:
        """Add each row's influence, through the score, on the sums Σ weights × values (n × J).
        `slopes` is each weight's derivative in its row's score."""

    def linearisation(
        self, loadings: Floats, slopes: Floats, width: int, hat: Callable[[], Hat]
    ) -> Linearisation:
        """Of an estimator with these `loadings`, whose derivatives in the score are `slopes`. Its own
        `hat` matrix has `width` coefficients, and a parametric score adds to it."""
        return Linearisation(loadings[:, None], width, hat)

    def log_odds(self) -> Floats:
        return np.asarray(logit(self.values))

    def finite_log_odds(self) -> Floats:
        """Those of a separated row are infinite."""
        return np.asarray(np.clip(self.log_odds(), -_LONGEST_ODDS, _LONGEST_ODDS))


class EstimatedScore(Score):
    """Any score that was fitted to the data. A subclass overrides `correct`, unless its estimator's
    moments are orthogonal to the score."""


@dataclass(frozen=True)
class Equation(Part):
    """What it takes to print a logit or a probit."""

    names: tuple[str, ...]
    to_columns: Floats
    point: Floats
    log_likelihood: float | None  # None if it was not fitted by likelihood
    # With factors kept as levels, whose dummies `names` lacks: the link, and all the terms.
    fixed_effects: tuple[str, Matrix] | None = None


@dataclass(frozen=True)
class IndexScore(EstimatedScore):
    """A logit, probit or least-squares score: its moment conditions are stacked on the others.

    This is Abadie's (2003) Theorem 4.2. For least squares it is also his Theorem 4.5, which
    projects the sensitivity on the series' terms.
    """

    basis: Floats  # or `Mapped`, so take its rows before anything else
    slope: Floats  # of the score in its index
    residual: Floats  # the weighted derivative of the log likelihood in the index
    bread: Floats  # the inverse Hessian
    equation: Equation | None = None
    hc_factor: Floats | None = None  # a factor on each row's influence, for its leverage
    within: Within | None = None  # fixed effects under the Hessian's weights, taken out of `basis`

    @property
    def effects(self) -> Effects | None:
        return self.within.effects if self.within else None

    def linearisation(
        self, loadings: Floats, slopes: Floats, width: int, hat: Callable[[], Hat]
    ) -> Linearisation:
        """The score's moments times its inverse Hessian are taken from each weighted residual."""
        left = np.divide(-self.residual, loadings, out=np.zeros(len(loadings)), where=loadings != 0)
        right = slopes * self.slope
        effects = FixedEffectHat(self.within, left, right) if self.within else None

        def with_score() -> Hat:
            factors = self.basis @ self.bread * left[:, None], self.basis[:] * right[:, None]
            hc_factor = 1.0 if self.hc_factor is None else self.hc_factor
            return hat().then(Hat(*factors, hc_factor, effects))

        return Linearisation(loadings[:, None], width + self.basis.shape[1], with_score, effects)

    def correct(self, influence: Floats, slopes: Floats, values: Floats) -> None:
        """Add residual × basis' H⁻¹ G to each row, where H is the Hessian and
        G = Σ basis × slope × slopes × values is the sums' derivative in the coefficients."""
        parts = list(blocks(len(values), min(32, self.basis.shape[1] + values.shape[1])))
        jacobian = sum((values[r].T * (slopes[r] * self.slope[r])) @ self.basis[r] for r in parts)
        direction = jacobian @ self.bread
        if within := self.within:
            gains = slopes * self.slope
            for line, column in zip(influence.T, values.T, strict=True):
                levels = within.solve(within.effects.sums(column * gains))
                line += within.effects.spread(levels) * self.residual
        for rows in parts:
            influence[rows] += (direction @ self.basis[rows].T * self.residual[rows]).T
        if self.hc_factor is not None:
            influence *= self.hc_factor[:, None]

    def errors(self, rows: Bools) -> Floats:
        """The robust standard errors of the scores in `rows`, ignoring any clusters."""
        sandwich = self.bread @ gram(self.basis, self.residual**2) @ self.bread
        gradient = self.basis[rows] * self.slope[rows, None]
        variances = np.einsum("nk,nk->n", gradient @ sandwich, gradient)
        if within := self.within:
            levels = within.effects.sums(self.residual**2) * within.inverses**2
            variances += (within.effects.spread(levels) * self.slope**2)[rows]
        return np.asarray(np.sqrt(np.abs(variances)))


def known(design: Design, model: Known) -> Score:
    if model.is_number:
        values = np.full(design.size, float(model.column_or_number))
    else:
        values = design.extras[model.key].values[:, 0]
    if outside := int(((values < 0) | (values > 1)).sum()):
        raise IvqteError(
            f"{model.key} lies outside [0, 1] in {outside:,} rows. It must hold probabilities, "
            "not percentages or an index."
        )
    return Score(values, "known", (values == 0) | (values == 1))


def is_certain(values: Floats) -> Bools:
    """Where a score that was fitted by least squares is 0 or 1, but for rounding."""
    return np.asarray((np.abs(values) < _CERTAIN) | (np.abs(values - 1) < _CERTAIN))


def least_squares(design: Design, model: Series) -> IndexScore:
    weights, assignment, terms = design.weights, design.assignment, design.terms(model.terms)
    if model.terms is None:
        names, blocks = zip(*series.covariate_blocks(terms), strict=True)
        span, last = series.cross_validated(
            blocks, assignment, weights, design.clusters, terms.effects
        )
        description = f"series of the covariates, {names[last]} by cross-validation"
    else:
        span = Span.beside(terms.values, weights, terms.effects)
        description = f"least squares on {model.terms}"
    values = span.fitted(assignment)
    residual, bread = weights * (assignment - values), np.eye(span.basis.shape[1])
    fit = (span.basis, np.ones(design.size), residual, bread)
    return IndexScore(values, description, is_certain(values), *fit, within=span.within)


def binary_choice(design: Design, model: Logit | Probit) -> IndexScore:
    link = "logit" if isinstance(model, Logit) else "probit"
    written = "the covariates" if model.terms is None else model.terms
    if (score := on_columns(design, design.terms(model.terms), link, written)) is None:
        raise unconverged(design, link)
    return score


def balancing(design: Design, model: Balancing, target: str) -> IndexScore:
    """Imai and Ratkovic's (2014) just-identified score. Its moments are the balance conditions, and
    they stack on an estimator's as a logit's do."""
    by_likelihood = binary_choice(design, Logit(model.terms))
    if by_likelihood.certain.any():  # separated rows cannot be balanced, and are trimmed first
        return by_likelihood
    written = "the covariates" if model.terms is None else model.terms
    score = on_columns(design, design.terms(model.terms), "logit", written, target)
    if score is None or score.equation is None or not _is_solved(score):
        raise IvqteError(
            f"No weights balance {written} exactly: the arms of {design.assignment_name} overlap too "
            'little. Give Balancing() fewer terms, or use propensity="auto".'
        )
    equation = replace(score.equation, log_likelihood=None, fixed_effects=None)
    return replace(score, description=f"logit that balances {written}", equation=equation)


def _is_solved(score: IndexScore) -> bool:
    in_levels = score.effects.sums(score.residual) if score.effects else 0.0
    return bool(np.abs(np.append(score.residual @ score.basis[:], in_levels)).max() < _BALANCED)


def on_terms(design: Design, model: Logit | Probit | Series) -> IndexScore:
    if isinstance(model, Series):
        return least_squares(design, model)
    return binary_choice(design, model)


def unconverged(design: Design, link: str) -> IvqteError:
    return IvqteError(
        f"The {link} for {design.assignment_name} did not converge. Drop rare categories or "
        "extreme values from its terms."
    )


def on_columns(
    design: Design, terms: Matrix, link: str, written: str, loss: str = "ml"
) -> IndexScore | None:
    """A logit or a probit, or None if its search ended neither at an optimum nor in separation.
    `loss` is a kind of `links.loss`."""
    if terms.effects:
        return _with_effects(design, terms, terms.effects, link, written, loss)
    mapping = orthonormal_basis(terms.values, design.weights)
    basis = Mapped.if_long(mapping, terms.values)
    minimum = maximum_likelihood(basis, design.assignment, design.weights, link, loss)
    index = basis @ minimum.point
    values = rowwise(lambda part: links.response(link, part)[0], index)
    slope = rowwise(lambda part: links.response(link, part)[1], index)
    certain = (values == 0) | (values == 1)
    if minimum.ending != "converged":
        # The likelihood rises for ever in some direction, and the rows that it moves are separated.
        certain |= np.abs(design.assignment - values) < _SEPARATED
        if not certain.any():
            return None
    residual = rowwise(
        lambda z, part: -links.loss(link, loss, z, part)[1], design.assignment, index
    )
    residual *= design.weights
    description = f"{link} on {written}" if terms.names else "constant"
    bread = np.linalg.pinv(minimum.hessian, hermitian=True)
    names = (*(terms.names[j] for j in mapping.kept), CONSTANT)
    to_columns = mapping.to_columns()[[*mapping.kept, -1]]
    equation = Equation(names, to_columns, minimum.point, -minimum.value * design.observations)
    return IndexScore(values, description, certain, basis, slope, residual, bread, equation)


def _with_effects(
    design: Design, terms: Matrix, effects: Effects, link: str, written: str, loss: str
) -> IndexScore | None:
    """A level with one value of the assignment has an infinite effect, and is left out of the fit."""
    assignment = design.assignment
    signs = bordered.separated(effects, assignment, design.weights)
    weights = design.weights * (signs == 0)
    span = Span.beside(terms.values, weights if weights.any() else design.weights, effects)
    columns = bordered.Bordered(span.basis, effects)
    index, converged = bordered.binary_choice(columns, assignment, weights, link, loss)
    values, slope, _ = links.response(link, index)
    values, slope = np.where(signs == 0, values, signs > 0), slope * (signs == 0)
    certain = (values == 0) | (values == 1)
    if not converged:
        if not (separated := (np.abs(assignment - values) < _SEPARATED) & (signs == 0)).any():
            return None
        certain |= separated
    losses, gradient, curve = links.loss(link, loss, assignment, index)
    inverse, kept = bordered.Inverse(columns, weights * curve), span.mapping.kept
    equation = Equation(
        names=tuple(terms.names[j] for j in kept),
        to_columns=span.mapping.rotation[kept],
        point=(span.weights * index) @ span.basis / span.weights.sum(),
        log_likelihood=-(weights @ losses) * design.observations,
        fixed_effects=(link, terms),
    )
    fit = (inverse.columns, slope, -weights * gradient, inverse.core, equation)
    return IndexScore(values, f"{link} on {written}", certain, *fit, within=inverse.within)


def maximum_likelihood(
    basis: Floats, outcome: Floats, weights: Floats, link: str, loss: str = "ml"
) -> newton.Minimum:
    """A binary-choice fit on an orthonormal basis, warm-started on a subsample when it is long."""
    start = np.zeros(basis.shape[1])
    if (stride := len(basis) // _WARM_START_ROWS) >= 4:
        subsample, share = np.asfortranarray(basis[::stride]), weights[::stride]
        rough = maximum_likelihood(subsample, outcome[::stride], share / share.sum(), link, loss)
        if rough.ending == "converged":
            start = rough.point
    return newton.minimise(newton.index_objective(basis, outcome, weights, link, loss), start)


def plain_logit(design: Design) -> Callable[[Floats], Floats]:
    """From any rows' covariates to their score, for an estimator that has none of its own."""
    mapping = orthonormal_basis(columns := design.covariates.values, design.weights)
    minimum = maximum_likelihood(mapping(columns), design.assignment, design.weights, "logit")
    return lambda covariates: np.asarray(expit(mapping(covariates) @ minimum.point))


def separating_columns(columns: Floats, names: tuple[str, ...], outcome: Floats) -> list[str]:
    """The columns along which the rows with `outcome` 0 and 1 do not interleave."""
    separating = []
    for name, column in zip(names, columns.T, strict=True):
        one, zero = column[outcome == 1], column[outcome == 0]
        if np.ptp(column) > 0 and (one.min() >= zero.max() or zero.min() >= one.max()):
            separating.append(name)
    return separating
