"""How much of its variance each row or cluster has lost to the fit, and the degrees of freedom.

Both come from a working model for the errors ε, as in Bell and McCaffrey (2002). As in Imbens and
Kolesár (2016), the rows of a cluster are equicorrelated in it, by as much as the estimate's own
influence function shows. `linearisation` has the notation: loadings l, and H = left right'.

Unit g adds t_g = Σ l_i ε_i to the estimate's error, but the sandwich sees s_g = Σ l_i e_i. With the
coefficients' errors b = right' ε, that is s_g = t_g - u_g'b, where u_g = Σ l_i left_i. So

    Cov(s) = diag(Var t) + U C' + C U',    with C = U Var(b) / 2 - Cov(t, b).

The HC factor of unit g is √(Var t_g / Var s_g). For least squares on single rows it is HC2's.
A unit that is fitted exactly has no residual to scale. If such units hold a share m of Σ Var t, the
others stand in for them, and every factor is divided by √(1 - m).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtrit

from ivqte.numerics.arrays import Floats, Ints, effective_rows, nests
from ivqte.variance.linearisation import Hat, Linearisation

_EXACT = 0.02  # a unit that keeps less than this of its variance is as good as fitted exactly
NEARLY_ALL = 0.95  # of an estimate's variance; if so much lies in such units, nothing measures it
# With this many effective units Student's t widens an interval by 1%, and with at most this share
# of the variance lost it is 4% too short. Together they stay under MATERIAL, so no more is computed.
_PLENTY, _SLIGHT = 100, 0.08
_BUDGET = 4e8  # multiplications for exact answers; the terms that are left get a cautious bound
_ALWAYS_EXACT = 3  # terms, whatever they cost


@dataclass(frozen=True)
class VarianceLoss:
    """What the fit takes from one term's variance, under one way of clustering."""

    hc_factors: Floats  # on each unit's influence, to restore its variance
    jackknife_factors: Floats  # and to make it the change from leaving the unit out
    retained: float  # Σ Var s / Σ Var t: the share of the variance that the residuals show
    in_exact_units: float  # the share of Σ Var t that lies in units that are fitted exactly
    degrees: float

    def shortfall(self, factor: float) -> float:
        """How many times too narrow a normal 95% interval is, with `factor` on its variance."""
        return float(widening(self.degrees) / np.sqrt(max(self.retained * factor, 1e-12)))


def widening(degrees: Any) -> Any:
    """How many times wider Student's 95% interval is than the normal's."""
    return stdtrit(degrees, 0.975) / ndtri(0.975)


@dataclass(frozen=True)
class _SumsCovariance:
    """Cov(s) = diag(diagonal) + U C' + C U', and the like for the fixed effects' sparse U and C."""

    diagonal: Floats  # with the fixed effects' share of it
    u: Floats  # units × coefficients
    c: Floats
    levels: tuple[Any, Any] | None  # their U and C, as units × levels

    @property
    def variances(self) -> Floats:
        return np.asarray(self.diagonal + 2 * np.einsum("gk,gk->g", self.u, self.c))

    def satterthwaite(self, hc_factors: Floats) -> float:
        """The degrees of freedom of Σ (a_g s_g)²: tr(A)² / tr(A²), for A = diag(a) Cov(s) diag(a).

        That variance is then close to a scaled chi-square (Bell and McCaffrey 2002, section 5).
        tr(A²) is expanded so that no matrix of units × units is made.
        """
        squares, low_rank = hc_factors**2, self.variances - self.diagonal
        u, c = self.u * hc_factors[:, None], self.c * hc_factors[:, None]
        inner = c.T @ u
        trace = squares**2 @ (self.diagonal * (self.diagonal + 2 * low_rank))
        trace += 2 * np.sum(inner * inner.T) + 2 * np.sum((u.T @ u) * (c.T @ c))
        if self.levels:  # the pairs of units that share a level, one level at a time
            u, c = self.levels
            both = u * c
            trace += 2 * (squares @ both) @ (squares @ both)
            trace -= 4 * np.sum(squares**2 @ (both * both))
            trace += 2 * (squares @ (u * u)) @ (squares @ (c * c))
        return max(1.0, float((squares @ self.variances) ** 2 / trace))


class Leverage:
    """Of the rows, or of the `clusters`. A row that stands for several `repeats` is less noisy."""

    def __init__(self, model: Linearisation, clusters: Ints | None, repeats: Floats | None) -> None:
        self._model, self._clusters = model, clusters
        self._noise = 1.0 if repeats is None else repeats[:, None] ** -0.5
        self._loadings = model.loadings if repeats is None else model.loadings * self._noise
        # A factor that lies within the clusters takes nothing from their sums.
        factors = model.fixed_effects.within.effects.ids if model.fixed_effects else ()
        self._crossing = [
            j for j, ids in enumerate(factors) if clusters is None or not nests(ids, clusters)
        ]

    def of_terms(
        self, influence: Callable[[int], Floats], order: Iterable[int], *, every: bool
    ) -> dict[int, VarianceLoss]:
        """For each term in which it might matter, or for `every` one. `influence` gives each
        term's columns, and `order` lists the terms that matter most first."""
        size, width = len(self._loadings), self._model.width
        units = size if self._clusters is None else self._clusters.max() + 1
        affordable = max(_ALWAYS_EXACT, _BUDGET // (width * (4 * size + units * width)))
        by_term: dict[int, VarianceLoss] = {}
        for term in order:
            loadings = self._loadings[:, term]
            if every or not self._is_plainly_regular(loadings):
                has_rho = self._clusters is not None
                rho = self._correlation(loadings, influence(term)) if has_rho else 0.0
                method = self._exact if len(by_term) < affordable else self._bound
                by_term[term] = method(loadings, rho)
        return by_term

    def _is_plainly_regular(self, loadings: Floats) -> bool:
        """The units' leverages sum to the number of coefficients, which bounds their average."""
        shares = self._sums(np.abs(loadings)) ** 2
        count, width = effective_rows(shares), self._model.width
        most = min(width * shares.max() / shares.sum(), np.sqrt(width / count))
        if self._crossing and count > _PLENTY:
            most += loadings**2 @ self._level_leverage / (loadings @ loadings)
        return bool(count > _PLENTY and most < _SLIGHT)

    def _correlation(self, loadings: Floats, influence: Floats) -> float:
        """The intracluster correlation ρ of two rows' influence. Large clusters count by their
        size and not its square, as it is their sums that are in doubt. It is averaged over the
        quantiles that were fitted, so a corrected error depends a little on which those are."""
        sizes, squares = self._sums(np.abs(loadings)), self._sums(loadings**2)
        weights = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        pairs, sums = weights @ (sizes**2 - squares) / squares.sum(), []
        for column in influence.T:
            if (total := column @ column) > 0 and pairs > 1e-9 * weights.mean():
                sums.append(weights @ (self._sums(column) ** 2 - self._sums(column**2)) / total)
        return float(np.clip(np.mean(sums) / pairs, 0.0, 1.0)) if sums else 0.0

    def _exact(self, loadings: Floats, rho: float) -> VarianceLoss:
        """By the module's formula. The loadings first take any HC factor that the influence has."""
        hat, true = self._hat, self._true_variances(loadings, rho)
        scaled, signs = loadings * np.nan_to_num(hat.hc_factor, nan=1.0), np.sign(loadings)
        before, u = self._true_variances(scaled, rho), self._sums(scaled, hat.left)
        with_coefficients, of_coefficients = self._sums(scaled, hat.right), self._right_product
        if rho:
            common = self._sums(signs, hat.right)
            in_common = common * self._sums(np.abs(scaled))[:, None]
            with_coefficients += rho * (in_common - with_coefficients)
            of_coefficients = of_coefficients + rho * (common.T @ common - of_coefficients)
        if self._clusters is None:  # a row that borrowed its residual has lost nothing
            u[np.isnan(hat.hc_factor + loadings)] = 0.0
        cov = _SumsCovariance(before, u, u @ of_coefficients / 2 - with_coefficients, None)
        taken = np.einsum("gk,gk->g", u, with_coefficients)
        if self._level_hat:
            cov, by_levels = self._with_levels(cov, scaled, signs, rho)
            taken = taken + by_levels
        unexplained = (1 - taken / np.where(before > 0, before, 1.0)) * _root_ratio(before, true)
        loss = _restoring(true, cov.variances, unexplained)
        return replace(loss, degrees=cov.satterthwaite(loss.hc_factors))

    def _with_levels(
        self, cov: _SumsCovariance, scaled: Floats, signs: Floats, rho: float
    ) -> tuple[_SumsCovariance, Floats]:
        """The same steps for the fixed effects, and what they add to each unit's u'Cov(t, b).
        With ρ > 0 this is approximate: it leaves out the covariance between two levels' effects."""
        assert self._level_hat is not None
        (left, right), dense = self._level_hat, self._hat.right
        u, with_levels = self._adder(scaled) @ left, self._adder(scaled) @ right
        of_levels, with_dense = (right * right).sum(axis=0), right.T @ dense
        if rho:
            common = self._adder(signs) @ right
            in_common = sparse.diags_array(self._sums(np.abs(scaled))) @ common
            with_levels += rho * (in_common - with_levels)
            of_levels += rho * ((common * common).sum(axis=0) - of_levels)
            with_dense += rho * (common.T @ self._sums(signs, dense) - with_dense)
        c = u @ sparse.diags_array(of_levels / 2) - with_levels
        diagonal = cov.diagonal + 2 * (u * c).sum(axis=1)
        joined = _SumsCovariance(diagonal, cov.u, cov.c + u @ with_dense, (u, c))
        return joined, (u * with_levels).sum(axis=1)

    def _bound(self, loadings: Floats, rho: float) -> VarianceLoss:
        """A unit has at most the leverage of its rows together."""
        true, left = self._true_variances(loadings, rho), 1 - self._unit_leverage
        loss, used = _restoring(true, true * left, left), left > _EXACT
        degrees = true[used].sum() ** 2 / np.sum(true[used] ** 2 / left[used])
        return replace(loss, degrees=float(np.fmax(degrees, 1.0)))

    def _true_variances(self, loadings: Floats, rho: float) -> Floats:
        """Var t_g = (1 - ρ) Σ l² + ρ (Σ |l|)²."""
        squares = self._sums(loadings**2)
        return np.asarray(squares + rho * (self._sums(np.abs(loadings)) ** 2 - squares))

    @cached_property
    def _hat(self) -> Hat:
        hat = self._model.hat()
        return replace(hat, left=hat.left / self._noise, right=hat.right * self._noise)

    @cached_property
    def _right_product(self) -> Floats:
        return np.asarray(self._hat.right.T @ self._hat.right)

    @cached_property
    def _level_hat(self) -> tuple[Any, Any] | None:
        """The fixed effects' left and right factors, as sparse rows × levels. Several factors are
        taken one at a time, which is exact when they are balanced."""
        if (hat := self._model.fixed_effects) is None or not self._crossing:
            return None
        effects, noise = hat.within.effects, np.ravel(self._noise)
        right = effects.dummies(hat.right * noise) @ sparse.diags_array(hat.within.inverses)
        levels = np.r_[tuple(effects.spans[j] for j in self._crossing)]
        return effects.dummies(hat.left / noise)[:, levels], right[:, levels]

    @cached_property
    def _level_leverage(self) -> Floats:
        """The share that each row's unit has in the row's levels."""
        hat = self._model.fixed_effects
        assert hat is not None
        return hat.within.self_fit(np.abs(hat.left * hat.right), self._clusters, self._crossing)

    @cached_property
    def _unit_leverage(self) -> Floats:
        diagonal = np.einsum("nk,nk->n", self._hat.left, self._hat.right)
        if self._level_hat:
            diagonal += (self._level_hat[0] * self._level_hat[1]).sum(axis=1)
        return np.minimum(self._sums(diagonal), 1.0)

    def _adder(self, weights: Floats) -> Any:
        """The sparse units × rows matrix that sums within each unit, with these weights."""
        ids = np.arange(len(weights)) if self._clusters is None else self._clusters
        return sparse.csc_array((weights, ids, np.arange(len(weights) + 1)))

    def _sums(self, weights: Floats, values: Floats | None = None) -> Floats:
        """Σ weights × values within each unit."""
        if self._clusters is None:
            return weights if values is None else values * weights[:, None]
        if values is None:
            return np.bincount(self._clusters, weights)
        return np.asarray(self._adder(weights) @ values)


def _root_ratio(top: Floats, bottom: Floats) -> Floats:
    return np.asarray(np.sqrt(np.divide(top, bottom, out=np.ones(len(top)), where=bottom > 0)))


def _restoring(true: Floats, seen: Floats, unexplained: Floats) -> VarianceLoss:
    """From each unit's Var t, Var s and one less its leverage. The units that are not fitted
    exactly stand in for those that are."""
    used = seen >= _EXACT * true
    lost = float(true[~used].sum() / true.sum())
    for_the_lost = 1 / np.sqrt(max(1 - lost, 1 - NEARLY_ALL))
    hc_factors = np.maximum(_root_ratio(true * used, seen * used), 1.0) * for_the_lost
    left_out = np.maximum(1 / np.clip(unexplained, _EXACT, 1.0) * used, hc_factors)
    return VarianceLoss(hc_factors, left_out, float(seen.sum() / true.sum()), lost, np.inf)
