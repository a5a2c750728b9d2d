"""Tests of the assumptions behind the estimators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivqte.api import dispatch, fitting
from ivqte.api.call import caller_scope
from ivqte.base import arguments, guesses
from ivqte.base.findings import Log, logged
from ivqte.core.potential import WeightedSum
from ivqte.design.build import build
from ivqte.design.data import Design
from ivqte.design.sampling import Sampling
from ivqte.diagnostics import unconfoundedness, validity
from ivqte.errors import IvqteError, choice, listing
from ivqte.estimators import options
from ivqte.first_step.checks.scores import fit_score
from ivqte.first_step.models import Model
from ivqte.first_step.scores import compliers
from ivqte.first_step.scores.score import DEFAULT_TRIM
from ivqte.inference import counts
from ivqte.inference.process import DRAWS, Simulation, Test
from ivqte.variance import small_sample
from ivqte.variance.rules import RULES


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

    >>> test = unconfoundedness_test("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"))
    >>> test.null
    'p401k is as good as random given the covariates, so that LATT = ATT'
    """
    guesses.refuse_keywords(unconfoundedness_test, unknown)
    sampling, scope = Sampling(weights, cluster, subset, frequency, absorb), caller_scope(context)
    with logged() as log:
        design, model, trim = _prepare(formula, data, propensity, trim, sampling, scope, log)
        gap = unconfoundedness.latt_less_att(design, model, trim, log)
        _repeat_drops(log)
        treated = compliers.by_contrast(gap.offer.design, gap.offer.score, "treated")
        factor, degrees = _correction(treated, gap.offer.design, vcov, log)
        null = f"{design.roles.treatment} is as good as random given the covariates, so that LATT = ATT"
        variance = np.array([[factor * gap.error**2]])
        estimate, simulation = np.array([gap.estimate]), Simulation(DRAWS, 0)
        test = simulation.sup_t(estimate, variance, two_sided=True, null=null, degrees=degrees)
    return replace(test, method=f"t statistic of LATT - ATT = {gap.estimate:,.4g}")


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

    >>> test = instrument_validity_test("nettfa ~ p401k | e401k + inc", datasets.load("k401k"))
    >>> test.p_value > 0.05
    True
    """
    guesses.refuse_keywords(instrument_validity_test, unknown)
    sampling, scope = Sampling(weights, cluster, subset, frequency, absorb), caller_scope(context)
    simulation = Simulation(arguments.draws(draws, None), arguments.whole_number("seed", seed, 0))
    with logged() as log:
        design, model, trim = _prepare(formula, data, propensity, trim, sampling, scope, log)
        first = fit_score(design, model, trim, log)
        _repeat_drops(log)
        design, total = first.design, first.contrast
        correction = _correction(total, design, vcov, log)
        test = validity.nonnegative_densities(design, total, simulation, *correction)
    split = listing(design.covariates.names[: validity.MOST_COVARIATES])
    return replace(test, method=f"{test.method}; also within halves of {split}") if split else test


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
    checked = options.checked(_Options, given)
    needs = options.needs_of(checked.propensity)
    roles, frame = fitting.read(formula, data, sampling, needs, log)
    if not roles.instruments:
        raise IvqteError(f'This test needs an instrument, as in "{roles.spelled("z")}".')
    dispatch.admit("ivate", *dispatch.choose("ivate", "auto", given), given, roles)
    return build(roles, frame, needs, sampling, scope, log)[0], checked.propensity, checked.trim


def _repeat_drops(log: Log) -> None:
    """A test has no summary to carry notes, so those about lost rows or columns become warnings."""
    log.add(*(replace(each, warns=True) for each in log.findings if each.kind != "score"))
