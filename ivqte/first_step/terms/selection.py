"""Lagrange multiplier (LM) tests of omitted terms, and forward selection by those tests.

A model has solved Σ residual × x = 0 in its own columns x. For omitted terms t, the statistic is

    LM = s' V⁻¹ s,   with s = Σ residual × (t - B'x) and V the variance of s,

where B regresses t on x under the weights of the model's Hessian. It is chi-square if the model is
right. No model is refitted, so one pass over the rows tests every candidate.

`LMTests.select` is the one selector. It chooses the score's terms, the flexible regression's, and
the steps of both.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, fdtrc

from ivqte.design.data import Design
from ivqte.first_step.terms.candidates import Block, Candidates, Group, centred_ranks
from ivqte.numerics.arrays import Floats, blocks, effective_rows
from ivqte.numerics.bordered import Span
from ivqte.numerics.effects import Effects, Within
from ivqte.variance.units import Units

# Bonferroni's bound on the probability that some block is taken to predict a linear outcome. It is
# generous, as a needless term costs a little variance and a missing one costs bias.
PREDICTIVE_LEVEL = 0.2
_NEW = 1e-6  # the share of a term's variance that the model must leave, for the term to be new

_Terms = Callable[[slice], Floats]  # from some rows to the omitted terms × those rows


@dataclass(frozen=True)
class Fitted:
    """A model that solved Σ residual × basis = 0. The residuals include the sampling weights."""

    basis: Floats
    residual: Floats
    variance: Floats  # of each residual, if the model is right
    curvature: Floats  # minus each residual's derivative in its index
    units: Units
    effects: Effects | None = None  # that the model has besides its basis


def outcome_ranks(design: Design) -> Floats:
    """Ranks within each treatment group, which are blind to the outcome's units and tails."""
    ranks = np.empty(design.size)
    for rows in (np.flatnonzero(design.treatment == value) for value in (0, 1)):
        ranks[rows] = centred_ranks(design.outcome[rows], design.weights[rows])(slice(None))
    return ranks


def regression(
    design: Design, columns: Floats, response: Floats, effects: Effects | None = None
) -> Fitted:
    """Weighted least squares, with homoskedastic errors as its model."""
    weights = design.weights
    span = Span.beside(columns, weights, effects)
    residual = response - span.fitted(response)
    mean_square = max(np.average(residual**2, weights=weights), 1e-12)
    variance = design.units.per_repeat(weights**2 * mean_square)
    return Fitted(span.basis, weights * residual, variance, weights, design.units, effects)


@dataclass(frozen=True)
class Moments:
    """The sums s and their covariance V, with each term divided by its scale."""

    sums: Floats
    covariance: Floats
    clusters: float  # the effective number behind the covariance
    scales: Floats

    def whitener(self, terms: list[int]) -> Floats:
        """W with W'VW = I on these terms. It has a column for each direction that is new."""
        if len(terms) == 1:  # the usual case, which needs no decomposition
            variance = self.covariance[terms[0], terms[0]]
            return np.array([[variance**-0.5] if variance > _NEW else []])
        variances, axes = np.linalg.eigh(self.covariance[terms][:, terms])
        return np.asarray(axes[:, variances > _NEW] / np.sqrt(variances[variances > _NEW]))

    def p_value(self, terms: list[int]) -> float:
        """From the chi-square, or with clusters from Hotelling's T²."""
        ratios = self.sums[terms] @ self.whitener(terms)
        statistic, count = ratios @ ratios, len(ratios)
        if not count or self.clusters < count + 1:
            return 1.0
        if np.isinf(self.clusters):
            return float(chdtrc(count, statistic))
        degrees = self.clusters - count
        return float(fdtrc(count, degrees, statistic * degrees / (count * self.clusters)))

    def slopes(self, terms: list[int]) -> Floats:
        """V⁻¹s: the coefficients that these terms would get, to first order and up to a scale."""
        whitener, out = self.whitener(terms), np.zeros(len(self.sums))
        out[terms] = whitener @ (self.sums[terms] @ whitener)
        return np.divide(out, self.scales, out=out, where=self.scales > 0)

    def along(self, slopes: Floats) -> "Moments":
        """Of the single term that combines the terms with these `slopes`."""
        unit = slopes * self.scales / (np.linalg.norm(slopes * self.scales) or 1.0)
        variance = np.array([[unit @ self.covariance @ unit]])
        return Moments(np.array([self.sums @ unit]), variance, self.clusters, np.ones(1))

    def given(self, terms: list[int]) -> "Moments":
        """What would be left, to first order, if the model had these terms."""
        whitener = self.whitener(terms)
        slopes = self.covariance[:, terms] @ whitener
        sums = self.sums - slopes @ (self.sums[terms] @ whitener)
        return replace(self, sums=sums, covariance=self.covariance - slopes @ slopes.T)


@dataclass(frozen=True)
class LMTests:
    """The tests of some blocks against one model, under one or two estimates of the variance.

    The model's own variance, which comes first, misleads with clusters, and the robust one misleads
    with a rare arm. So a p-value is the larger of the two.
    """

    blocks: Sequence[Block]
    moments: Sequence[Moments]

    @staticmethod
    def of(model: Fitted, candidates: Candidates, blocks: Sequence[Block]) -> "LMTests":
        terms = partial(candidates.values, blocks)
        return LMTests(blocks, [moments(model, terms, robust=kind)[0] for kind in (False, True)])

    @cached_property
    def _starts(self) -> dict[Block, int]:
        starts = np.cumsum([0, *(block.width for block in self.blocks)]).tolist()
        return dict(zip(self.blocks, starts, strict=False))

    def terms(self, group: Sequence[Block]) -> list[int]:
        return [self._starts[block] + j for block in group for j in range(block.width)]

    def p_value(self, group: Sequence[Block]) -> float:
        return max(version.p_value(self.terms(group)) for version in self.moments)

    def select(
        self, levels: Mapping[Group, float], room: int, given: Sequence[Block] = ()
    ) -> list[Block]:
        """Forward selection, beyond the blocks that are `given`.

        Take the group with the least p-value, among those that are significant at their `levels`
        and whose new columns fit in the `room`. Test the others given that one, and repeat.
        """
        versions = [m.given(self.terms(given)) if given else m for m in self.moments]
        pending, chosen = {group: self.terms(group) for group in levels}, list[Block]()
        while True:
            p_values = {
                group: p_value
                for group, terms in pending.items()
                if versions[0].p_value(terms) < levels[group]  # which spares most the second test
                and (p_value := max(m.p_value(terms) for m in versions)) < levels[group]
                and versions[0].whitener(terms).shape[1] <= room
            }
            if not p_values:
                return list(dict.fromkeys(chosen))
            best = min(p_values, key=p_values.__getitem__)
            chosen += best
            room -= versions[0].whitener(terms := pending.pop(best)).shape[1]
            versions = [m.given(terms) for m in versions]


def moments(model: Fitted, terms: _Terms, *others: Floats, robust: bool) -> list[Moments]:
    """The model's moments, and then those of any `others`: further residuals of the same variance.

    V is the model's own, or with `robust` that of the residuals, summed within clusters. The rows
    are read a block at a time, so the omitted terms are never in memory at once.
    """
    size, width = model.basis.shape
    total = width + len(terms(slice(1)))
    sums = np.zeros((1 + len(others), total))
    meat, hessian = np.zeros((total, total)), np.zeros((width, total))
    clusters = model.units.clusters if robust else None
    by_cluster = np.zeros((0 if clusters is None else clusters.max() + 1, total))
    scale = model.residual if robust else np.sqrt(model.variance)
    if robust and clusters is None and model.units.repeats is not None:
        scale = scale / np.sqrt(model.units.repeats)
    ratio = None if robust else _information_ratio(model)
    levels, squares = _levels(model, terms), np.zeros(total)
    for rows in blocks(size, min(total, 128)):
        part = np.vstack([model.basis[rows].T, terms(rows)])
        if model.effects:
            squares += np.einsum("kn,kn,n->k", part, part, scale[rows] ** 2)
            part -= model.effects.spread(levels, rows).T
        sums += np.array([residual[rows] for residual in (model.residual, *others)]) @ part.T
        if ratio is None:
            hessian += (part[:width] * model.curvature[rows]) @ part.T
        if clusters is None:
            part *= scale[rows]
            meat += part @ part.T
        else:
            present, places = np.unique(clusters[rows], return_inverse=True)
            adder = sparse.csr_array((scale[rows], (places, np.arange(len(places)))))
            by_cluster[present] += adder @ part.T
    if ratio is not None:
        hessian = ratio * meat[:width]
    count = np.inf
    if clusters is not None:
        mass = np.bincount(clusters, model.variance)
        count = effective_rows(mass)
        by_cluster -= np.outer(mass / mass.sum(), sums[0])
        meat = by_cluster.T @ by_cluster
    slopes = np.linalg.pinv(hessian[:, :width], 1e-12, hermitian=True) @ hessian[:, width:]
    scales = np.sqrt((squares if model.effects else np.diag(meat))[width:])
    net = np.vstack([-slopes, np.eye(total - width)]) / np.where(scales > 0, scales, 1.0)
    covariance = net.T @ meat @ net
    return [Moments(line @ net, covariance, count, scales) for line in sums]


def _information_ratio(model: Fitted) -> float | None:
    """Curvature over variance, if that is the same in every row, as in an unweighted logit. The
    Hessian is then that multiple of the model's own meat, and need not be summed."""
    ratio = float(model.curvature.sum() / model.variance.sum())
    parts = blocks(len(model.variance), 4)
    equal = (np.allclose(model.curvature[r], ratio * model.variance[r], 1e-9, 0.0) for r in parts)
    return ratio if all(equal) else None


def _levels(model: Fitted, terms: _Terms) -> Floats:
    """The coefficients of the model's columns and of the terms on its fixed effects."""
    if (effects := model.effects) is None:
        return np.empty(0)
    sums: Floats | float = 0.0
    for rows in blocks(len(model.basis), 1, max(2**13, effects.width)):
        part = np.vstack([model.basis[rows].T, terms(rows)]) * model.curvature[rows]
        sums += effects.take(rows).sums(part.T)
    return Within(effects, model.curvature).solve(np.asarray(sums))
