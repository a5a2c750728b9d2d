"""The coefficients of fixed effects and their covariance, for a formula that writes them as C(g).

No column is made for any level. With dummies D, other regressors X and their coefficients b, the
levels' effects a solve D'W m = 0, where m is the residual or the rank score. So their influence is

    (D'JD)⁻¹ (D'W m - D'JX × the influence of b),

where J holds the derivatives of W m. A dummy's coefficient is its level's effect less the base level's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ivqte.base.limits import require_memory
from ivqte.design.data import Design
from ivqte.first_step.scores.compliers import Reweighted
from ivqte.first_step.scores.score import IndexScore
from ivqte.formula.fixed_effects import FixedEffects
from ivqte.formula.roles import CONSTANT
from ivqte.numerics.arrays import Floats, Ints
from ivqte.numerics.effects import Within
from ivqte.variance.sandwich import Variance, signed_sum
from ivqte.variance.units import Units

_DENSE_SUMS = 0.05  # the share of filled entries from which a dense product is the faster


@dataclass(frozen=True)
class Equations:
    """Each level's weighted sum of `moments` is zero, and `within` has their derivatives."""

    within: Within
    moments: Floats


@dataclass(frozen=True)
class Levels:
    values: Floats  # quantiles × levels
    columns: Callable[[], Floats]  # those of the other terms
    equations: Callable[[int], Equations | None]  # at each quantile, if it has standard errors
    kappa: Reweighted | None


def linear_levels(
    design: Design,
    columns: Callable[[], Floats],
    values: Floats,
    weights: Floats,
    kappa: Reweighted | None = None,
) -> Levels | None:
    """Those of a linear fit under `weights`. `values` end with the constant."""
    if design.effects is None or design.within is None:
        return None
    left = design.outcome - columns() @ values[:-1]
    levels, within = design.within.levels(left), design.within
    if kappa is not None:  # a level whose weights cancel keeps its mean
        within = Within(design.effects, weights)
        levels += within.levels(design.within.less(left, levels))

    def equations(_: int) -> Equations:
        return Equations(within, within.less(design.outcome - columns() @ values[:-1], levels))

    return Levels(levels[None], columns, equations, kappa)


@dataclass(frozen=True)
class Dummies:
    """A table's terms with the dummies and the constant among them."""

    terms: tuple[str, ...]
    mapping: Any  # sparse, from the other terms and then the levels to `terms`
    others: Ints  # where those other terms stand

    @staticmethod
    def of(design: Design, terms: tuple[str, ...]) -> "Dummies | None":
        """None if they are absorbed, or if trimming has left some that others span."""
        effects = design.effects
        if effects is None or design.roles.absorbed:
            return None
        if effects.rank < np.count_nonzero(effects.sizes) - len(effects.ids) + 1:
            return None
        lead = len(terms) - len(design.covariates.names)
        places = [-1] * lead + list(design.covariates.term_of)
        names, rows, constant = list(terms), [{j: 1.0} for j in range(len(terms))], {}
        for factor, span in enumerate(effects.spans):
            present = np.flatnonzero(effects.sizes[span]).tolist()
            labels = effects.dummy_names(factor)
            base, start = present.pop(-1 if present[0] else 0), len(terms) + span.start
            names += [labels[level] for level in present]
            rows += [{start + level: 1.0, start + base: -1.0} for level in present]
            places += [effects.term_of[factor]] * len(present)
            constant[start + base] = 1.0
        order = np.argsort(places, kind="stable")  # that of the formula
        ordered = [*(rows[j] for j in order), constant]
        entries = np.array([(v, i, j) for i, row in enumerate(ordered) for j, v in row.items()]).T
        shape = (len(ordered), len(terms) + effects.width)
        mapping = sparse.csr_array((entries[0], tuple(entries[1:].astype(int))), shape)
        others = np.argsort(order)[: len(terms)]
        return Dummies((*(names[j] for j in order), CONSTANT), mapping, others)

    def joined(self, values: Floats, levels: Floats) -> tuple[tuple[str, ...], Floats]:
        return self.terms, (self.mapping @ np.hstack([values, levels]).T).T

    def units_behind(self, effects: FixedEffects, units: Units, size: int) -> Floats:
        """For each term, the fewest rows or clusters in a level that it compares."""
        fewest = effects.sums(np.ones(size) if units.repeats is None else units.repeats)
        for way in units.ways:
            cells = _summed(effects.dummies(np.ones(size)), way, None)
            fewest = np.minimum(fewest, np.bincount(cells.tocoo().col, minlength=effects.width))
        counts = np.append(np.full(len(self.others), np.inf), fewest)[self.mapping.indices]
        return np.asarray(np.minimum.reduceat(counts, self.mapping.indptr[:-1]))

    def covariance(
        self, design: Design, levels: Levels, influence: Floats, variance: Variance
    ) -> Floats:
        """`influence` is that of the other terms. Every influence function is a combination of a
        few dense columns and of sparse ones, so their covariance is taken through that map."""
        require_room(design, len(levels.values))
        parts = _Parts(design, levels, np.nan_to_num(influence), self.mapping)
        signed, units = [], variance.units
        for sign, ids in units.signed():
            sums = _summed(parts.columns, ids, units.repeats)
            if sums.nnz > _DENSE_SUMS * np.prod(sums.shape) and sums.shape[0] <= 4 * sums.shape[1]:
                meat = (sums := sums.toarray()).T @ sums
            else:
                meat = (sums.T @ sums).toarray()
            meat *= sign * variance.factor(ids, design.size)
            signed.append(parts.to_estimates(parts.to_estimates(meat).T))
        cov = signed_sum(signed)
        lost = np.repeat([not equations for equations in parts.equations], len(self.terms))
        cov[lost] = cov[:, lost] = np.nan
        return cov


def _summed(columns: Any, ids: Ints | None, repeats: Floats | None) -> Any:
    """The sums of sparse `columns` within each unit, as `Variance` makes them of dense ones."""
    if ids is None:
        return columns if repeats is None else sparse.diags_array(repeats**-0.5) @ columns
    return sparse.csc_array((np.ones(len(ids)), ids, np.arange(len(ids) + 1))).tocsr() @ columns


class _Parts:
    """The columns that the influence functions are made of, and the map from their sums."""

    def __init__(self, design: Design, levels: Levels, influence: Floats, mapping: Any) -> None:
        assert design.effects is not None
        self._effects, self._kappa, self._mapping = design.effects, levels.kappa, mapping
        self._terms = levels.columns()
        self.equations = [levels.equations(j) for j in range(len(levels.values))]
        kappa, score = levels.kappa, levels.kappa and levels.kappa.score
        self._score = score if isinstance(score, IndexScore) else None
        hc_factor = np.ones(design.size)
        if self._score and self._score.hc_factor is not None:
            hc_factor = self._score.hc_factor
        parts = {"terms": influence, "mean": (design.weights * hc_factor)[:, None]}
        if score := self._score:
            parts["score"] = score.basis[:] * (score.residual * hc_factor)[:, None]
            if score.within:
                parts["score levels"] = score.within.effects.dummies(score.residual * hc_factor)
        for j, equations in enumerate(self.equations):
            if equations is not None:
                moments = (kappa or design).weights * hc_factor * equations.moments
                parts[str(j)] = design.effects.dummies(moments)
        self._names, self._ends = list(parts), np.cumsum([part.shape[1] for part in parts.values()])
        self.columns = sparse.hstack(list(map(sparse.csr_array, parts.values())), format="csr")

    def to_estimates(self, sums: Floats) -> Floats:
        """From a row for each of the columns to a row for each estimate, by the module's formula."""
        part = dict(zip(self._names, np.split(sums, self._ends[:-1]), strict=True))
        score, kappa, effects = self._score, self._kappa, self._effects
        if score and score.within:
            part["score levels"] = score.within.solve(part["score levels"])
        out = []
        for j, terms in enumerate(np.split(part["terms"], len(self.equations))):
            levels = np.zeros((effects.width, sums.shape[1]))
            if equations := self.equations[j]:
                imbalance = part[str(j)].copy()
                if kappa:  # the weights were normalised to sum to one
                    totals = effects.sums(kappa.weights * equations.moments)
                    imbalance -= totals[:, None] * part["mean"]
                if kappa and score:  # and the propensity score in them was estimated
                    gains = effects.dummies(equations.moments * kappa.sensitivity * score.slope).T
                    imbalance += gains @ score.basis[:] @ score.bread @ part["score"]
                    if score.within:
                        ones = score.within.effects.dummies(np.ones(len(score.slope)))
                        imbalance += gains @ ones @ part["score levels"]
                levels = equations.within.solve(imbalance)
                levels -= equations.within.levels(self._terms) @ terms
            out.append(self._mapping @ np.vstack([terms, levels]))
        return np.vstack(out)


def require_room(design: Design, quantiles: int) -> None:
    """Raise if a regression is to report more dummies than their covariance has room for."""
    if design.effects and not design.roles.absorbed:
        count = quantiles * (len(design.regressor_names) + design.levels)
        require_memory(
            5 * (count + design.effects.width) ** 2,
            f"The covariance of {count:,} coefficients",
            f"Put {design.effect_names} in absorb=, which does not report them.",
        )
