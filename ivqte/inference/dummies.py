"""The coefficients of factors that were held as levels, and their covariance, for a formula that
writes them as C(g). No column is made for any of them."""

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
    total: Reweighted | None  # the kappa weights


def linear_levels(
    design: Design,
    columns: Callable[[], Floats],
    values: Floats,
    weights: Floats,
    total: Reweighted | None = None,
) -> Levels | None:
    """Those of a linear fit under `weights`. `values` end with the constant."""
    if design.effects is None or design.within is None:
        return None
    left = design.outcome - columns() @ values[:-1]
    levels, within = design.within.levels(left), design.within
    if total is not None:  # a level whose weights cancel keeps its mean
        within = Within(design.effects, weights)
        levels += within.levels(design.within.less(left, levels))

    def equations(_: int) -> Equations:
        return Equations(within, within.less(design.outcome - columns() @ values[:-1], levels))

    return Levels(levels[None], columns, equations, total)


@dataclass(frozen=True)
class Dummies:
    """A table's terms with the dummies and the constant among them."""

    terms: tuple[str, ...]
    mapping: Any  # sparse, from the other terms and then the levels to `terms`
    others: Ints  # where those other terms stand

    @staticmethod
    def of(design: Design, terms: tuple[str, ...]) -> "Dummies | None":
        """None if they are absorbed, or if trimming has left some that others span."""
        held = design.effects
        if held is None or design.roles.absorbed:
            return None
        if held.rank < np.count_nonzero(held.sizes) - len(held.ids) + 1:
            return None
        lead = len(terms) - len(design.covariates.names)
        places = [-1] * lead + list(design.covariates.term_of)
        names, rows, constant = list(terms), [{j: 1.0} for j in range(len(terms))], {}
        for factor, span in enumerate(held.spans):
            present, own = np.flatnonzero(held.sizes[span]).tolist(), held.dummy_names(factor)
            base, start = present.pop(-1 if present[0] else 0), len(terms) + span.start
            names += [own[level] for level in present]
            rows += [{start + level: 1.0, start + base: -1.0} for level in present]
            places += [held.term_of[factor]] * len(present)
            constant[start + base] = 1.0
        order = np.argsort(places, kind="stable")
        ordered = [*(rows[j] for j in order), constant]
        entries = np.array([(v, i, j) for i, row in enumerate(ordered) for j, v in row.items()]).T
        shape = (len(ordered), len(terms) + held.width)
        mapping = sparse.csr_array((entries[0], tuple(entries[1:].astype(int))), shape)
        return Dummies(
            (*(names[j] for j in order), CONSTANT), mapping, np.argsort(order)[: len(terms)]
        )

    def joined(self, values: Floats, levels: Floats) -> tuple[tuple[str, ...], Floats]:
        return self.terms, (self.mapping @ np.hstack([values, levels]).T).T

    def units_behind(self, held: FixedEffects, units: Units, size: int) -> Floats:
        """For each term, the fewest rows or clusters in a level that it compares."""
        fewest = held.sums(np.ones(size) if units.repeats is None else units.repeats)
        for way in units.ways:
            cells = sparse.csr_array((np.ones(size), (way, np.arange(size)))) @ held.dummies(
                np.ones(size)
            )
            fewest = np.minimum(fewest, np.bincount(cells.tocoo().col, minlength=held.width))
        counts = np.append(np.full(len(self.others), np.inf), fewest)[self.mapping.indices]
        return np.asarray(np.minimum.reduceat(counts, self.mapping.indptr[:-1]))

    def covariance(
        self, design: Design, levels: Levels, influence: Floats, variance: Variance
    ) -> Floats:
        """`influence` is that of the other terms. Every influence function is a combination of a
        few dense columns and of sparse ones, so their covariance is carried through that map."""
        require_room(design, len(levels.values))
        parts = _Parts(design, levels, np.nan_to_num(influence), self.mapping)
        found, units = [], variance.units
        for sign, ids in units.signed():
            sums = _summed(parts.columns, ids, units.repeats)
            if sums.nnz > _DENSE_SUMS * np.prod(sums.shape) and sums.shape[0] <= 4 * sums.shape[1]:
                meat = (sums := sums.toarray()).T @ sums
            else:
                meat = (sums.T @ sums).toarray()
            meat *= sign * variance.factor(ids, design.size)
            found.append(parts.carried(parts.carried(meat).T))
        cov = signed_sum(found)
        lost = np.repeat([each is None for each in parts.equations], len(self.terms))
        cov[lost] = cov[:, lost] = np.nan
        return cov


def _summed(columns: Any, ids: Ints | None, repeats: Floats | None) -> Any:
    if ids is None:
        return columns if repeats is None else sparse.diags_array(repeats**-0.5) @ columns
    return sparse.csc_array((np.ones(len(ids)), ids, np.arange(len(ids) + 1))).tocsr() @ columns


class _Parts:
    """The columns that the influence functions are made of, and the map from their sums."""

    def __init__(self, design: Design, levels: Levels, influence: Floats, mapping: Any) -> None:
        assert design.effects is not None
        self._effects, self._total, self._mapping = design.effects, levels.total, mapping
        self._terms = levels.columns()
        self.equations = [levels.equations(j) for j in range(len(levels.values))]
        total, score = levels.total, levels.total and levels.total.score
        self._score = score if isinstance(score, IndexScore) else None
        factor = np.ones(design.size)
        if self._score and self._score.hc_factor is not None:
            factor = self._score.hc_factor
        parts = {"terms": influence, "mean": (design.weights * factor)[:, None]}
        if score := self._score:
            parts["score"] = score.basis[:] * (score.residual * factor)[:, None]
            if score.within:
                parts["score levels"] = score.within.effects.dummies(score.residual * factor)
        for j, each in enumerate(self.equations):
            if each is not None:
                moments = (total or design).weights * factor * each.moments
                parts[str(j)] = design.effects.dummies(moments)
        ends = np.cumsum([part.shape[1] for part in parts.values()])
        self._at = {
            k: slice(end - v.shape[1], end) for (k, v), end in zip(parts.items(), ends, strict=True)
        }
        self.columns = sparse.hstack(list(map(sparse.csr_array, parts.values())), format="csr")

    def carried(self, sums: Floats) -> Floats:
        """From a row for each of the columns to a row for each estimate."""
        part = {key: sums[at] for key, at in self._at.items()}
        score, total, effects = self._score, self._total, self._effects
        if score and score.within:
            part["score levels"] = score.within.solve(part["score levels"])
        out = []
        for j, terms in enumerate(np.split(part["terms"], len(self.equations))):
            levels = np.zeros((effects.width, sums.shape[1]))
            if each := self.equations[j]:
                own = part[str(j)].copy()
                if total:
                    own -= effects.sums(total.weights * each.moments)[:, None] * part["mean"]
                if total and score:
                    gains = effects.dummies(each.moments * total.sensitivity * score.slope).T
                    own += gains @ score.basis[:] @ score.bread @ part["score"]
                    if score.within:
                        ones = score.within.effects.dummies(np.ones(len(score.slope)))
                        own += gains @ ones @ part["score levels"]
                levels = each.within.solve(own) - each.within.levels(self._terms) @ terms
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
