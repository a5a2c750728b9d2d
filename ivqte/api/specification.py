"""Tests of the assumptions behind the estimators."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from ivqte.api import dispatch, fitting
from ivqte.base import arguments, guesses
from ivqte.base.findings import Log, logged
from ivqte.core.potential import PotentialOutcomes, WeightedSum
from ivqte.design.build import build
from ivqte.design.data import Design
from ivqte.design.sampling import Sampling
from ivqte.diagnostics import validity
from ivqte.errors import IvqteError, choice, listing
from ivqte.estimators import options
from ivqte.first_step.checks.scores import scored
from ivqte.first_step.models import Auto, Logit, Model
from ivqte.first_step.scores import compliers
from ivqte.first_step.scores.propensity import DEFAULT_TRIM, Trimmed
from ivqte.first_step.scores.score import IndexScore, Score
from ivqte.first_step.scores.take_up import chance_of_treatment
from ivqte.inference import counts
from ivqte.inference.process import DRAWS, Simulation, Test
from ivqte.numerics.arrays import Floats
from ivqte.variance import small_sample
from ivqte.variance.rules import RULES

_FEW_ALWAYS_TAKERS = 0.05
_SAME_VERDICT = 0.2  # the difference between two t statistics

_Gap: TypeAlias = tuple[
    float, float, Trimmed
]  # with its standard error, and the instrument's score


@dataclass(frozen=True)
class _Options:
    propensity: options.Propensity
    trim: options.Trim


def unconfoundedness_test(
    formula: str,
    data: Any,
    *,
    propensity: Model | str = "auto",
    trim: float | str | None = DEFAULT_TRIM,
    absorb: str | Sequence[str] | None = None,
    weights: Any = None,
    cluster: Any = None,
    subset: Any = None,
    frequency: Any = None,
    vcov: str = "auto",
    context: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Test:
    """Test selection on observables with an instrument (Donald, Hsu and Lieli 2014).

    When nobody is treated without the instrument, the treated are all compliers, so the effect on
    the treated found with the instrument (LATT) must equal the one found without it (ATT). The
    formula is "y ~ d | z + x", and the keywords are `ivqte`'s. By default the chance of treatment
    is the chance of an offer times that of taking it up. A `propensity` that you name is fitted to
    the instrument and to the treatment alike.

    >>> found = unconfoundedness_test("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"))
    >>> found.null
    'p401k is as good as random given the covariates, so that LATT = ATT'
    """
    guesses.refuse_keywords(unconfoundedness_test, unknown)
    sampling, scope = (
        Sampling(weights, cluster, subset, frequency, absorb),
        fitting.caller_scope(context),
    )
    with logged() as log:
        design, model, trim = _prepare(formula, data, propensity, trim, sampling, scope, log)
        _check_one_sided(design, log)
        if isinstance(model, Auto):
            gap, error, first = _default_gap(design, trim, log)
        else:
            gap, error, first = _gap(design, model, trim, log)
        _repeat_drops(log)
        null = f"{design.roles.treatment} is as good as random given the covariates, so that LATT = ATT"
        treated = compliers.by_contrast(first.design, first.score, "treated")
        factor, degrees = _correction(treated, first.design, vcov, log)
        variance = np.array([[factor * error**2]])
        found = Simulation(DRAWS, 0).sup_t(np.array([gap]), variance, True, null, degrees)
    return replace(found, method=f"t statistic of LATT - ATT = {gap:,.4g}")


def _on_the_treated(design: Design, score: Score, log: Log) -> tuple[float, Floats]:
    total = compliers.by_contrast(design, score, "treated")
    outcomes = PotentialOutcomes.of(design, total)
    return outcomes.effect(None)[0], outcomes.effect_influence(None, log)


def _gap(design: Design, model: Model, trim: float | str | None, log: Log) -> _Gap:
    """LATT - ATT, with `model` for both scores."""
    gap, influence = 0.0, np.zeros((design.size, 1))
    scores = [
        scored(d, model, trim, log, "treated") for d in (design, replace(design, instruments=None))
    ]
    for sign, first in zip((1, -1), scores, strict=True):
        effect, own = _on_the_treated(first.design, first.score, log)
        gap += sign * effect
        influence[first.kept] += sign * own
    return gap, design.variance.errors(influence)[0], scores[0]


def _default_gap(design: Design, trim: float | str | None, log: Log) -> _Gap:
    """LATT - ATT, with the chance of treatment built from the offer's and the take-up's. One
    plain logit for each score is kept where it gives the same verdict."""
    fitted = scored(design, Auto(), trim, log, "treated")
    kept, offer = fitted.design, fitted.score
    offer = replace(offer, hc_factor=None) if isinstance(offer, IndexScore) else offer
    local, first = _on_the_treated(kept, offer, log)
    treatment = chance_of_treatment(kept, offer, log)
    overall, second = _on_the_treated(replace(kept, instruments=None), treatment, log)
    found = (local - overall, kept.variance.errors(first - second)[0], fitted)
    with suppress(IvqteError):
        plain = _gap(design, Logit(), trim, Log())
        if abs(found[0] / found[1] - plain[0] / plain[1]) < _SAME_VERDICT:
            return plain
    return found


def instrument_validity_test(
    formula: str,
    data: Any,
    *,
    propensity: Model | str = "auto",
    trim: float | str | None = DEFAULT_TRIM,
    absorb: str | Sequence[str] | None = None,
    weights: Any = None,
    cluster: Any = None,
    subset: Any = None,
    frequency: Any = None,
    vcov: str = "auto",
    draws: int = 2000,
    seed: int = 0,
    context: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Test:
    """Test what instrument validity implies: nonnegative complier densities (Kitagawa 2015).

    The formula is "y ~ d | z + x". A rejection may also come from a wrong `propensity` model, and
    an invalid instrument can pass. The keywords are `ivqte`'s.

    >>> found = instrument_validity_test("nettfa ~ p401k | e401k + inc", datasets.load("k401k"))
    >>> found.p_value > 0.05
    True
    """
    guesses.refuse_keywords(instrument_validity_test, unknown)
    sampling, scope = (
        Sampling(weights, cluster, subset, frequency, absorb),
        fitting.caller_scope(context),
    )
    simulation = Simulation(arguments.draws(draws, None), arguments.whole_number("seed", seed, 0))
    with logged() as log:
        design, model, trim = _prepare(formula, data, propensity, trim, sampling, scope, log)
        first = scored(design, model, trim, log)
        _repeat_drops(log)
        design, total = first.design, first.contrast
        correction = _correction(total, design, vcov, log)
        found = validity.nonnegative_densities(design, total, simulation, *correction)
    split = listing(design.covariates.names[: validity.MOST_COVARIATES])
    return (
        replace(found, method=f"{found.method}; also within halves of {split}") if split else found
    )


def _correction(total: WeightedSum, design: Design, vcov: str, log: Log) -> tuple[float, float]:
    """The factor on a test's variances, and their degrees of freedom."""
    rule = RULES[choice("vcov", vcov, [name for name, rule in RULES.items() if not rule.refits])]
    counts.check_clusters(design.units, log)
    centred = (design.outcome - design.weights @ design.outcome) * (2 * design.treatment - 1)
    influence = total.influence(centred[:, None])
    return small_sample.for_a_test(total.linearisation(design), influence, design.units, rule)


def _prepare(
    formula: str,
    data: Any,
    propensity: Any,
    trim: Any,
    sampling: Sampling,
    scope: Mapping[str, Any],
    log: Log,
) -> tuple[Design, Model, float | str | None]:
    given = {"propensity": propensity or "auto", "trim": trim}
    own = options.checked(_Options, given)
    needs = options.needs_of(own.propensity)
    roles, frame = fitting.read(formula, data, sampling, needs, log)
    if not roles.instruments:
        raise IvqteError(f'This test needs an instrument, as in "{roles.spelled("z")}".')
    dispatch.admit("ivate", *dispatch.choose("ivate", "auto", given), given, roles)
    return build(roles, frame, needs, sampling, scope, log)[0], own.propensity, own.trim


def _repeat_drops(log: Log) -> None:
    """A test has no summary to carry notes, so those about lost rows or columns become warnings."""
    log.add(*(replace(each, warns=True) for each in log.findings if each.kind != "score"))


def _check_one_sided(design: Design, log: Log) -> None:
    if np.array_equal(design.treatment, design.assignment):
        raise IvqteError(
            "Compliance is full, so LATT is ATT by construction and there is nothing to test."
        )
    always = np.average(design.treatment, weights=design.weights * (1 - design.assignment))
    if always > _FEW_ALWAYS_TAKERS:
        log.warn(
            "method",
            f"{always:.0%} are treated without the instrument. The test assumes that none are, so "
            "a rejection may only mean that their effect differs from the compliers'.",
        )
