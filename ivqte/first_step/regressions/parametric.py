"""Parametric outcome regressions, for when there are too many covariates for a kernel."""

import numpy as np
from scipy.special import expit, logsumexp

from ivqte.design.data import Design
from ivqte.errors import IvqteError, listing
from ivqte.first_step.regressions.imputation import Augmented, Fixed
from ivqte.first_step.scores.score import maximum_likelihood
from ivqte.first_step.terms import series
from ivqte.formula.terms import Matrix
from ivqte.numerics import newton
from ivqte.numerics.arrays import Floats, Ints, mid_ranks
from ivqte.numerics.linalg import gram, orthonormal_basis


def cross_validated_terms(design: Design, stacked: Matrix) -> tuple[Matrix, str]:
    """The power series that the more demanding arm's cross-validation asks for."""
    names, blocks = zip(*series.covariate_blocks(stacked), strict=True)
    ranks = mid_ranks(design.outcome, design.weights)
    last = 0
    for rows in design.arms:
        in_arm, clusters = [block[rows] for block in blocks], design.units.take(rows).clusters
        chosen = series.cross_validated(in_arm, ranks[rows], design.weights[rows], clusters)[1]
        last = max(last, chosen)
    values = np.hstack(blocks[: last + 1])
    labels = (*stacked.names, *["a higher power"] * (values.shape[1] - len(stacked.names)))
    return Matrix(values, labels, tuple(range(len(labels)))), names[last]


def bases(terms: Matrix, rows: Ints, targets: Ints, weights: Floats) -> tuple[Floats, Floats]:
    """An orthonormal basis on `rows`, and the same functions at `targets`, if they fix them."""
    mapping = orthonormal_basis(terms.values[rows], weights)
    both = terms.values[np.append(rows, targets)]
    if lost := sorted(set(orthonormal_basis(both, np.ones(len(both))).kept) - set(mapping.kept)):
        raise IvqteError(
            f"There is no overlap in {listing(dict.fromkeys(terms.names[j] for j in lost))}: it "
            "varies in the counterfactual data, but not within one treatment arm. Drop the term, "
            "or the counterfactual rows that have no counterpart."
        )
    return mapping(terms.values[rows]), mapping(terms.values[targets])


def least_squares(basis: Floats, at_targets: Floats, weights: Floats) -> Augmented:
    """Distribution regression with a linear link."""
    solver = basis * (weights / weights.sum())[:, None]
    return Augmented(Fixed(np.zeros(len(basis)), len(at_targets)), basis, at_targets, solver)


def tilt_objective(centred: Floats, weights: Floats) -> newton.Objective:
    """log Σ weights × exp(centred × λ), whose minimum makes the tilted mean of `centred` zero."""

    def objective(point: Floats) -> tuple[float, Floats, Floats]:
        index = centred @ point + np.log(weights)
        value = logsumexp(index)
        tilted = np.exp(index - value)
        mean = tilted @ centred
        return float(value), mean, gram(centred, tilted) - np.outer(mean, mean)

    return objective


def density_ratio(basis: Floats, at_targets: Floats, weights: Floats, shares: Floats) -> Augmented:
    """Reweighting by a log-linear density ratio that matches the targets' means exactly.

    This is entropy balancing (Hainmueller 2012). Its influence function is that of a regression
    under the new weights, which is why one is attached though it changes no weight.
    """
    centred = (basis - shares @ at_targets)[:, 1:]
    tilted = weights
    if centred.shape[1]:
        minimum = newton.minimise(tilt_objective(centred, weights), np.zeros(centred.shape[1]))
        if minimum.ending != "converged":
            raise IvqteError(
                "There is no overlap: no reweighting of one arm reaches the counterfactual means "
                "of the terms. Use fewer terms, or smoother=Series(...), which extrapolates."
            )
        index = centred @ minimum.point
        tilted = weights * np.exp(index - index.max())
    tilted = tilted / tilted.sum()
    solver = np.linalg.solve(gram(basis, tilted), basis.T * tilted).T
    return Augmented(Fixed(tilted, len(at_targets)), basis, at_targets, solver)


def logit_take_up(
    basis: Floats, at_targets: Floats, treatment: Floats, weights: Floats
) -> tuple[Augmented, Floats, Floats]:
    """A logit's linear approximation in the treatment, its residuals, and its fit at the targets."""
    minimum = maximum_likelihood(basis, treatment, weights, "logit")
    # Under separation the search ends with those rows' scores at zero or one, as they should be.
    if minimum.ending not in ("converged", "diverging"):
        raise IvqteError("The terms predict the treatment perfectly in some rows. Use fewer terms.")
    score = expit(at_targets @ minimum.point)
    solver = basis @ np.linalg.pinv(minimum.hessian, 1e-10, hermitian=True) * weights[:, None]
    slopes = at_targets * (score * (1 - score))[:, None]
    linear = Augmented(Fixed(np.zeros(len(basis)), len(score)), basis, slopes, solver)
    return linear, treatment - expit(basis @ minimum.point), score
