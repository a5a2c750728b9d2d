"""What a reader wants beside an effect: the outcome without and with the treatment, and the effect
as a percentage of the first."""

import re

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.derived.combinations import combined
from ivqte.errors import listing
from ivqte.inference.weak_iv import ratio_set
from ivqte.numerics.arrays import Floats, is_binary
from ivqte.record import frames
from ivqte.record.record import Record

LABELS = {"Y0": "Without treatment", "Y1": "With treatment", "percent": "Effect, in percent"}
_MIX = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]])


def lacking(record: Record) -> str | None:
    """Why the fit has no such rows, if it has none."""
    if record.rows is None:
        return "it does not hold its rows"
    design = record.rows.design
    if record.rows.outcomes is not None:
        return None
    if record.terms != design.regressor_names:
        return "its fixed effects leave it no one level"
    plain = record.link == "identity" and not (design.encoder.lead or design.roles.further)
    return (
        None
        if plain and is_binary(design.treatment)
        else "it is not linear in one binary treatment"
    )


def _of_distributions(
    outcomes: PotentialOutcomes, quantiles: Floats | None
) -> tuple[Floats, Floats]:
    """Quantiles × arms, and for each quantile their covariance."""
    if quantiles is None:
        values, unknown = np.array([[outcomes.mean(0), outcomes.mean(1)]]), np.zeros((1, 2), bool)
        influence = outcomes.influence(lambda arm: outcomes.deviation(arm, outcomes.outcome), 2)
    else:
        values = np.column_stack([outcomes.quantiles(arm, quantiles) for arm in (0, 1)])
        slopes = np.column_stack([outcomes.sparsities(arm, quantiles) for arm in (0, 1)])
        unknown = np.isnan(slopes)
        influence = outcomes.influence(
            lambda j: outcomes.quantile_deviation(j % 2, quantiles[j // 2], slopes.flat[j]),
            slopes.size,
        )
    covs = np.array(
        [outcomes.variance.covariance(pair) for pair in np.split(influence, len(values), axis=1)]
    )
    return values, np.where(unknown[:, None] | unknown[:, :, None], np.nan, covs)


def _of_regression(record: Record, log: Log) -> tuple[Floats, Floats]:
    """At the mean covariates of the treated, as in Abadie, Angrist and Imbens' footnote 9."""
    design = record.rows_for("").design
    shares, own = (
        design.weights * design.treatment / (design.weights @ design.treatment),
        design.interactions,
    )
    points = np.array(
        [
            [arm, *shares @ columns, *shares @ design.covariates.values, 1.0]
            for arm, columns in enumerate((own.untreated, own.treated))
        ]
    )
    # The effect is combined too, so that its error is the one that margins() gives.
    found = combined(record, record.terms, points.T @ _MIX.T, log, allow_for_ties=True)
    covs = []
    for j, values in enumerate(record.values):
        slopes, rest = np.split(values[1:-1], [len(own.observed.names)])
        fitted = np.column_stack([each @ slopes for each in (own.untreated, own.treated)])
        fitted += (design.covariates.values @ rest)[:, None]
        of_the_means = design.variance.covariance(shares[:, None] * (fitted - shares @ fitted))
        untreated, treated, effect = np.diag(found.cov)[3 * j : 3 * j + 3]
        both = (untreated + treated - effect) / 2
        covs.append(np.array([[untreated, both], [both, treated]]) + of_the_means)
    return record.values @ points.T, np.array(covs)


def tidy(record: Record, level: float, log: Log) -> pd.DataFrame:
    """The terms Y0, Y1, effect and percent. The last has Fieller's interval."""
    outcomes = record.rows_for("").outcomes
    values, covs = (
        _of_regression(record, log)
        if outcomes is None
        else _of_distributions(outcomes, record.quantiles)
    )
    estimates, degrees = values @ _MIX.T, record.degrees[:, :1]
    variances = np.column_stack([covs[:, 0, 0], covs[:, 1, 1], covs @ _MIX[2] @ _MIX[2]])
    columns = frames.interval(estimates, np.sqrt(variances), level, degrees)
    if not record.sample.interactions:  # the fit's own, with its vcov and any interval on ties
        own = record.tidy(level).head(len(values))
        for name, column in columns.items():
            column[:, 2] = own[name]
    base = np.where(values[:, 0] > 0, values[:, 0], np.nan)
    ratios = estimates[:, 2] / base
    slopes = np.column_stack([-1 - ratios, np.ones(len(base))]) / base[:, None]
    errors = np.sqrt(np.einsum("qa,qab,qb->q", slopes, covs, slopes))
    ends, mix = np.full((len(base), 2), np.nan), _MIX[[2, 0]]
    for j in np.flatnonzero(np.isfinite(errors)):
        pieces = ratio_set(mix @ values[j], mix @ covs[j] @ mix.T, level, degrees[j, 0])
        ends[j] = pieces[0][0], pieces[-1][1]
    if np.isnan(base).any():
        where = (
            ""
            if record.quantiles is None
            else f" at quantile {listing(record.quantiles[np.isnan(base)].tolist())}"
        )
        log.warn(
            "undefined",
            f"The outcome without treatment is not positive{where}, so there is no percentage effect.",
        )
    if re.search(r"\b(log|log1p|log2|log10|arcsinh)\(", name := record.sample.roles.outcome.text):
        log.warn(
            "undefined",
            f"The percentage effect is of {name}, and not of the variable inside it. "
            "On a logarithm, an effect of 0.1 is itself about 10%.",
        )
    p_values = np.where(np.isnan(base), np.nan, columns["p_value"][:, 2])
    percent = (100 * ratios, 100 * errors, ratios / errors, p_values, *(100 * ends.T))
    columns = {
        name: np.column_stack(pair)
        for name, *pair in zip(columns, columns.values(), percent, strict=True)
    }
    return frames.tidy(["Y0", "Y1", "effect", "percent"], record.quantiles, columns)
