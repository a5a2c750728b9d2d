"""A record with the covariance of the bootstrap's or the jackknife's refits."""

from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.design.strata import small_strata
from ivqte.errors import listing
from ivqte.estimators.refitting import Refit
from ivqte.inference import resampling
from ivqte.numerics.arrays import Floats
from ivqte.record.record import Record, RefitCovariance
from ivqte.variance.sandwich import signed_sum


def resampled(record: Record, design: Design, refit: Refit, n_jobs: int, log: Log) -> Record:
    """`design` is the untrimmed one."""
    inference, refits = record.inference, resampling.Refits(refit, n_jobs, log)
    if inference.rule.draws:
        if strata := small_strata(design):
            design = replace(design, units=design.units.within(strata.ids, design.size))
        draws = inference.draws or resampling.DRAWS
        parts, degrees = resampling.bootstrap(design, refits, draws, inference.seed)
        record = replace(record, band_degrees=np.full(len(record.values), float(degrees)))
    elif record.quantiles is None and resampling.refits_needed(design) <= resampling.MOST_LEFT_OUT:
        parts = resampling.jackknife(design, refits)
        log.note("errors", "The jackknife refits every step.")
    else:  # refitted quantiles move by whole rows, and their jackknife is inconsistent
        log.note("errors", "The jackknife takes one Newton step for each row or cluster left out.")
        return record
    size = len(record.values) * len(refit.terms[0])
    refitted = _with_covariance(record, refit.terms[0], [part[:size, :size] for part in parts])
    if (lost := np.isnan(np.diag(refitted.cov)) & ~np.isnan(np.diag(record.cov))).any():
        names = np.array(record.terms)[lost.reshape(record.values.shape).any(axis=0)]
        log.note(
            "undefined",
            f"No standard error is given for {listing(names, 3)}: too many refits lack its rows.",
        )
    # Resampling fails on a mass point as the formula does, so those entries stay missing.
    cov = np.where(np.isnan(record.cov), np.nan, refitted.cov)
    if first_stage := record.first_stage:
        its_parts = [part[size:, size:] for part in parts]
        first_stage = _with_covariance(first_stage, refit.terms[1], its_parts)
    return replace(refitted, cov=cov, first_stage=first_stage)


def _with_covariance(record: Record, terms: tuple[str, ...], parts: list[Floats]) -> Record:
    """`parts` has each grouping's signed covariance of the `terms`. A combination is made from those."""
    refits, fit = RefitCovariance(terms, tuple(parts)), record.rows_for("").coefficients
    bands = np.resize(record.sample.bands(len(record.terms)), record.values.size)
    record = replace(record, cov=signed_sum(refits.of_terms(record.terms), bands))
    return record.with_rows(coefficients=fit and replace(fit, resampled=refits))
