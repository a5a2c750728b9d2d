"""How much of its variance each row or cluster has lost to the fit, and the degrees of freedom.

Both come from a working model, as in Bell and McCaffrey (2002). As in Imbens and Kolesár (2016),
the rows of a cluster are correlated in it, by as much as the estimate's own influence shows.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from ivqte.inference.working import Fit, Working
from ivqte.numerics.arrays import Floats, Ints, effective_rows, nests

_EXACT = 0.02  # a unit that keeps less than this of its variance is as good as fitted exactly
NEARLY_ALL = 0.95
_PLENTY = 100  # effective units
_SLIGHT = 0.08  # of the variance
_BUDGET = 4e8  # multiplications for exact answers; the terms that are left get a cautious one


@dataclass(frozen=True)
class Shrinkage:
    """For one term, under one way of clustering."""

    scales: Floats  # on each unit's influence, to restore its variance
    left_out: Floats  # and to make it the change from leaving the unit out
    kept: float  # the share of the variance that the influence shows as it is
    lost: float  # and the share that lies in units that are fitted exactly
    degrees: float

    def shortfall(self, factor: float) -> float:
        """How many times too narrow a normal 95% interval is, with `factor` on its variance."""
        widening = stdtrit(self.degrees, 0.975) / ndtri(0.975)
        return float(widening / np.sqrt(max(self.kept * factor, 1e-12)))


class Leverage:
    def __init__(self, working: Working, ids: Ints | None, repeats: Floats | None) -> None:
        self._working, self._ids = working, ids
        self._noise = 1.0 if repeats is None else repeats[:, None] ** -0.5
        self._loadings = working.loadings if repeats is None else working.loadings * self._noise
        self._crossing: list[
            int
        ] = []  # a factor that lies within the units takes nothing from them
        if working.grouped:
            factors = enumerate(working.grouped.within.effects.ids)
            self._crossing = [j for j, own in factors if ids is None or not nests(own, ids)]

    def of_terms(
        self, influence: Callable[[int], Floats], order: Iterable[int], every: bool
    ) -> dict[int, Shrinkage]:
        """For each term in which it might matter, or for `every` one. `influence` gives each
        term's columns, and `order` lists the terms that matter most first."""
        size, width = len(self._loadings), self._working.width
        units = size if self._ids is None else self._ids.max() + 1
        affordable = max(3, _BUDGET // (width * (4 * size + units * width)))
        found: dict[int, Shrinkage] = {}
        for term in order:
            if every or not self._is_plainly_regular(term):
                own = self._loadings[:, term]
                alike = 0.0 if self._ids is None else self._alike(own, influence(term))
                found[term] = (self._exact if len(found) < affordable else self._bound)(own, alike)
        return found

    def _is_plainly_regular(self, term: int) -> bool:
        """The units' leverages sum to the number of coefficients, which bounds their average."""
        sizes = self._loadings[:, term]
        shares = (sizes if self._ids is None else np.bincount(self._ids, np.abs(sizes))) ** 2
        count, width = effective_rows(shares), self._working.width
        most = min(width * shares.max() / shares.sum(), np.sqrt(width / count))
        if self._crossing and count > _PLENTY:
            most += sizes**2 @ self._level_leverage / (sizes @ sizes)
        return bool(count > _PLENTY and most < _SLIGHT)

    @cached_property
    def _level_leverage(self) -> Floats:
        """The share that each row's unit has in the row's levels."""
        own = self._working.grouped
        assert own is not None
        return own.within.own_part(np.abs(own.shifts * own.solver), self._ids, self._crossing)

    @cached_property
    def _fit(self) -> Fit:
        fit = self._working.fit()
        return replace(fit, shifts=fit.shifts / self._noise, solver=fit.solver * self._noise)

    @cached_property
    def _spread(self) -> Floats:
        return np.asarray(self._fit.solver.T @ self._fit.solver)

    @cached_property
    def _grouped(self) -> tuple[Any, Any] | None:
        """The shifts and the solver of the fixed effects, as sparse matrices. Several factors are
        taken one at a time, which is exact when they are balanced."""
        if (own := self._working.grouped) is None or not self._crossing:
            return None
        effects, noise = own.within.effects, np.ravel(self._noise)
        solver = effects.dummies(own.solver * noise) @ sparse.diags_array(own.within.inverses)
        levels = np.r_[tuple(effects.spans[j] for j in self._crossing)]
        return effects.dummies(own.shifts / noise)[:, levels], solver[:, levels]

    def _adder(self, weights: Floats) -> Any:
        size = len(weights)
        ids = np.arange(size) if self._ids is None else self._ids
        return sparse.csc_array((weights, ids, np.arange(size + 1)))

    def _by_levels(self, shown: Floats, signs: Floats, alike: float) -> tuple[Any, ...]:
        """The fixed effects' own `moves`, `pulls` and `cross`, and what they add to the others'."""
        assert self._grouped is not None
        (shifts, solver), dense = self._grouped, self._fit.solver
        moves, pulls = self._adder(shown) @ shifts, self._adder(shown) @ solver
        spread, mixed = (solver * solver).sum(axis=0), solver.T @ dense
        if alike:
            shared = self._adder(signs) @ solver
            pulls += alike * (sparse.diags_array(self._sums(np.abs(shown))) @ shared - pulls)
            spread += alike * ((shared * shared).sum(axis=0) - spread)
            mixed += alike * (shared.T @ self._sums(signs, dense) - mixed)
        return moves, pulls, moves @ sparse.diags_array(spread / 2) - pulls, moves @ mixed

    def _sums(self, weights: Floats, values: Floats | None = None) -> Floats:
        """Σ weights × values within each unit."""
        if self._ids is None:
            return weights if values is None else values * weights[:, None]
        if values is None:
            return np.bincount(self._ids, weights)
        return np.asarray(self._adder(weights) @ values)

    def _variances(self, loadings: Floats, alike: float) -> Floats:
        own = self._sums(loadings**2)
        return np.asarray(own + alike * (self._sums(np.abs(loadings)) ** 2 - own))

    def _alike(self, loadings: Floats, influence: Floats) -> float:
        """The correlation of two rows' influence in one cluster. Large clusters count by their
        size and not its square, as it is their sums that are in doubt."""
        sizes, squares = self._sums(np.abs(loadings)), self._sums(loadings**2)
        weights = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        pairs, found = weights @ (sizes**2 - squares) / squares.sum(), []
        for column in influence.T:
            if (total := column @ column) > 0 and pairs > 1e-9 * weights.mean():
                found.append(weights @ (self._sums(column) ** 2 - self._sums(column**2)) / total)
        return float(np.clip(np.mean(found) / pairs, 0.0, 1.0)) if found else 0.0

    def _exact(self, loadings: Floats, alike: float) -> Shrinkage:
        """The units' sums have the covariance diag(own) + moves cross' + cross moves'."""
        fit, truth = self._fit, self._variances(loadings, alike)
        shown = loadings * np.nan_to_num(fit.restored, nan=1.0)
        own, moves = self._variances(shown, alike), self._sums(shown, fit.shifts)
        pulls, spread = self._sums(shown, fit.solver), self._spread
        if alike:
            shared = self._sums(np.sign(loadings), fit.solver)
            pulls += alike * (shared * self._sums(np.abs(shown))[:, None] - pulls)
            spread = spread + alike * (shared.T @ shared - spread)
        # A row that borrowed its residual from the others has lost nothing.
        moves[self._sums(1.0 * np.isnan(fit.restored + loadings)) > 0.0] *= self._ids is not None
        cross = moves @ spread / 2 - pulls
        leverage, whole = np.einsum("gk,gk->g", moves, pulls), own
        if self._grouped:
            steps, drags, ties, mixed = self._by_levels(shown, np.sign(loadings), alike)
            own, cross = own + 2 * (steps * ties).sum(axis=1), cross + mixed
            leverage = leverage + (steps * drags).sum(axis=1)
        taken = np.einsum("gk,gk->g", moves, cross)
        stays = (1 - leverage / np.where(whole > 0, whole, 1.0)) * _root(whole, truth)
        found = _restoring(truth, own + 2 * taken, stays)
        squares = found.scales**2
        moves, cross = moves * found.scales[:, None], cross * found.scales[:, None]
        inner = cross.T @ moves
        total = squares**2 @ (own * (own + 4 * taken)) + 2 * np.sum(inner * inner.T)
        total += 2 * np.sum((moves.T @ moves) * (cross.T @ cross))
        if self._grouped:  # the pairs of units that share a level, one level at a time
            both = steps * ties
            total += 2 * (squares @ both) @ (squares @ both) - 4 * np.sum(
                squares**2 @ (both * both)
            )
            total += 2 * (squares @ (steps * steps)) @ (squares @ (ties * ties))
        return replace(found, degrees=max(1.0, (squares @ (own + 2 * taken)) ** 2 / total))

    @cached_property
    def _unit_leverage(self) -> Floats:
        fit = self._fit
        own = np.einsum("nk,nk->n", fit.shifts, fit.solver)
        own += (self._grouped[0] * self._grouped[1]).sum(axis=1) if self._grouped else 0.0
        return np.minimum(self._sums(own), 1.0)

    def _bound(self, loadings: Floats, alike: float) -> Shrinkage:
        """A unit has at most the leverage of its rows together."""
        truth, left = self._variances(loadings, alike), 1 - self._unit_leverage
        found, used = _restoring(truth, truth * left, left), left > _EXACT
        degrees = truth[used].sum() ** 2 / np.sum(truth[used] ** 2 / left[used])
        return replace(found, degrees=float(np.fmax(degrees, 1.0)))


def _root(top: Floats, bottom: Floats) -> Floats:
    return np.asarray(np.sqrt(np.divide(top, bottom, out=np.ones(len(top)), where=bottom > 0)))


def _restoring(truth: Floats, shown: Floats, stays: Floats) -> Shrinkage:
    """The units that are not fitted exactly stand in for those that are."""
    used = shown >= _EXACT * truth
    lost = float(truth[~used].sum() / truth.sum())
    rest = 1 / np.sqrt(max(1 - lost, 1 - NEARLY_ALL))
    scales = np.maximum(_root(truth * used, shown * used), 1.0) * rest
    left_out = np.maximum(1 / np.clip(stays, _EXACT, 1.0) * used, scales)
    return Shrinkage(scales, left_out, float(shown.sum() / truth.sum()), lost, np.inf)
