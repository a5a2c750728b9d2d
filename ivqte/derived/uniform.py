"""A result's bands and tests."""

from dataclasses import replace
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from ivqte.base import guesses
from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.derived import several_arms, weak_sets
from ivqte.derived.combinations import coefficients_of
from ivqte.design.data import Design, Population
from ivqte.diagnostics import instruments
from ivqte.errors import IvqteError, choice, listing, quantiles_named
from ivqte.first_step.regressions.counterfactual_outcomes import CounterfactualOutcomes
from ivqte.first_step.regressions.imputation import Imputed
from ivqte.inference import cdf_bands
from ivqte.inference.process import Test
from ivqte.numerics.arrays import Bools, Floats, Ints
from ivqte.numerics.student import as_student
from ivqte.record import frames
from ivqte.record.record import COMPARISON, DECOMPOSITION, Record
from ivqte.variance.rules import ANALYTIC

Band: TypeAlias = Literal["uniform", "discrete", "weak_iv"]
Side: TypeAlias = Literal["both", "lower", "upper"]
_Shape: TypeAlias = Literal["no_effect", "constant", "nonnegative", "nonpositive", "status_quo"]
Null: TypeAlias = _Shape | Literal["exogeneity", "overidentification"]

# A quantile's discreteness is left out, as it is in the limit, if it adds less than this share to a variance.
_DISCRETE = 0.15
_NO_CHANGE = 1e-8  # a difference whose error is this share of the effect's is rounding
_NULLS = {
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
    kind, side = choice("kind", kind, get_args(Band)), choice("side", side, get_args(Side))
    positions = record.positions(record.terms[0] if term is None else term)
    index = frames.quantile_index(record.quantiles)
    if record.has_several_arms and term is None:  # one band over every arm
        positions, index = record.by_term, frames.index(record.terms, record.quantiles)
    is_of_the_treatment = record.has_several_arms or term in (None, record.terms[0])
    if kind != "uniform" and (side != "both" or not is_of_the_treatment):
        raise IvqteError(
            f"band(kind={kind!r}) is two-sided and for the treatment. Remove side= and term=."
        )
    if kind == "uniform":
        ends = _uniform_ends(record, positions, level, side, log)
    elif kind == "discrete":
        ends = _discrete_ends(record, level, term)
    else:
        ends = weak_sets.columns(record, level, log)
    columns = {"estimate": record.values.ravel()[positions], **ends}
    return pd.DataFrame(columns, index)


def _uniform_ends(
    record: Record, positions: Ints, level: float, side: str, log: Log
) -> dict[str, object]:
    """Estimate ± c × error, where c is the `level` quantile of the largest t statistic."""
    estimate, cov = record.values.ravel()[positions], record.joint_cov(positions)
    usable = _usable(record, cov, log, required=False)
    known = cov[np.ix_(usable, usable)]
    critical = record.simulation.critical_value(known, level, two_sided=side == "both")
    multiple = np.full(len(usable), np.nan)
    multiple[usable] = as_student(critical, record.joint_degrees(positions[usable]))
    half_width = multiple * np.sqrt(np.diag(cov))
    lower = np.where(usable & (side == "upper"), -np.inf, estimate - half_width)
    upper = np.where(usable & (side == "lower"), np.inf, estimate + half_width)
    return {"lower": lower, "upper": upper}


def _discrete_ends(record: Record, level: float, term: str | None) -> dict[str, object]:
    """From inverting a band for the two cdfs, which needs no density."""
    if (quantiles := record.quantiles) is None:
        raise IvqteError("A mean needs no band for mass points. Use conf_int(), or ivqte().")
    if record.has_several_arms:
        terms = record.terms if term is None else [term]
        effects = [
            several_arms.against_the_base(record, each, 'band(kind="discrete")') for each in terms
        ]
    else:
        effects = [record.outcomes_for("discrete")]
    ends = []
    for outcomes in effects:  # each rests on a joint band for all the arms' cdfs
        observed, slack = replace(outcomes, rounding=None), outcomes.rounding_slack(quantiles)
        lower, upper = cdf_bands.quantile_effect_band(observed, quantiles, level, record.simulation)
        ends.append([lower - slack, upper + slack])
    return dict(zip(("lower", "upper"), np.hstack(ends), strict=True))


def _usable(record: Record, cov: Floats, log: Log, *, required: bool = True) -> Bools:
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
            f"There is no standard error at {quantiles_named(left_out)}, as on a mass point, so that "
            "was left out.",
            remedy,
        )
    return np.asarray(usable)


def test(record: Record, null: str, term: str | None, log: Log) -> Test:
    guesses.refuse_foreign("null", null)
    null = choice("null", null, (*_NULLS, *_OF_INSTRUMENTS))
    if null in _OF_INSTRUMENTS:
        return _of_instruments(record, null, term, log)
    terms = [record.terms[0] if term is None else term]
    interactions = [name for name in record.sample.interactions if name in record.terms]
    if term is None and interactions:
        if null not in ("no_effect", "constant") and not record.has_several_arms:
            raise IvqteError(
                f"The effect is that of {listing([*terms, *interactions])}, so it has no one sign. "
                "Name a coefficient with term=."
            )
        terms += interactions
    positions = np.concatenate([record.positions(name) for name in terms])
    values, cov = record.values.ravel()[positions], record.joint_cov(positions)
    if null == "status_quo":
        values, cov = _against_status_quo(record)
    usable = _usable(record, cov, log)
    if null == "constant":  # every term keeps the same quantiles
        usable = np.tile(usable.reshape(len(terms), -1).all(axis=0), len(terms))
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
    sign = -1 if null == "nonnegative" else 1
    two_sided = null not in ("nonnegative", "nonpositive")
    words = f"{_subject(record, terms)} is {_NULLS[null]}{where}"
    degrees = record.joint_degrees(positions[usable])
    return record.simulation.sup_t(
        sign * values, cov, two_sided=two_sided, null=words, degrees=degrees
    )


def _subject(record: Record, terms: list[str]) -> str:
    if len(terms) > 1:
        return f"Each of the {'effects' if record.has_several_arms else 'coefficients'} of {listing(terms)}"
    if record.method == DECOMPOSITION:
        return f"The {terms[0]}"
    start = "The difference in the" if record.method == COMPARISON else "The"
    is_effect = terms[0] == record.terms[0] or record.has_several_arms
    return f"{start} {'effect' if is_effect else 'coefficient'} of {terms[0]}"


def _of_instruments(record: Record, null: str, term: str | None, log: Log) -> Test:
    if record.method not in (methods := _OF_INSTRUMENTS[null]) or record.first_stage is None:
        alternative = ", or see unconfoundedness_test()" if null == "exogeneity" else ""
        raise IvqteError(
            f"test({null!r}) is for a fit by method={' or '.join(map(repr, methods))}. Fit one{alternative}."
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
    values = coefficients_of(record)
    gaps, cov = instruments.against_regression(design, record.quantiles, values, response.widths)
    order = np.arange(gaps.size).reshape(gaps.shape).T.ravel()
    positions = np.concatenate([record.positions(name) for name in design.endogenous_names])
    cov = cov[np.ix_(order, order)]
    cov[np.isnan(np.diag(record.cov)[positions])] = np.nan
    usable = _usable(record, cov, log)
    words = f"{instruments.exogeneity_null(design.endogenous_names)} at every fitted quantile"
    values, cov = gaps.T.ravel()[usable], cov[np.ix_(usable, usable)]
    degrees = record.joint_degrees(positions[usable])
    return record.simulation.sup_t(values, cov, two_sided=True, null=words, degrees=degrees)


def _against_status_quo(record: Record) -> tuple[Floats, Floats]:
    """The counterfactual effect less the status quo's, with the covariance of their shared rows."""
    rows = record.rows_for('test("status_quo")')
    if rows.counterfactual is None or rows.outcomes is None:
        raise IvqteError(
            "There is no counterfactual to compare with the status quo. Pass counterfactual=."
        )
    changed, status_quo = _on_shared_rows(rows.design, rows.counterfactual, rows.outcomes)
    influence = changed.effect_influence(record.quantiles, Log())
    scale = np.sqrt(np.sum(influence**2, axis=0))
    influence[: rows.design.size] -= status_quo.effect_influence(record.quantiles, Log())
    cov = changed.variance.covariance(influence)
    if np.any(np.sqrt(np.diag(cov)) < _NO_CHANGE * scale):
        raise IvqteError(
            "The counterfactual covariates equal the status quo's, so there is nothing to test. Change them."
        )
    if record.quantiles is not None and record.inference.rule is not ANALYTIC:
        # A slight change moves a quantile by one row, or not at all.
        discreteness = sum(each.discreteness(record.quantiles) for each in (changed, status_quo))
        cov += np.diag(np.where(discreteness > _DISCRETE * np.diag(cov), discreteness, 0.0))
    return changed.effect(record.quantiles) - status_quo.effect(record.quantiles), cov


def _on_shared_rows(
    design: Design, first_step: CounterfactualOutcomes, changed: PotentialOutcomes
) -> tuple[PotentialOutcomes, PotentialOutcomes]:
    """The counterfactual and the status quo, where a row that is off the support in one of them
    is left out of both. Otherwise the loss of rows would pass for a change in the effect."""
    assert design.counterfactual is not None
    target, everyone = design.counterfactual, np.arange(design.size)

    def without(population: Population, lost: Ints) -> PotentialOutcomes:
        left = population.take(np.flatnonzero(~np.isin(population.originals, lost)))
        return first_step.outcomes(replace(design, counterfactual=left), Log())

    def dropped(outcomes: PotentialOutcomes) -> Ints:
        assert isinstance(outcomes.total, Imputed)
        return np.setdiff1d(np.intersect1d(target.originals, everyone), outcomes.total.target_rows)

    lost = dropped(changed)
    status_quo = without(Population.of(design), lost)
    if len(more := dropped(status_quo)) > len(lost):
        changed = without(target, more)
    return changed, status_quo
