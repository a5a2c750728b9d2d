"""From an estimator's influence functions to a record with the standard errors that were asked for."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.design.strata import Strata, small_strata
from ivqte.errors import quantiles_named
from ivqte.estimators.estimates import Estimates, Regression, Unconditional
from ivqte.formula.terms import factor_of
from ivqte.inference import counts, ties
from ivqte.inference.tied_regression import Draws
from ivqte.numerics.arrays import Bools, Floats
from ivqte.record import remarks
from ivqte.record.listed_dummies import with_dummies
from ivqte.record.record import Coefficients, Inference, Record, Rows, Sample
from ivqte.variance.estimation import LONG, Errors, Estimation
from ivqte.variance.rules import Rule
from ivqte.variance.sandwich import Variance
from ivqte.variance.small_sample import Gates


def recorded(
    estimates: Estimates, name: str, quantiles: Floats | None, inference: Inference, log: Log
) -> Record:
    """The steps are: the gates that the sample calls for, the errors of the terms that are shown, any
    intervals on tied outcomes, and what each kind of estimate needs to answer later questions."""
    design, rule, shown = estimates.design, inference.rule, estimates.shown
    terms = tuple(estimates.terms[j] for j in shown)
    strata = small_strata(design) if rule.is_automatic or rule.draws else None
    estimation, arms = _estimation(estimates, rule, strata, log)
    sample = Sample.of(design, estimates.score)
    if strata:
        clusters = estimation.gates.usual.units.counts
        sample = replace(sample, clusters=clusters, cluster_names=(strata.name,))
    errors = estimation.of_terms(shown, _by_importance(terms), sample.bands(len(terms)))
    remarks.on_errors(estimates, estimation, errors, quantiles, arms, log)

    infinite = np.full(len(estimates.values), np.inf)
    band_degrees = estimates.degrees() if estimates.degrees else infinite
    student = isinstance(estimates, Unconditional) and estimates.student
    effect = _variance_of_the_effect(estimates, estimation, errors)
    of_effect = np.array([effect.degrees])
    effect_degrees = rule.interval_degrees(of_effect, band_degrees, student=student)
    intervals: dict[int, ties.IntervalAt] = {}
    if quantiles is not None and not errors.correction.unmeasured[0]:
        lacks_error = np.isnan(np.diag(errors.cov)).reshape(-1, len(terms))
        missing = lacks_error.any(axis=1) if design.has_several_arms else lacks_error[:, 0]
        unfloored = replace(effect, floored=False)
        intervals = _on_ties(estimates, quantiles, missing, unfloored, rule, log)
    on_own_rows = replace(effect, units=estimation.gates.usual.units)
    record = Record(
        method=name,
        title=estimates.title,
        population=estimates.population if isinstance(estimates, Unconditional) else "all",
        subject=estimates.subject,
        terms=terms,
        quantiles=quantiles,
        values=estimates.values[:, shown],
        cov=errors.cov,
        degrees=rule.interval_degrees(errors.correction.degrees, band_degrees, student=student),
        band_degrees=band_degrees,
        ties=ties.by_level(intervals, shown, effect_degrees[:, 0], inference.level),
        link=None,
        inference=inference,
        findings=(),
        sample=sample,
        encoder=design.encoder,
        first_stage=None,
        rows=Rows(design.with_variance(on_own_rows), estimates.score),
    )
    if isinstance(estimates, Unconditional):
        outcomes = estimates.outcomes.with_variance(effect)
        if design.has_several_arms:  # its terms combine as a regression's do
            effects = Coefficients(terms, estimation, {}, effect_degrees[:, 0])
            return record.with_rows(
                arms=outcomes, influence=estimation.influence, coefficients=effects
            )
        return record.with_rows(outcomes=outcomes, counterfactual=estimates.counterfactual)
    record = record.with_rows(influence=_effect_influence(estimates, estimation))
    if not isinstance(estimates, Regression):
        return record
    draws = {j: each.values for j, each in intervals.items() if isinstance(each, Draws)}
    coefficients = Coefficients(estimates.terms, estimation, draws, effect_degrees[:, 0])
    return _with_regression(record, estimates, coefficients, errors, log)


def _estimation(
    estimates: Estimates, rule: Rule, strata: Strata | None, log: Log
) -> tuple[Estimation, list[counts.Arm]]:
    """The fit's influence under the gates that its sample calls for, and the count of its arms."""
    design, model = estimates.design, estimates.linearisation()
    influence = cache(estimates.influence)
    units, joint = design.units, estimates.units  # a second sample's rows follow the fit's own
    sizes = np.abs(model.loadings).max(axis=1) if design.has_several_arms else model.loadings[:, 0]
    arms = counts.arms(design, sizes)
    if strata:
        units = units.within(strata.ids, design.size)
        joint = joint.within(strata.ids, len(influence()))
        done = "from draws that keep them whole" if rule.draws else "clustered on them"
        log.note("errors", f"The strata of {strata.name} are small, so the errors are {done}.")
    fitted_terms = estimates.fitted_terms if isinstance(estimates, Regression) else 0
    gates = Gates(
        rule,
        Variance(units, fitted_terms, floored=len(joint.ways) == 2 and rule.is_automatic),
        always=bool(strata or counts.too_few(design, arms)),
        lone_arm=any(min((arm.rows, *arm.clusters)) == 1 for arm in arms),
    )
    product = None if strata else estimates.product
    return Estimation(influence, model, gates, len(estimates.terms), joint, product), arms


def _by_importance(terms: tuple[str, ...]) -> list[int]:
    """The dummies of a large factor come last."""
    levels = Counter(factors := [factor_of(term) for term in terms])
    return sorted(range(len(terms)), key=lambda j: levels[factors[j]])


def _variance_of_the_effect(
    estimates: Estimates, estimation: Estimation, errors: Errors
) -> Variance:
    """What the fit's other statistics follow: the variance of its average effect."""
    if estimates.design.has_several_arms:  # the arm whose error is least sure
        return errors.correction.of_term(int(np.argmin(errors.correction.degrees)))
    average, names = estimates.design.average_effect, estimates.design.endogenous_names
    if not (average[1:].any() and estimates.terms[: len(names)] == names):
        return errors.correction.of_term(0)
    average = np.pad(average, (0, len(estimates.terms) - len(names)))
    return estimation.of_combinations(average[:, None]).correction.of_term(0)


def _on_ties(
    estimates: Estimates,
    quantiles: Floats,
    missing: Bools,
    variance: Variance,
    rule: Rule,
    log: Log,
) -> dict[int, ties.IntervalAt]:
    """Intervals for the quantiles whose standard error is `missing`, or that lie near a tie."""
    if estimates.tied is None:
        return {}
    tied = estimates.tied()
    wanted = missing | (rule.corrects and tied.material())
    intervals = tied.intervals(variance, np.flatnonzero(wanted))
    bare = [tau for j, tau in enumerate(quantiles) if missing[j] and j not in intervals]
    if bare and isinstance(estimates, Regression):
        log.warn(
            "undefined",
            f"With so many terms, there is no interval either at {quantiles_named(bare)}.",
            'Use method="weighting", or for a rounded outcome ties="interpolate".',
        )
    if said := [quantiles[j] for j in intervals if not missing[j]]:
        log.note("errors", f"The interval at {quantiles_named(said)} allows for tied outcomes.")
    return intervals


def _effect_influence(estimates: Estimates, estimation: Estimation) -> Callable[[], Floats]:
    """That of the endogenous terms, which `compare` needs. A long fit that has not made its
    influence makes it on demand, and keeps none of the other terms'."""
    is_response = isinstance(estimates, Regression) and estimates.response
    terms = np.arange(len(estimates.design.endogenous_names) if is_response else 1)
    if estimation.influence.cache_info().currsize:  # type: ignore[attr-defined]
        return estimation.columns(terms).copy
    places, make = estimation.places(estimates.values.size, terms), estimates.influence
    return cache(np.errstate(all="ignore")(lambda: make().T[places].T))


def _with_regression(
    record: Record, estimates: Regression, coefficients: Coefficients, errors: Errors, log: Log
) -> Record:
    """With what predictions, margins and contrasts need beyond the table."""
    estimation, response = coefficients.estimation, _response(estimates)
    if response and (response.link != "identity" or estimates.design.roles.interactions):
        response = replace(response, influence=estimation.influence())
    # On many rows with no correction, a combination's error follows from the covariance alone.
    is_corrected = errors.correction.corrected.any() or estimation.units.ways[1:]
    is_needed = estimates.design.size < LONG or is_corrected or coefficients.tied_draws
    record = replace(
        record,
        link=response.link if response else None,
        first_stage=_first_stage(estimates.first_stage, record) if estimates.first_stage else None,
    ).with_rows(response=response, coefficients=coefficients if is_needed else None)
    return with_dummies(record, estimates, estimation, log)


def _first_stage(estimates: Regression, of: Record) -> Record:
    """It keeps the notes on its own errors. The fit has made every other remark."""
    record = recorded(estimates, of.method, None, of.inference, log := Log())
    return replace(record, findings=tuple(each for each in log.findings if each.kind == "errors"))


def _response(estimates: Regression) -> Response | None:
    """Where fixed effects keep some coefficients out of the table, it holds them all."""
    if estimates.response and estimates.levels:
        values = np.pad(estimates.values[:, :-1], ((0, 0), (0, 1)))
        return replace(estimates.response, coefficients=values, levels=estimates.levels.values)
    if estimates.response and estimates.design.roles.absorbed:
        return replace(estimates.response, coefficients=estimates.values)
    return estimates.response


def without_zero_errors(record: Record, design: Design, log: Log) -> Record:
    """A standard error of zero says that nothing varied, not that the estimate is exact."""
    zero = record.errors == 0
    zero[:, 0] |= remarks.is_rounding(record.errors[:, 0], design, record.quantiles)
    if not zero.any():
        return record
    log.warn(
        "undefined",
        "The fit is exact, or every bootstrap draw gave the same value, so there is no variation "
        "to give a standard error.",
        "Use more rows or fewer terms.",
    )
    lost = zero.ravel()
    return replace(record, cov=np.where(lost[:, None] | lost, np.nan, record.cov))
