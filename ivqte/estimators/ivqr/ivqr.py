"""Instrumental-variable quantile regression (Chernozhukov and Hansen 2005, 2006).

Under rank similarity, P(Y ≤ Dα + X'β | Z, X) = τ. With W = (D, X), its first-stage fitted values Ŵ
and the residual e = Y - W'θ, the estimator solves the smoothed equations of Kaplan and Sun (2017),

    Σ w Ŵ (τ - G(e / h)) = 0,

where G stands for the indicator 1{e ≤ 0}, and falls in a line from 1 at -1 to 0 at 1. Row i's influence is

    J⁻¹ w_i Ŵ_i (τ - G(e_i / h)),    with J = Σ w K(e) Ŵ W' for a kernel density K.

`ivqr_roots` chooses h and solves, `ivqr_system` has J, and `ivqr_sets` allows for weak instruments.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any

import numpy as np

from ivqte.base.arguments import is_number
from ivqte.base.findings import Kind, Log
from ivqte.base.progress import track
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import IvqteError, listing, quantiles_named
from ivqte.estimators.estimates import Estimator, Regression, Request
from ivqte.estimators.ivqr import ivqr_roots as roots
from ivqte.estimators.ivqr.ivqr_system import Bread, System
from ivqte.estimators.regression.two_stage import TwoStage
from ivqte.inference.quantile_sandwich import require_room
from ivqte.numerics.arrays import Floats, blocks
from ivqte.numerics.distribution import weighted_quantile

_OVERSMOOTHED = 2.5  # times the default window
# Outside these, of the least window and of the outcome's range, the equations are lost in rounding.
_NARROWEST, _WIDEST = 0.01, 1e4
_WEAK_HERE = 4.0  # the strength at which a standard error is itself uncertain by half
_USE_THE_SET = 'Use band(kind="weak_iv"), which needs neither a solution nor a strong instrument.'
_USE_WEIGHTING = 'With a binary treatment, method="weighting" has intervals that hold there, and band(kind="discrete").'


def _widths(keyword: str, value: Any) -> tuple[float, ...] | None:
    if isinstance(value, str) and value == "auto":
        return None
    given = np.ravel(np.array(value, dtype=object)).tolist()
    if not (given and all(is_number(width) and 0 < width < np.inf for width in given)):
        raise IvqteError(
            f'With method="ivqr", {keyword}={value!r} must be a positive number in the outcome\'s '
            "units, or one for each quantile. Leave it out for the default."
        )
    return tuple(map(float, given))


@dataclass(frozen=True)
class Ivqr(Estimator):
    bandwidth: Annotated[tuple[float, ...] | None, _widths] = None

    def needs(self) -> Needs:
        return Needs(instrument=True, binary=False, regression=True)

    def estimate(self, design: Design, request: Request, log: Log) -> Regression:
        quantiles = request.quantiles
        assert quantiles is not None
        require_room(design, quantiles)
        pairs = list(zip(quantiles, self._given(request), strict=True))
        linear, system = TwoStage().estimate(design, request, log), System.of(design)
        for tau, given in pairs:
            low, high = _NARROWEST * system.window(tau).least, _WIDEST * np.ptp(design.outcome)
            if given and not low <= given <= high:
                raise IvqteError(
                    f"With bandwidth={given:g} the equations are lost in rounding. It is in the "
                    f"outcome's units: give one from {low:.0e} to {high:.0e}, or leave it out."
                )
        start = system.on_basis(linear.values[0])
        solved = [
            roots.solve(system.equations, start, tau, system.window(tau), given)
            for tau, given in track(pairs, "Quantiles", len(pairs))
        ]
        self._require(solved, quantiles)
        values = np.array([system.in_terms(root.coefficients) for root in solved])
        widths = np.array([root.width for root in solved])
        breads = cache(lambda: list(map(system.local, solved, quantiles)))
        log.later(lambda: _report(system, breads(), log, is_default=self.bandwidth is None))

        def product() -> Floats:
            slices = blocks(design.size, min(values.size, 64))
            parts = (system.influence(breads(), slice(None), rows) for rows in slices)
            return np.asarray(sum(part.T @ part for part in parts))

        return Regression(
            "Instrumental-Variable Quantile Regression",
            "Conditional quantiles for everyone under rank similarity, by smoothed estimating equations",
            design,
            design.regressor_names,
            values,
            lambda: system.influence(breads(), slice(None)),
            response=Response("identity", None, widths=widths),
            first_stage=linear.first_stage,
            degrees=lambda: np.array([max(bread.strength / 2, 1.0) for bread in breads()]),
            resolved=_Refitted(tuple(widths), tuple(root.solved for root in solved)),
            model=linear.model,
            product=product,
            residuals=lambda j: np.sign(system.equations.residual(solved[j].coefficients)),
        )

    def _given(self, request: Request) -> list[float | None]:
        """Several bandwidths follow the quantiles as the user listed them."""
        assert request.quantiles is not None
        if self.bandwidth is None or len(self.bandwidth) == 1:
            return [self.bandwidth[0] if self.bandwidth else None] * len(request.quantiles)
        asked = request.quantiles if request.asked is None else request.asked
        if not len(self.bandwidth) == len(asked) == len(request.quantiles):
            raise IvqteError(
                f"bandwidth= has {len(self.bandwidth)} numbers, for {len(request.quantiles)} "
                "distinct quantiles. Give one number, or list each quantile once with its own."
            )
        return [self.bandwidth[j] for j in np.argsort(asked)]

    def _require(self, solved: list[roots.Root], quantiles: Floats) -> None:
        """A fit goes on without a solution, as its weak-instrument set is still wanted."""


@dataclass(frozen=True)
class _Refitted(Ivqr):
    """In a bootstrap draw, which fails if it has no solution where the fit had one."""

    had_solution: tuple[bool, ...] = ()

    def _require(self, solved: list[roots.Root], quantiles: Floats) -> None:
        for root, had, tau in zip(solved, self.had_solution, quantiles, strict=True):
            if had and not root.solved:
                raise IvqteError(f"The equations had no solution at quantile {tau:g}.")


def _report(system: System, breads: list[Bread], log: Log, *, is_default: bool) -> None:
    def warn(kind: Kind, applies: Callable[[Bread], bool], statement: str, remedy: str) -> None:
        if quantiles := [bread.tau for bread in breads if applies(bread)]:
            log.warn(kind, statement.format(quantiles_named(quantiles, 20)), remedy)

    widths = sorted(float(f"{bread.root.width:.3g}") for bread in breads)
    spelled = " to ".join(f"{width:,.12g}" for width in sorted({widths[0], widths[-1]}))
    log.note(
        "smoother", f"The bandwidth is {spelled}{', by the default rule' if is_default else ''}."
    )
    warn(
        "solution",
        lambda bread: not (bread.root.solved or bread.on_mass_point),
        "No solution of the estimating equations was found at {}. The estimate there is "
        "only the nearest miss, and has no standard error.",
        _USE_THE_SET,
    )
    on_ties = _USE_WEIGHTING
    if system.design.rounding is None:
        on_ties = f'For a rounded outcome use ties="interpolate". {on_ties}'
    warn(
        "mass_point",
        lambda bread: bread.on_mass_point and bread.inverse is None,
        "The fit lies on a mass point of the outcome at {}. The model does not hold "
        "there, so no standard error is given.",
        on_ties,
    )
    warn(
        "mass_point",
        lambda bread: bread.on_mass_point and bread.inverse is not None,
        "For some rows the fit lies on a mass point of the outcome at {}, so the "
        "estimates and standard errors there are approximate.",
        on_ties,
    )
    warn(
        "first_stage",
        lambda bread: bread.strength < _WEAK_HERE,
        "Among the rows near {} the instrument hardly moves the treatment, so the usual "
        "interval there may mislead.",
        _USE_THE_SET,
    )
    warn(
        "smoother",
        lambda bread: not is_default and _is_oversmoothed(system, bread),
        f"At {{}} the bandwidth is over {_OVERSMOOTHED:g} times the default, which biases "
        "the estimates towards those for the mean.",
        "Give a smaller bandwidth=, or leave it out.",
    )
    if rivals := [text for bread in breads if (text := _rival(system, bread))]:
        log.warn(
            "solution",
            f"The estimating equations have another solution far from the one shown: "
            f"{system.design.endogenous_names[0]} could also be {listing(rivals, 5)}.",
            _USE_THE_SET,
        )


def _is_oversmoothed(system: System, bread: Bread) -> bool:
    residual, weights = system.equations.residual(bread.root.coefficients), system.design.weights
    residual -= weighted_quantile(residual, weights, bread.tau)
    usual = system.window(bread.tau).width(residual, weights)
    return bread.inverse is not None and bread.root.width > _OVERSMOOTHED * usual


def _rival(system: System, bread: Bread) -> str | None:
    """The effect at any second solution, in words."""
    if bread.inverse is None:
        return None
    # The instruments are orthonormal, so this is near enough to the standard error.
    rows, scale = system.design.units.effective(system.design.weights), abs(system.to_terms[0, -1])
    error = np.linalg.norm(bread.inverse[0]) / scale * np.sqrt(bread.tau * (1 - bread.tau) / rows)
    rival = roots.rival(system.equations, bread.root, bread.tau, float(error))
    return None if rival is None else f"{system.in_terms(rival)[0]:,.4g} at quantile {bread.tau:g}"
