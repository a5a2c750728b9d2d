"""Score (Lagrange multiplier) tests for terms that a fitted model leaves out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from ivqte.design.data import Design
from ivqte.numerics.arrays import Floats, blocks, effective_rows
from ivqte.numerics.bordered import Span
from ivqte.numerics.effects import Effects, Within
from ivqte.variance.units import Units

_NEW = 1e-6  # the share of a term's variance that the model must leave, for the term to be new


@dataclass(frozen=True)
class Fitted:
    """A model that solved Σ residual × basis = 0."""

    basis: Floats
    residual: Floats
    variance: Floats  # of each residual, if the model is right
    curvature: Floats  # minus each residual's derivative in its index
    units: Units
    effects: Effects | None = None  # that the model has besides its basis

    @staticmethod
    def of(
        design: Design,
        basis: Floats,
        residual: Floats,
        variance: Floats,
        curvature: Floats,
        effects: Effects | None = None,
    ) -> "Fitted":
        repeats = design.units.repeats
        variance = variance if repeats is None else variance / repeats
        return Fitted(basis, residual, variance, curvature, design.units, effects)


def regression(
    design: Design, columns: Floats, response: Floats, effects: Effects | None = None
) -> Fitted:
    weights = design.weights
    span = Span.beside(columns, weights, effects)
    residual = response - span.fitted(response)
    variance = weights**2 * max(np.average(residual**2, weights=weights), 1e-12)
    return Fitted.of(design, span.basis, weights * residual, variance, weights, effects)


@dataclass(frozen=True)
class Evidence:
    """Σ residual × term for each term, and the covariance of those sums if the model is right."""

    sums: Floats
    covariance: Floats
    clusters: float  # the effective number behind the covariance
    units: Floats  # each term was divided by this

    def _whitener(self, terms: Sequence[int]) -> Floats:
        if len(terms) == 1:  # the usual case, which needs no decomposition
            variance = self.covariance[terms[0], terms[0]]
            return np.array([[variance**-0.5] if variance > _NEW else []])
        variances, axes = np.linalg.eigh(self.covariance[terms][:, terms])
        return np.asarray(axes[:, variances > _NEW] / np.sqrt(variances[variances > _NEW]))

    def rank(self, terms: Sequence[int]) -> int:
        return int(self._whitener(terms).shape[1])

    def p_value(self, terms: Sequence[int]) -> float:
        ratios = self.sums[list(terms)] @ self._whitener(terms)
        statistic, count = ratios @ ratios, len(ratios)
        if not count or self.clusters < count + 1:
            return 1.0
        if np.isinf(self.clusters):
            return float(chdtrc(count, statistic))
        spare = self.clusters - count  # Hotelling's T²
        return float(fdtrc(count, spare, statistic * spare / (count * self.clusters)))

    def slopes(self, terms: Sequence[int]) -> Floats:
        """The coefficients that these terms would get, to first order and up to a scale."""
        whitener, out = self._whitener(terms), np.zeros(len(self.sums))
        out[list(terms)] = whitener @ (self.sums[list(terms)] @ whitener)
        return np.divide(out, self.units, out=out, where=self.units > 0)

    def along(self, slopes: Floats) -> "Evidence":
        """The evidence for one combination of the terms."""
        unit = slopes * self.units / (np.linalg.norm(slopes * self.units) or 1.0)
        variance = np.array([[unit @ self.covariance @ unit]])
        return Evidence(np.array([self.sums @ unit]), variance, self.clusters, np.ones(1))

    def given(self, terms: Sequence[int]) -> "Evidence":
        """What would be left, to first order, if the model had these terms."""
        whitener = self._whitener(terms)
        slopes = self.covariance[:, terms] @ whitener
        explained = slopes @ (self.sums[list(terms)] @ whitener)
        return replace(
            self, sums=self.sums - explained, covariance=self.covariance - slopes @ slopes.T
        )


def evidence(
    model: Fitted, terms: Callable[[slice], Floats], robust: bool, *others: Floats
) -> list[Evidence]:
    """`terms` gives the left-out terms × some rows. The covariance is the model's own, or with
    `robust` that of the residuals, summed within clusters. Any `others` are further residuals of
    the same variance, and each gets its own evidence after the model's."""
    size, width = model.basis.shape
    total = width + len(terms(slice(1)))
    residuals = (model.residual, *others)
    sums = np.zeros((len(residuals), total))
    spread, hessian = np.zeros((total, total)), np.zeros((width, total))
    clusters = model.units.clusters if robust else None
    by_cluster = np.zeros((0 if clusters is None else clusters.max() + 1, total))
    scale = model.residual if robust else np.sqrt(model.variance)
    if robust and clusters is None and model.units.repeats is not None:
        scale = scale / np.sqrt(model.units.repeats)
    ratio = model.curvature.sum() / model.variance.sum()  # constant in an unweighted logit
    alike = not robust and all(
        np.allclose(model.curvature[r], ratio * model.variance[r], 1e-9, 0.0)
        for r in blocks(size, 4)
    )
    levels, squares = _levels(model, terms), np.zeros(total)
    for rows in blocks(size, min(total, 128)):
        part = np.vstack([model.basis[rows].T, terms(rows)])
        if model.effects:
            squares += np.einsum("kn,kn,n->k", part, part, scale[rows] ** 2)
            part -= model.effects.spread(levels, rows).T
        sums += np.array([each[rows] for each in residuals]) @ part.T
        if not alike:
            hessian += (part[:width] * model.curvature[rows]) @ part.T
        if clusters is None:
            part *= scale[rows]
            spread += part @ part.T
        else:
            present, places = np.unique(clusters[rows], return_inverse=True)
            adder = sparse.csr_array((scale[rows], (places, np.arange(len(places)))))
            by_cluster[present] += adder @ part.T
    hessian, count = ratio * spread[:width] if alike else hessian, np.inf
    if clusters is not None:
        mass = np.bincount(clusters, model.variance)
        count = effective_rows(mass)
        by_cluster -= np.outer(mass / mass.sum(), sums[0])
        spread = by_cluster.T @ by_cluster
    slopes = np.linalg.pinv(hessian[:, :width], 1e-12, hermitian=True) @ hessian[:, width:]
    net = np.vstack([-slopes, np.eye(total - width)])
    length = np.sqrt((squares if model.effects else np.diag(spread))[width:])
    net /= np.where(length > 0, length, 1.0)
    covariance = net.T @ spread @ net
    return [Evidence(each @ net, covariance, count, length) for each in sums]


def _levels(model: Fitted, terms: Callable[[slice], Floats]) -> Floats:
    """The coefficients of the model's columns and of the terms on its fixed effects."""
    if (effects := model.effects) is None:
        return np.empty(0)
    sums: Floats | float = 0.0
    for rows in blocks(len(model.basis), 1, max(2**13, effects.width)):
        part = np.vstack([model.basis[rows].T, terms(rows)]) * model.curvature[rows]
        sums += effects.take(rows).sums(part.T)
    return Within(effects, model.curvature).solve(np.asarray(sums))


def places(widths: Sequence[int]) -> list[list[int]]:
    """The positions of consecutive groups of terms."""
    ends = np.cumsum(widths, dtype=int)
    return [list(range(end - width, end)) for end, width in zip(ends, widths, strict=True)]


def p_value(found: Sequence[Evidence], terms: Sequence[int]) -> float:
    """The model's variance misleads with clusters, and the residuals' with a rare arm, so a term
    counts as missing only as far as both say so."""
    return max(each.p_value(terms) for each in found)


def select(
    found: Sequence[Evidence],
    groups: Sequence[list[int]],
    levels: Sequence[float],
    room: int,
) -> list[int]:
    """Take the most significant group, given those before, while one is below its level and fits
    in the `room` for terms."""
    chosen: list[int] = []
    while True:
        chances = [
            (chance, j)
            for j, terms in enumerate(groups)
            if j not in chosen
            and found[0].p_value(terms) < levels[j]
            and (chance := p_value(found, terms)) < levels[j]
            and found[0].rank(terms) <= room
        ]
        if not chances:
            return chosen
        chosen.append(min(chances)[1])
        room -= found[0].rank(groups[chosen[-1]])
        found = [each.given(groups[chosen[-1]]) for each in found]
