"""The raw gap between the treated and the untreated, as composition plus effect."""

from dataclasses import replace

import numpy as np

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.errors import IvqteError, listing
from ivqte.estimators.estimates import population
from ivqte.first_step.scores.compliers import by_contrast
from ivqte.first_step.scores.score import Score
from ivqte.inference.ties import TiedEffects
from ivqte.record.record import DECOMPOSITION, Record
from ivqte.variance.sandwich import Variance

_TERMS = ("gap", "composition", "effect")
_MIX = np.array([[1.0, 0.0], [1.0, -1.0], [0.0, 1.0]])


def decomposed(record: Record, log: Log) -> Record:
    rows, quantiles = record.rows_for("decomposition()"), record.quantiles
    design, adjusted = rows.design, rows.outcomes
    if adjusted is None or design.instruments is not None or design.counterfactual is not None:
        raise IvqteError(
            "decomposition() needs an unconditional effect in the data's own population. Fit with "
            'method="weighting" or "matching", without an instrument or counterfactual=.'
        )
    whole, kept, variance = design, np.arange(design.size), adjusted.variance
    if own := rows.untrimmed:
        kept, variance = own.kept, Variance(own.units, floored=variance.floored)
        whole = replace(
            design.with_variance(variance),
            outcome=own.outcome,
            treatment=own.treatment,
            weights=own.weights,
            rounding=own.rounding,
        )
        log.note(
            "method", "The gap is that of all rows, so what trimming removes counts as composition."
        )
    elif design.origin is None:  # as the first release stored it
        log.note("method", "The gap is that of the rows that the fit kept, after any trimming.")
    even = Score(np.full(whole.size, 0.5), "known", np.zeros(whole.size, dtype=bool))
    raw = PotentialOutcomes.of(whole, by_contrast(whole, even))
    both = np.zeros((whole.size, len(record.values), 2))
    both[:, :, 0], both[kept, :, 1] = (
        each.effect_influence(quantiles, Log()) for each in (raw, adjusted)
    )
    missing = np.isnan(both[kept[0]]) @ np.abs(_MIX.T) > 0
    cov = variance.covariance((np.nan_to_num(both) @ _MIX.T).reshape(whole.size, -1))
    ratios = record.errors[:, 0] / np.sqrt(
        np.diag(cov)[2 :: len(_TERMS)]
    )  # of any correction or resampling
    ratios = np.column_stack([np.ones(len(ratios)), np.maximum(ratios, 1), ratios]).ravel()
    cov *= np.outer(ratios, ratios)
    if quantiles is not None:
        # Where the weights change little, a quantile moves by one row or not at all.
        middle = np.arange(1, len(cov), len(_TERMS))
        cov[middle, middle] += (
            np.nan_to_num(raw.graininess(quantiles) + adjusted.graininess(quantiles)) / 2
        )
        tied = TiedEffects(raw, quantiles).material() | missing.any(axis=1)
        if tied.any():
            log.warn(
                "mass_point",
                f"Outcomes are tied near quantile {listing(quantiles[tied].tolist())}, so the "
                "standard errors there are approximate, and on a mass point none is given.",
                'For a rounded outcome, fit with ties="interpolate".',
            )
    if not (
        design.covariates.names or design.effects or any(m.names for m in design.extras.values())
    ):
        raise IvqteError(
            "The fit has no covariates, so the gap is all effect. Add some to the formula."
        )
    cov[missing.ravel()] = cov[:, missing.ravel()] = np.nan
    if resampled := record.inference.rule.refits:
        log.note(
            "errors",
            f"The effect's standard error is by the {record.inference.vcov}, and the others are analytic.",
        )
    values = np.column_stack([each.effect(quantiles) for each in (raw, adjusted)]) @ _MIX.T
    earlier = [each for each in record.findings if each.kind not in ("mass_point", "errors")]
    return replace(
        record,
        method=DECOMPOSITION,
        title=f"Decomposition of the Gap in {'Means' if quantiles is None else 'Quantiles'}",
        subject=(
            "The raw gap between the treated and the untreated, as the part that their covariates "
            f"explain plus the effect for {population(design, record.population)}"
        ),
        terms=_TERMS,
        values=values,
        cov=cov,
        degrees=np.repeat(record.degrees, len(_TERMS), axis=1),
        ties=None,
        inference=replace(record.inference, vcov="auto", draws=None)
        if resampled
        else record.inference,
        findings=(*earlier, *log.findings),
        sample=replace(record.sample, size=whole.observations, clusters=whole.units.counts),
        encoder=None,
        rows=None,
    )
