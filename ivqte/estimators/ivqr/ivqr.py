"""Instrumental-variable quantile regression: Chernozhukov and Hansen (2005, 2006)."""

from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any

import numpy as np

from ivqte.base.arguments import is_number
from ivqte.base.findings import Log
from ivqte.base.limits import require_memory
from ivqte.base.progress import track
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.errors import IvqteError, listing
from ivqte.estimators.estimates import Estimator, Regression, Request
from ivqte.estimators.ivqr import ivqr_roots as roots
from ivqte.estimators.ivqr.ivqr_system import Local, System
from ivqte.estimators.regression.two_stage import TwoStage
from ivqte.numerics.arrays import Floats, blocks

_OVERSMOOTHED = 2.5  # times the default window
_WEAK_HERE = 4.0  # the strength at which a standard error is itself uncertain by half
_USE_THE_SET = 'Use band(kind="weak_iv"), which needs neither a solution nor a strong instrument.'


def _widths(keyword: str, value: Any) -> tuple[float, ...] | None:
    if isinstance(value, str) and value == "auto":
        return None
    given = np.ravel(np.array(value, dtype=object)).tolist()
    if not (given and all(is_number(each) and 0 < each < np.inf for each in given)):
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
        """Σ weight × (τ - 1{Y ≤ Dα + Xβ}) × (fitted D, X) = 0, with the indicator smoothed."""
        quantiles, terms = request.quantiles, design.regressor_names
        assert quantiles is not None
        count = len(terms) * len(quantiles)
        require_memory(
            count * (design.size + 3 * count),
            f"The joint covariance of {count:,} coefficients on {design.size:,} rows",
            "Fit fewer quantiles at a time.",
        )
        pairs = list(zip(quantiles, self._given(request), strict=True))
        linear, system = TwoStage().estimate(design, request, log), System.of(design)
        for tau, given in pairs:
            low, high = 0.01 * system.window(tau).least, 1e4 * np.ptp(design.outcome)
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
        widths = np.array([root.width for root in solved])
        found = cache(lambda: list(map(system.local, solved, quantiles)))
        log.later(lambda: _report(system, found(), self.bandwidth is None, log))

        def product() -> Floats:
            rows = blocks(design.size, min(count, 64))
            parts = (system.influence(found(), slice(None), own) for own in rows)
            return np.asarray(sum(part.T @ part for part in parts))

        return Regression(
            "Instrumental-Variable Quantile Regression",
            "Conditional quantiles for everyone under rank similarity, by smoothed estimating equations",
            design,
            terms,
            np.array([system.in_terms(root.coefficients) for root in solved]),
            lambda: system.influence(found(), slice(None)),
            response=Response("identity", None, widths=widths),
            first_stage=linear.first_stage,
            degrees=lambda: np.array([max(each.strength / 2, 1.0) for each in found()]),
            resolved=_Refitted(tuple(widths), tuple(root.solved for root in solved)),
            model=linear.model,
            product=product,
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
    had_solution: tuple[bool, ...] = ()

    def _require(self, solved: list[roots.Root], quantiles: Floats) -> None:
        for root, had, tau in zip(solved, self.had_solution, quantiles, strict=True):
            if had and not root.solved:
                raise IvqteError(f"The equations had no solution at quantile {tau:g}.")


def _report(system: System, found: list[Local], default: bool, log: Log) -> None:
    def where(chosen: list[bool]) -> str:
        return listing([each.tau for each, own in zip(found, chosen, strict=True) if own], 20)

    widths = dict.fromkeys(float(f"{f(each.root.width for each in found):.3g}") for f in (min, max))
    spelled = " to ".join(f"{width:,.12g}" for width in widths)
    log.note("smoother", f"The bandwidth is {spelled}{', by the default rule' * default}.")
    if at := where([not each.root.solved and not each.piled for each in found]):
        log.warn(
            "solution",
            f"No solution of the estimating equations was found at quantile {at}. The estimate "
            "there is only the nearest miss, and has no standard error.",
            _USE_THE_SET,
        )
    rounded = (
        ""
        if system.design.rounding is not None
        else 'For a rounded outcome use ties="interpolate". '
    )
    remedy = (
        f'{rounded}With a binary treatment, method="weighting" has intervals that hold there, and '
        'band(kind="discrete").'
    )
    if at := where([each.piled and each.inverse is None for each in found]):
        log.warn(
            "mass_point",
            f"The fit lies on a mass point of the outcome at quantile {at}. The model does not "
            "hold there, so no standard error is given.",
            remedy,
        )
    if at := where([each.piled and each.inverse is not None for each in found]):
        log.warn(
            "mass_point",
            f"For some rows the fit lies on a mass point of the outcome at quantile {at}, so the "
            "estimates and standard errors there are approximate.",
            remedy,
        )
    if at := where([each.strength < _WEAK_HERE for each in found]):
        log.warn(
            "first_stage",
            f"Among the rows near quantile {at} the instrument hardly moves the treatment, so the "
            "usual interval there may mislead.",
            _USE_THE_SET,
        )
    if not default and (at := where([_is_oversmoothed(system, each) for each in found])):
        log.warn(
            "smoother",
            f"At quantile {at} the bandwidth is over {_OVERSMOOTHED:g} times the default, which "
            "biases the estimates towards those for the mean.",
            "Give a smaller bandwidth=, or leave it out.",
        )
    rivals = [text for each in found if (text := _rival(system, each))]
    if rivals:
        log.warn(
            "solution",
            f"The estimating equations have another solution far from the one shown: "
            f"{system.design.endogenous_names[0]} could also be {listing(rivals, 5)}.",
            _USE_THE_SET,
        )


def _is_oversmoothed(system: System, local: Local) -> bool:
    residual, weights = system.equations.residual(local.root.coefficients), system.design.weights
    residual -= roots.quantile_of(residual, weights, local.tau)
    usual = system.window(local.tau).width(residual, weights)
    return local.inverse is not None and local.root.width > _OVERSMOOTHED * usual


def _rival(system: System, local: Local) -> str | None:
    if local.inverse is None:
        return None
    # The instruments are orthonormal, so this is near enough to the standard error.
    rows, scale = system.design.units.effective(system.design.weights), abs(system.back[0, -1])
    error = np.linalg.norm(local.inverse[0]) / scale * np.sqrt(local.tau * (1 - local.tau) / rows)
    other = roots.rival(system.equations, local.root, local.tau, float(error))
    return None if other is None else f"{system.in_terms(other)[0]:,.4g} at quantile {local.tau:g}"
