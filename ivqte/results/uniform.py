"""A result's bands and tests."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.core.covariance import covariance
from ivqte.core.potential import PotentialOutcomes
from ivqte.design.data import Design, Population
from ivqte.errors import IvqteError, choice, listing
from ivqte.first_step.regressions.carrier import Carrier
from ivqte.first_step.regressions.imputation import Imputed
from ivqte.inference import cdf_bands, process, weak_iv
from ivqte.inference.process import Test
from ivqte.numerics.arrays import Bools, Floats, Ints
from ivqte.results import frames
from ivqte.results.record import Record

_GRAINY = 0.15  # of a variance; less than this is left out, as it is in the limit
KINDS = ("uniform", "discrete", "weak_iv")
NULLS = {
    "no_effect": "zero",
    "constant": "the same",
    "nonnegative": "zero or positive",
    "nonpositive": "zero or negative",
    "status_quo": "the same as in the status quo",
}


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
    columns: dict[str, object] = {}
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
        outcomes = replace(_outcomes(record, kind), rounding=None)
        lower, upper = cdf_bands.quantile_effect_band(
            outcomes, record.quantiles, level, record.simulation
        )
    else:
        lower, upper, columns = _weak(record, level, log)
    if kind != "uniform" and record.quantiles is not None:
        slack = _outcomes(record, kind).rounding_slack(record.quantiles)
        lower, upper = lower - slack, upper + slack
    table = {"estimate": estimate, "lower": lower, "upper": upper, **columns}
    return pd.DataFrame(table, frames.quantile_index(record.quantiles))


def _outcomes(record: Record, kind: str) -> PotentialOutcomes:
    if (outcomes := record.rows_for(f"band(kind={kind!r})").outcomes) is None:
        raise IvqteError(
            f'band(kind={kind!r}) is for unconditional effects. Fit with method="weighting" or '
            '"matching".'
        )
    return outcomes


def _weak(record: Record, level: float, log: Log) -> tuple[Floats, Floats, dict[str, object]]:
    design = record.rows_for('band(kind="weak_iv")').design
    if design.instruments is None:
        raise IvqteError('This fit has no instrument to be weak. Use kind="uniform".')
    columns: dict[str, object] = {}
    if record.quantiles is not None:
        lower, upper = weak_iv.quantile_sets(_outcomes(record, "weak_iv"), record.quantiles, level)
    else:
        if record.link == "identity" and record.first_stage is not None:
            if len(design.instruments.names) > 1:
                raise IvqteError(
                    'band(kind="weak_iv") takes one instrument. Choose one, and refit.'
                )
            pieces = weak_iv.linear_set(design, level)
        else:
            pieces = weak_iv.mean_set(_outcomes(record, "weak_iv"), level)
        lower, upper = np.array([pieces[0][0]]), np.array([pieces[-1][1]])
        spelled = (
            f"[{a:,.6g}, {b:,.6g}]".replace("[-inf", "(-inf").replace("inf]", "inf)")
            for a, b in pieces
        )
        columns["set"] = [" or ".join(spelled)]
    if (unbounded := np.isinf(lower) | np.isinf(upper)).any():
        where = (
            ""
            if record.quantiles is None
            else f" at quantile {listing(record.quantiles[unbounded].tolist())}"
        )
        log.doubt(
            "first_stage",
            f"The weak-instrument set is unbounded{where}: at this level the data cannot rule out "
            "an effect of any size in some direction.",
        )
    return lower, upper, columns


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
        log.doubt(
            "mass_point",
            f"Quantile {listing(left_out.tolist())} has no standard error, as on a mass point, "
            "and was left out.",
            remedy,
        )
    return np.asarray(usable)


def test(record: Record, null: str, term: str | None, log: Log) -> Test:
    null = choice("null", null, tuple(NULLS))
    terms = [record.terms[0] if term is None else term]
    subject = f"The {'effect' if terms[0] == record.terms[0] else 'coefficient'} of {terms[0]}"
    if term is None and (interactions := record.sample.interactions) and record.link:
        if null not in ("no_effect", "constant"):
            raise IvqteError(
                f"The effect varies with {listing(interactions)}, so it has no one sign. Name a "
                "coefficient with term=."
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
    cov = covariance(influence, changed.units)
    if np.any(np.sqrt(np.diag(cov)) < 1e-8 * scale):
        raise IvqteError(
            "The counterfactual covariates equal the status quo's, so there is nothing to test. Change them."
        )
    if record.quantiles is not None and record.inference.vcov != "analytic":
        # A slight change moves a quantile by one row, or not at all.
        grain = changed.graininess(record.quantiles) + same.graininess(record.quantiles)
        cov += np.diag(np.where(grain > _GRAINY * np.diag(cov), grain, 0.0))
    return changed.effect(record.quantiles) - same.effect(record.quantiles), cov


def _on_shared_rows(
    design: Design, carrier: Carrier, changed: PotentialOutcomes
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
