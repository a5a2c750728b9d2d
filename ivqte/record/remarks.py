"""What a fit says of its standard errors: how they were corrected, and where they are unreliable."""

import numpy as np

from ivqte.base.findings import Log
from ivqte.design.data import Design
from ivqte.errors import listing
from ivqte.estimators.estimates import Estimates, Regression
from ivqte.first_step.checks import linearity, small_groups
from ivqte.inference import counts
from ivqte.numerics.arrays import Bools, Floats, tamed
from ivqte.record.record import Record
from ivqte.variance.estimation import Errors, Estimation
from ivqte.variance.rules import Rule
from ivqte.variance.sandwich import MATERIAL
from ivqte.variance.small_sample import Correction

_NO_VARIATION = 1e-12  # an error that is this share of the outcome's range is rounding


def on_errors(
    estimates: Estimates,
    estimation: Estimation,
    errors: Errors,
    quantiles: Floats | None,
    arms: list[counts.Arm],
    log: Log,
) -> None:
    design, rule, correction = estimates.design, estimation.gates.rule, errors.correction
    terms = [estimates.terms[j] for j in estimates.shown]
    if estimation.units.ways[1:] and not rule.refits:
        _on_two_ways(terms, *correction.variance.repairs(estimation.columns(estimates.shown)), log)
    _on_corrections(terms, correction, rule, log)
    if correction.unmeasured[0]:
        log.warn(
            "few_units",
            f"The effect of {terms[0]} rests on a single row or cluster, whose error nothing "
            "measures, so no standard error is given.",
            "Each arm needs several. Cluster on a finer variable, if the assignment allows.",
        )
        return
    on_lone_units(np.array(terms)[correction.unmeasured].tolist(), log)
    counts.check_units(design, arms, material=correction.shortfall > MATERIAL, rule=rule, log=log)
    response = estimates.response if isinstance(estimates, Regression) else None
    if quantiles is not None:
        # A quantile regression passes through one row for each term, so its tails need more rows.
        # A fit by least squares, which has `fitted_terms`, does not.
        fitted = 1
        warned: Bools | bool = False
        if response is not None and not estimation.gates.usual.fitted_terms:
            fitted = len(design.regressor_names) + design.levels
            warned = small_groups.check_quantiles(design, quantiles, log)
        counts.check_tails(quantiles, design, arms, np.where(warned, 0, fitted), log)
    elif response and response.link != "identity":
        t_statistic = estimates.values[0, 0] / np.sqrt(errors.cov[0, 0])
        small_groups.check_likelihood(design, t_statistic, log)
    if response:
        counts.check_dummies(design, quantiles, log)
    if isinstance(estimates, Regression) and estimates.residuals:
        endogenous = estimation.model.loadings[:, : len(design.endogenous_names)]
        sizes = np.sqrt(np.diag(errors.cov)[:: len(terms)])
        checked = np.flatnonzero(np.isfinite(sizes) & ~is_rounding(sizes, design, quantiles))
        if len(checked):
            residuals = map(estimates.residuals, checked.tolist())
            at = None if quantiles is None else quantiles[checked]
            linearity.check(design, endogenous @ design.average_effect, residuals, at, log)


def is_rounding(errors: Floats, design: Design, quantiles: Floats | None) -> Bools:
    """Whether the effect's standard errors are only the rounding that an exact fit leaves."""
    outcome = design.outcome if quantiles is None else tamed(design.outcome)
    return np.asarray(errors < _NO_VARIATION * np.ptp(outcome) / np.ptp(design.treatment))


def on_lone_units(terms: list[str], log: Log) -> None:
    if terms:
        log.note(
            "undefined",
            f"No standard error is given for {listing(terms, 3)}: each rests on a single row, "
            "cluster or stratum.",
        )


def _on_two_ways(terms: list[str], not_positive: Bools, raised: Bools, log: Log) -> None:
    if len(names := np.array(terms)[not_positive.reshape(-1, len(terms)).any(axis=0)]):
        log.note(
            "errors",
            f"A two-way variance of {listing(names, 3)} was not positive, so the larger one-way "
            "standard error stands in.",
        )
    if raised.any():
        log.note(
            "errors", "A two-way standard error that fell below a one-way one was raised to it."
        )


def _on_corrections(terms: list[str], correction: Correction, rule: Rule, log: Log) -> None:
    measured, degrees = correction.corrected & ~correction.unmeasured, correction.degrees[0]
    if rule.leaves_out:
        log.note("errors", f"Intervals use Student's t with {degrees:,.0f} degrees of freedom.")
    elif measured[0]:
        log.note(
            "errors",
            "The standard errors allow for leverage, and intervals and p-values use Student's t "
            f"({degrees:,.1f} degrees of freedom for {terms[0]}).",
        )
    elif measured.any():
        log.note(
            "errors",
            f"For {listing(np.array(terms)[measured], 4)}, the standard error allows for leverage "
            "and the interval uses Student's t.",
        )


def on_handled_ties(record: Record, log: Log) -> None:
    """A mass point is no reason to doubt a number once it has an interval that allows for it. A
    regression that lies on one only in some rows has such an interval only if errors are corrected."""
    if record.ties is None or not (record.link is None or record.inference.rule.corrects):
        return
    without_error = np.flatnonzero(np.isnan(record.errors[:, 0])) * len(record.terms)
    if np.isin(without_error, record.ties.positions).all():
        log.as_routine("mass_point")
