"""From an estimator's influence functions to a record with the standard errors that were asked for."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ivqte.api.listing import with_dummies
from ivqte.api.refitting import Refit
from ivqte.base.findings import Log
from ivqte.core.covariance import MATERIAL, not_positive, standard_errors
from ivqte.core.response import Response
from ivqte.design.data import Design
from ivqte.design.strata import Strata, small_strata
from ivqte.design.units import Units
from ivqte.errors import listing
from ivqte.estimators.estimates import Estimates
from ivqte.first_step.checks import small_groups
from ivqte.inference import counts, resampling, small_sample, ties
from ivqte.inference.influence import Influence, columns_of
from ivqte.inference.small_sample import Correction
from ivqte.numerics.arrays import Bools, Floats, tamed
from ivqte.results.record import Inference, Record, Rows, Sample


def recorded(
    whole: Estimates, name: str, quantiles: Floats | None, inference: Inference, log: Log
) -> Record:
    design, vcov, shown = whole.design, inference.vcov, whole.shown
    places = np.arange(whole.values.size).reshape(whole.values.shape)[:, shown]
    influence = Influence(whole.influence, whole.product, design.size, places)
    found = replace(
        whole, terms=tuple(whole.terms[j] for j in shown), values=whole.values[:, shown]
    )
    units, correction, arms = _corrected(whole, found.terms, influence, vcov, log)
    cov = influence.covariance(units, found.fitted_terms)
    missing = np.isnan(np.diag(cov)[:: len(shown)])
    if len(units.ways) == 2 and vcov in ("auto", "analytic"):
        _note_stand_ins(found, influence.shown, units, log)
    if floored := len(units.ways) == 2 and vcov == "auto":
        cov = _at_least_one_way(cov, influence.shown, units, log)
    unknown = np.tile(correction.unknown, len(found.values))
    cov[unknown] = cov[:, unknown] = np.nan
    _report(found, quantiles, correction, arms, np.sqrt(cov[0, 0]), vcov, log)

    followed = replace(units, scales=correction.first.scales, degrees=correction.first.degrees)
    bands = found.degrees() if found.degrees else np.full(len(found.values), np.inf)
    # The estimator's own degrees of freedom join in wherever Student's t is used at all.
    student = found.student | (correction.corrected & (vcov == "auto"))
    degrees = np.maximum(1 / (1 / correction.degrees + student / bands[:, None]), 1.0)
    reaches = {}
    if quantiles is not None and not correction.unknown[0]:
        reaches = _on_ties(found, quantiles, missing, followed, vcov, log)
    response, first = _response(whole, influence), found.first_stage
    outcomes = found.outcomes and found.outcomes.with_units(replace(followed, floored=floored))
    record = Record(
        method=name,
        title=found.title,
        population=found.population,
        subject=found.subject,
        terms=found.terms,
        quantiles=quantiles,
        values=found.values,
        cov=cov,
        degrees=degrees,
        band_degrees=bands,
        ties=ties.ladder(reaches, shown, degrees[:, 0], inference.level),
        link=response.link if response else None,
        inference=inference,
        findings=(),
        sample=Sample.of(design, found.score),
        encoder=design.encoder,
        first_stage=_with_own_notes(first, name, inference) if first else None,
        rows=Rows(
            replace(design, units=replace(correction.first, floored=floored)),
            found.score,
            outcomes,
            response,
            found.carrier,
            _of_the_effect(whole, influence),
        ),
    )
    return with_dummies(record, found, influence, replace(units, scales=()), log)


def _corrected(
    found: Estimates, terms: tuple[str, ...], influence: Influence, vcov: str, log: Log
) -> tuple[Units, Correction, list[counts.Arm]]:
    """The units of the influence's rows, with any correction for small samples."""
    design, model = found.design, found.working()
    modelled = found.shown[found.shown < model.loadings.shape[1]]
    model = replace(model, loadings=columns_of(model.loadings, modelled))
    units, own = (found.outcomes or design).units, design.units  # a second sample's follow its own
    arms = counts.arms(design, model.loadings[:, 0])
    if strata := small_strata(design) if vcov in ("auto", "bootstrap") else None:
        own = own.within(strata.ids, design.size)
        units = units.within(strata.ids, len(influence.whole))
        _note_strata(strata, vcov, log)
    always = bool(strata or counts.too_few(design, arms))
    lone = any(min((arm.rows, *arm.clusters)) == 1 for arm in arms)
    correction = small_sample.assess(
        model, influence.__getitem__, terms, own, found.fitted_terms, vcov, always, lone
    )
    return replace(units, scales=correction.units.scales), correction, arms


def _on_ties(
    found: Estimates, quantiles: Floats, missing: Bools, units: Units, vcov: str, log: Log
) -> dict[int, ties.Reach]:
    """Intervals for the quantiles whose standard error is `missing`, or that lie near a tie."""
    if found.tied is None:
        return {}
    tied = found.tied()
    which = missing | tied.material() if vcov in ("auto", "jackknife") else missing
    reaches = tied.reaches(units, np.flatnonzero(which))
    bare = [tau for j, tau in enumerate(quantiles) if missing[j] and j not in reaches]
    if bare and found.response:
        log.doubt(
            "undefined",
            f"With so many terms, quantile {listing(bare)} has no interval either.",
            'Use method="weighting", or for a rounded outcome ties="interpolate".',
        )
    if said := [quantiles[j] for j in reaches if not missing[j]]:
        log.note("errors", f"The interval at quantile {listing(said)} allows for tied outcomes.")
    return reaches


def _response(found: Estimates, influence: Influence) -> Response | None:
    """With what margins and predictions need beyond the table."""
    if (response := found.response) is None:
        return None
    if response.link != "identity" or found.design.roles.interactions:
        response = replace(response, influence=influence.whole)
    if found.levels:
        values = np.pad(found.values[:, :-1], ((0, 0), (0, 1)))
        return replace(response, coefficients=values, levels=found.levels.values)
    return replace(response, coefficients=found.values) if found.design.roles.absorbed else response


def _of_the_effect(found: Estimates, influence: Influence) -> Callable[[], Floats] | None:
    """What comparing two fits needs. A long fit that has not made its influence makes it on demand."""
    if found.outcomes is not None:
        return None
    columns = influence.places[
        :, : len(found.design.endogenous_names) if found.response else 1
    ].ravel()
    if "whole" in vars(influence):
        return influence.whole.T[columns].T.copy
    make = influence.make
    return cache(np.errstate(all="ignore")(lambda: make().T[columns].T))


def _with_own_notes(first: Estimates, name: str, inference: Inference) -> Record:
    record = recorded(first, name, None, inference, log := Log())
    return replace(record, findings=tuple(f for f in log.findings if f.kind == "errors"))


def _note_strata(strata: Strata, vcov: str, log: Log) -> None:
    done = "clustered on them" if vcov == "auto" else "from draws that keep them whole"
    log.note("errors", f"The strata of {strata.name} are small, so the errors are {done}.")


def _note_stand_ins(found: Estimates, influence: Floats, units: Units, log: Log) -> None:
    replaced = not_positive(influence, units, found.fitted_terms).reshape(found.values.shape)
    if len(terms := np.array(found.terms)[replaced.any(axis=0)]):
        log.note(
            "errors",
            f"A two-way variance of {listing(terms, 3)} was not positive, so the larger one-way "
            "standard error stands in.",
        )


def _at_least_one_way(cov: Floats, influence: Floats, units: Units, log: Log) -> Floats:
    """By chance a two-way variance can come out far below one of its own parts."""
    scales = units.scales or [None, None]
    alone = [
        standard_errors(influence, Units((way,), None, () if own is None else (own,)))
        for way, own in zip(units.ways, scales, strict=True)
    ]
    ratios = np.maximum(*alone) / np.sqrt(np.diag(cov))
    if not (short := ratios > MATERIAL).any():
        return cov
    log.note("errors", "A two-way standard error that fell below a one-way one was raised to it.")
    ratios = np.where(short, ratios, 1.0)
    return np.asarray(cov * np.outer(ratios, ratios))


def _report(
    found: Estimates,
    quantiles: Floats | None,
    correction: Correction,
    arms: list[counts.Arm],
    error: float,
    vcov: str,
    log: Log,
) -> None:
    design, terms, degrees = found.design, np.array(found.terms), correction.degrees[0]
    if vcov == "jackknife":
        log.note("errors", f"Intervals use Student's t with {degrees:,.0f} degrees of freedom.")
    elif correction.corrected[0] and not correction.unknown[0]:
        log.note(
            "errors",
            "The standard errors allow for leverage, and intervals and p-values use Student's t "
            f"({degrees:,.1f} degrees of freedom for {terms[0]}).",
        )
    elif (others := correction.corrected & ~correction.unknown).any():
        log.note(
            "errors",
            f"For {listing(terms[others], 4)}, the standard error allows for leverage and the "
            "interval uses Student's t.",
        )
    if correction.unknown[0]:
        log.doubt(
            "few_units",
            f"The effect of {terms[0]} rests on a single row or cluster, whose error nothing "
            "measures, so no standard error is given.",
            "Each arm needs several. Cluster on a finer variable, if the assignment allows.",
        )
        return
    if correction.unknown.any():
        log.note(
            "undefined",
            f"No standard error is given for {listing(terms[correction.unknown], 3)}: each rests on "
            "a single row, cluster or stratum.",
        )
    material = correction.shortfall > MATERIAL
    counts.check_units(design, arms, material, vcov, log)
    if quantiles is not None:
        fitted = len(design.regressor_names) + design.levels if found.response else 1
        said = small_groups.check_quantiles(design, quantiles, log) if found.response else False
        counts.check_tails(quantiles, design, arms, np.where(said, 0, fitted), log)
    elif found.response and found.response.link != "identity":
        small_groups.check_likelihood(design, found.values[0, 0] / error, log)
    if found.response:
        counts.check_dummies(design, quantiles, log)


def resampled(record: Record, design: Design, refit: Refit, n_jobs: int, log: Log) -> Record:
    """The record with the bootstrap's or the jackknife's covariance. `design` is the untrimmed one."""
    inference, refits = record.inference, resampling.Refits(refit, n_jobs, log)
    if inference.vcov == "bootstrap":
        if strata := small_strata(design):
            design = replace(design, units=design.units.within(strata.ids, design.size))
        draws = inference.draws or resampling.DRAWS
        term_of = np.indices(record.values.shape)[1].ravel()
        if record.first_stage:
            term_of = np.append(term_of, -1 - np.arange(record.first_stage.values.size))
        cov, degrees = resampling.bootstrap(design, refits, draws, inference.seed, term_of)
        record = replace(record, band_degrees=np.full(len(record.values), float(degrees)))
    elif record.quantiles is None and resampling.refits_needed(design) <= resampling.MOST_LEFT_OUT:
        cov = resampling.jackknife(design, refits)
        log.note("errors", "The jackknife refits every step.")
    else:  # refitted quantiles move by whole rows, and their jackknife is inconsistent
        log.note("errors", "The jackknife takes one Newton step for each row or cluster left out.")
        return record
    size, first = len(record.cov), record.first_stage
    if (lost := np.isnan(np.diag(cov)[:size]) & ~np.isnan(np.diag(record.cov))).any():
        names = np.array(record.terms)[lost.reshape(record.values.shape).any(axis=0)]
        log.note(
            "undefined",
            f"No standard error is given for {listing(names, 3)}: too many refits lack its rows.",
        )
    # Resampling fails on a mass point as the formula does, so those entries stay missing.
    own = np.where(np.isnan(record.cov), np.nan, cov[:size, :size])
    return replace(record, cov=own, first_stage=first and replace(first, cov=cov[size:, size:]))


def without_zero_errors(record: Record, design: Design, log: Log) -> Record:
    """A standard error of zero says that nothing varied, not that the estimate is exact."""
    zero = record.errors == 0
    outcome = design.outcome if record.quantiles is None else tamed(design.outcome)
    zero[:, 0] |= record.errors[:, 0] < 1e-12 * np.ptp(outcome) / np.ptp(design.treatment)
    if not zero.any():
        return record
    log.doubt(
        "undefined",
        "The fit is exact, or every bootstrap draw gave the same value, so there is no variation "
        "to give a standard error.",
        "Use more rows or fewer terms.",
    )
    lost = zero.ravel()
    return replace(record, cov=np.where(lost[:, None] | lost, np.nan, record.cov))
