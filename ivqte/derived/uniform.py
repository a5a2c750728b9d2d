"""A result's bands and tests."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ivqte.base import guesses
from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.derived import weak_sets
from ivqte.design.data import Design, Population
from ivqte.diagnostics import instruments
from ivqte.errors import IvqteError, choice, listing
from ivqte.first_step.regressions.counterfactual_outcomes import CounterfactualOutcomes
from ivqte.first_step.regressions.imputation import Imputed
from ivqte.inference import cdf_bands, process
from ivqte.inference.process import Test
from ivqte.numerics.arrays import Bools, Floats, Ints
from ivqte.record import frames
from ivqte.record.record import COMPARISON, DECOMPOSITION, Record

_GRAINY = 0.15  # of a variance; less than this is left out, as it is in the limit
KINDS = ("uniform", "discrete", "weak_iv")
NULLS = {
    "no_effect": "zero",
    "constant": "the same",
    "nonnegative": "zero or positive",
    "nonpositive": "zero or negative",
    "status_quo": "the same as in the status quo",
}
_OF_INSTRUMENTS = {"exogeneity": ("2sls", "ivqr"), "overidentification": ("2sls",)}


def band(
    record: Record, level: float, kind: str, side: str, term: str | None, log: Log
) -> pd.DataFrame:
    kind, side = choice("kind", kind, KINDS), choice("side", side, process.SIDES)
    positions = record.positions(record.terms[0] if term is None else term)
    estimate = record.values.ravel()[positions]
    if kind != "uniform" and (side != "both" or term not in (None, record.terms[0])):
        raise IvqteError(
            f"band(kind={kind!r}) is two-sided and for the treatment. Remove side= and term=."
        )
    if kind == "uniform":
        cov = record.joint_cov(positions)
        usable = _usable(record, cov, log, required=False)
        critical = record.simulation.critical_value(
            cov[np.ix_(usable, usable)], level, side == "both"
        )
        multiple = np.full(len(usable), np.nan)
        multiple[usable] = process.as_student(critical, record.joint_degrees(positions[usable]))
        reach = multiple * np.sqrt(np.diag(cov))
        lower = np.where(usable & (side == "upper"), -np.inf, estimate - reach)
        upper = np.where(usable & (side == "lower"), np.inf, estimate + reach)
    elif kind == "discrete":
        if record.quantiles is None:
            raise IvqteError("A mean needs no band for mass points. Use conf_int(), or ivqte().")
        outcomes = record.outcomes_for(kind)
        lower, upper = cdf_bands.quantile_effect_band(
            replace(outcomes, rounding=None), record.quantiles, level, record.simulation
        )
        slack = outcomes.rounding_slack(record.quantiles)
        lower, upper = lower - slack, upper + slack
    ends = (
        weak_sets.columns(record, level, log)
        if kind == "weak_iv"
        else {"lower": lower, "upper": upper}
    )
    return pd.DataFrame({"estimate": estimate, **ends}, frames.quantile_index(record.quantiles))


def _usable(record: Record, cov: Floats, log: Log, required: bool = True) -> Bools:
    """The estimates that have a standard error."""
    usable = np.diag(cov) > 0
    remedy = (
        'Use band(kind="discrete") or distributions.test() on an unconditional fit, or for a '
        'rounded outcome ties="interpolate".'
    )
    if required and not usable.any():
        raise IvqteError(f"No estimate has a standard error, as on a mass point. {remedy}")
    if not usable.all() and record.quantiles is not None:
        left_out = record.quantiles[~usable.reshape(-1, len(record.quantiles)).all(axis=0)]
        log.warn(
            "mass_point",
            f"Quantile {listing(left_out.tolist())} has no standard error, as on a mass point, "
            "and was left out.",
            remedy,
        )
    return np.asarray(usable)


def test(record: Record, null: str, term: str | None, log: Log) -> Test:
    guesses.refuse_foreign("null", null)
    null = choice("null", null, (*NULLS, *_OF_INSTRUMENTS))
    if null in _OF_INSTRUMENTS:
        return _of_instruments(record, null, term, log)
    terms = [record.terms[0] if term is None else term]
    subject = f"The {'effect' if terms[0] == record.terms[0] else 'coefficient'} of {terms[0]}"
    subject = f"The {terms[0]}" if record.method == DECOMPOSITION else subject
    interactions = [name for name in record.sample.interactions if name in record.terms]
    if record.method == COMPARISON:
        subject = f"The difference in t{subject[1:]}"
    if term is None and interactions:
        if null not in ("no_effect", "constant"):
            raise IvqteError(
                f"The effect is that of {listing([*terms, *interactions])}, so it has no one sign. "
                "Name a coefficient with term=."
            )
        terms += interactions
        subject = f"Each of the coefficients of {listing(terms)}"
    positions = np.concatenate([record.positions(name) for name in terms])
    values, cov = record.values.ravel()[positions], record.joint_cov(positions)
    if null == "status_quo":
        values, cov = _against_status_quo(record, log)
    usable = _usable(record, cov, log)
    values, cov = values[usable], cov[np.ix_(usable, usable)]
    if null == "constant":
        count = len(values) // len(terms)
        if count < 2:
            raise IvqteError(
                "A constant effect needs two quantiles to compare. Fit several with ivqte()."
            )
        centring = np.kron(np.eye(len(terms)), np.eye(count) - 1 / count)
        values, cov = centring @ values, centring @ cov @ centring.T
    where = "" if record.quantiles is None else " at every fitted quantile"
    sign, two_sided = (-1 if null == "nonnegative" else 1), not null.startswith("non")
    words = f"{subject} is {NULLS[null]}{where}"
    degrees = record.joint_degrees(positions[usable])
    return record.simulation.sup_t(sign * values, cov, two_sided, words, degrees)


def _of_instruments(record: Record, null: str, term: str | None, log: Log) -> Test:
    if record.method not in (methods := _OF_INSTRUMENTS[null]) or record.first_stage is None:
        other = ", or see unconfoundedness_test()" if null == "exogeneity" else ""
        raise IvqteError(
            f"test({null!r}) is for a fit by method={' or '.join(map(repr, methods))}. Fit one{other}."
        )
    if term is not None:
        raise IvqteError(f"test({null!r}) is of every endogenous term at once. Remove term=.")
    design, response = (rows := record.rows_for(f"test({null!r})")).design, rows.response
    if null == "overidentification":
        return instruments.overidentification(design, record.values[0])
    if record.quantiles is None:
        return instruments.by_regression(design)
    assert response is not None
    assert response.widths is not None
    values = record.values if response.coefficients is None else response.coefficients
    gaps, cov = instruments.against_regression(design, record.quantiles, values, response.widths)
    order = np.arange(gaps.size).reshape(gaps.shape).T.ravel()
    positions = np.concatenate([record.positions(name) for name in design.endogenous_names])
    cov = cov[np.ix_(order, order)]
    cov[np.isnan(np.diag(record.cov)[positions])] = np.nan
    usable = _usable(record, cov, log)
    words = f"{instruments.exogeneity_null(design.endogenous_names)} at every fitted quantile"
    found = gaps.T.ravel()[usable], cov[np.ix_(usable, usable)]
    return record.simulation.sup_t(*found, True, words, record.joint_degrees(positions[usable]))


def _against_status_quo(record: Record, log: Log) -> tuple[Floats, Floats]:
    """The counterfactual effect less the status quo's, with the covariance of their shared rows."""
    rows = record.rows_for('test("status_quo")')
    if rows.carrier is None or rows.outcomes is None:
        raise IvqteError(
            "There is no counterfactual to compare with the status quo. Pass counterfactual=."
        )
    changed, same = _on_shared_rows(rows.design, rows.carrier, rows.outcomes)
    influence = changed.effect_influence(record.quantiles, Log())
    scale = np.sqrt(np.sum(influence**2, axis=0))
    influence[: rows.design.size] -= same.effect_influence(record.quantiles, Log())
    cov = changed.variance.covariance(influence)
    if np.any(np.sqrt(np.diag(cov)) < 1e-8 * scale):
        raise IvqteError(
            "The counterfactual covariates equal the status quo's, so there is nothing to test. Change them."
        )
    if record.quantiles is not None and not record.inference.rule.is_plain:
        # A slight change moves a quantile by one row, or not at all.
        grain = changed.graininess(record.quantiles) + same.graininess(record.quantiles)
        cov += np.diag(np.where(grain > _GRAINY * np.diag(cov), grain, 0.0))
    return changed.effect(record.quantiles) - same.effect(record.quantiles), cov


def _on_shared_rows(
    design: Design, carrier: CounterfactualOutcomes, changed: PotentialOutcomes
) -> tuple[PotentialOutcomes, PotentialOutcomes]:
    """The counterfactual and the status quo, where a person who is off the support in one of them
    is left out of both. Otherwise the loss of rows would pass for a change in the effect."""
    assert design.counterfactual is not None
    people, everyone = design.counterfactual, np.arange(design.size)

    def without(population: Population, lost: Ints) -> PotentialOutcomes:
        left = population.take(np.flatnonzero(~np.isin(population.originals, lost)))
        return carrier.outcomes(replace(design, counterfactual=left), Log())

    def dropped(outcomes: PotentialOutcomes) -> Ints:
        assert isinstance(outcomes.total, Imputed)
        return np.setdiff1d(np.intersect1d(people.originals, everyone), outcomes.total.target_rows)

    lost = dropped(changed)
    same = without(Population.of(design), lost)
    if len(more := dropped(same)) > len(lost):
        changed = without(people, more)
    return changed, same
