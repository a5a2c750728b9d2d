"""The raw gap between the treated and the untreated, as composition plus effect."""

from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.design.data import Design
from ivqte.errors import IvqteError, quantiles_named
from ivqte.estimators.estimates import population
from ivqte.first_step.scores.compliers import by_contrast
from ivqte.first_step.scores.score import Score
from ivqte.inference.ties import TiedEffects
from ivqte.numerics.arrays import Floats, Ints
from ivqte.record.record import DECOMPOSITION, Record, Rows
from ivqte.variance.sandwich import Variance

_TERMS = ("gap", "composition", "effect")
_MIX = np.array([[1.0, 0.0], [1.0, -1.0], [0.0, 1.0]])  # those, from the gap and the effect


def decomposed(record: Record, log: Log) -> Record:
    record.require_two_arms("decomposition()")
    rows, quantiles = record.rows_for("decomposition()"), record.quantiles
    design, adjusted = rows.design, rows.outcomes
    if adjusted is None or design.instruments is not None or design.counterfactual is not None:
        raise IvqteError(
            "decomposition() needs an unconditional effect in the data's own population. Fit with "
            'method="weighting" or "matching", without an instrument or counterfactual=.'
        )
    in_first_steps = any(m.names for m in design.extras.values())
    if not (design.covariates.names or design.effects or in_first_steps):
        raise IvqteError(
            "The fit has no covariates, so the gap is all effect. Add some to the formula."
        )
    whole, kept, variance = _before_trimming(rows, adjusted.variance, log)
    constant_score = Score(np.full(whole.size, 0.5), "known", np.zeros(whole.size, dtype=bool))
    raw = PotentialOutcomes.of(whole, by_contrast(whole, constant_score))
    cov, inference = _covariance(record, raw, adjusted, kept, variance, log), record.inference
    if inference.rule.refits:
        log.note(
            "errors",
            f"The effect's standard error is by the {inference.vcov}, and the others are analytic.",
        )
        inference = replace(inference, vcov="auto", draws=None)
    earlier = [f for f in record.findings if f.kind not in ("mass_point", "errors")]
    return replace(
        record,
        method=DECOMPOSITION,
        title=f"Decomposition of the Gap in {'Means' if quantiles is None else 'Quantiles'}",
        subject=(
            "The raw gap between the treated and the untreated, as the part that their covariates "
            f"explain plus the effect for {population(design, record.population)}"
        ),
        terms=_TERMS,
        values=np.column_stack([raw.effect(quantiles), adjusted.effect(quantiles)]) @ _MIX.T,
        cov=cov,
        degrees=np.repeat(record.degrees, len(_TERMS), axis=1),
        ties=None,
        inference=inference,
        findings=(*earlier, *log.findings),
        sample=replace(record.sample, size=whole.observations, clusters=whole.units.counts),
        encoder=None,
        rows=None,
    )


def _before_trimming(rows: Rows, variance: Variance, log: Log) -> tuple[Design, Ints, Variance]:
    """The whole sample, the places in it of the rows that the fit kept, and its variance."""
    if (whole := rows.untrimmed) is None:
        if rows.design.origin is None:  # as the first release stored it
            log.note("method", "The gap is that of the rows that the fit kept, after any trimming.")
        return rows.design, np.arange(rows.design.size), variance
    log.note(
        "method", "The gap is that of all rows, so what trimming removes counts as composition."
    )
    variance = Variance(whole.units, floored=variance.floored)
    design = replace(
        rows.design.with_variance(variance),
        outcome=whole.outcome,
        treatment=whole.treatment,
        weights=whole.weights,
        rounding=whole.rounding,
    )
    return design, whole.kept, variance


def _covariance(
    record: Record,
    raw: PotentialOutcomes,
    adjusted: PotentialOutcomes,
    kept: Ints,
    variance: Variance,
    log: Log,
) -> Floats:
    """Of the three terms at each quantile, from the influence functions of the gap and the effect."""
    quantiles, size = record.quantiles, len(raw.outcome)
    influence = np.zeros((size, len(record.values), 2))
    influence[:, :, 0] = raw.effect_influence(quantiles, Log())
    influence[kept, :, 1] = adjusted.effect_influence(quantiles, Log())
    missing = np.isnan(influence[kept[0]]) @ np.abs(_MIX.T) > 0
    cov = variance.covariance((np.nan_to_num(influence) @ _MIX.T).reshape(size, -1))
    # The effect keeps the fit's error, with any correction or resampling. Composition widens with it.
    ratios = record.errors[:, 0] / np.sqrt(np.diag(cov)[2 :: len(_TERMS)])
    ratios = np.column_stack([np.ones(len(ratios)), np.maximum(ratios, 1), ratios]).ravel()
    cov *= np.outer(ratios, ratios)
    if quantiles is not None:
        # Where the weights change little, a quantile moves by one row or not at all.
        composition = np.arange(1, len(cov), len(_TERMS))
        discreteness = raw.discreteness(quantiles) + adjusted.discreteness(quantiles)
        cov[composition, composition] += np.nan_to_num(discreteness) / 2
        if (tied := TiedEffects((raw,), quantiles).material() | missing.any(axis=1)).any():
            log.warn(
                "mass_point",
                f"Outcomes are tied near {quantiles_named(quantiles[tied])}, so the "
                "standard errors there are approximate, and on a mass point none is given.",
                'For a rounded outcome, fit with ties="interpolate".',
            )
    cov[missing.ravel()] = cov[:, missing.ravel()] = np.nan
    return cov
