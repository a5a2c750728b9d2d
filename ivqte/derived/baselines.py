"""What a reader wants beside an effect: the outcome without and with the treatment, and the effect
as a percentage of the first."""

import re

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.derived.combinations import combined
from ivqte.inference.weak_iv import ratio_set
from ivqte.numerics.arrays import Floats, is_binary
from ivqte.record import frames
from ivqte.record.record import Record

LABELS = {"Y0": "Without treatment", "Y1": "With treatment", "percent": "Effect, in percent"}
_MIX = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]])  # Y0, Y1 and the effect, from Y0 and Y1


def lacking(record: Record) -> str | None:
    """Why the fit has no such rows, if it has none."""
    if record.rows is None:
        return "it does not hold its rows"
    design = record.rows.design
    if record.rows.outcomes is not None:
        return None
    if record.terms != design.regressor_names:
        return "its fixed effects leave it no one level"
    is_linear = record.link == "identity" and not (design.encoder.lead or design.roles.further)
    if is_linear and is_binary(design.treatment):
        return None
    return "it is not linear in one binary treatment"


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
    pairs = np.split(influence, len(values), axis=1)
    covs = np.array([outcomes.variance.covariance(pair) for pair in pairs])
    return values, np.where(unknown[:, None] | unknown[:, :, None], np.nan, covs)


def _of_regression(record: Record, log: Log) -> tuple[Floats, Floats]:
    """x̄'β with the treatment off and on, where x̄ has the mean covariates of the treated, as in Abadie,
    Angrist and Imbens' footnote 9. The covariance is that of β, plus that of the means."""
    design = record.rows_for("").design
    shares = design.weights * design.treatment / (design.weights @ design.treatment)
    by_arm = (design.interactions.untreated, design.interactions.treated)
    covariates = shares @ design.covariates.values
    points = np.array([[arm, *shares @ by_arm[arm], *covariates, 1.0] for arm in (0, 1)])
    # The effect is combined too, so that its error is the one that margins() gives.
    combination = combined(record, record.terms, points.T @ _MIX.T, log, allow_for_ties=True)
    variances, covs = np.diag(combination.cov).reshape(-1, len(_MIX)), []
    for values, (untreated, treated, effect) in zip(record.values, variances, strict=True):
        slopes, rest = np.split(values[1:-1], [by_arm[0].shape[1]])
        fitted = np.column_stack([interactions @ slopes for interactions in by_arm])
        fitted += (design.covariates.values @ rest)[:, None]
        of_the_means = design.variance.covariance(shares[:, None] * (fitted - shares @ fitted))
        covariance = (untreated + treated - effect) / 2
        covs.append(np.array([[untreated, covariance], [covariance, treated]]) + of_the_means)
    return record.values @ points.T, np.array(covs)


def tidy(record: Record, level: float, log: Log) -> pd.DataFrame:
    """The terms Y0, Y1, effect and percent."""
    if (outcomes := record.rows_for("").outcomes) is None:
        values, covs = _of_regression(record, log)
    else:
        values, covs = _of_distributions(outcomes, record.quantiles)
    variances = np.column_stack([covs[:, 0, 0], covs[:, 1, 1], covs @ _MIX[2] @ _MIX[2]])
    columns = frames.interval(values @ _MIX.T, np.sqrt(variances), level, record.degrees[:, :1])
    if not record.sample.interactions:  # the effect is the fit's, with its vcov and any ties
        effects = record.tidy(level).head(len(values))
        for name, column in columns.items():
            column[:, 2] = effects[name]
    percent = _percent(record, values, covs, level, log)
    percent["p_value"] = np.where(values[:, 0] > 0, columns["p_value"][:, 2], np.nan)
    columns = {name: np.column_stack([column, percent[name]]) for name, column in columns.items()}
    return frames.tidy(["Y0", "Y1", "effect", "percent"], record.quantiles, columns)


def _percent(
    record: Record, values: Floats, covs: Floats, level: float, log: Log
) -> dict[str, Floats]:
    """100 r for r = (Y1 - Y0) / Y0, with Fieller's interval. The standard error is by the delta
    method, and the gradient of r in (Y0, Y1) is (-1 - r, 1) / Y0."""
    base = np.where(values[:, 0] > 0, values[:, 0], np.nan)
    ratios = values @ _MIX[2] / base
    gradients = np.column_stack([-1 - ratios, np.ones(len(base))]) / base[:, None]
    errors = np.sqrt(np.einsum("qa,qab,qb->q", gradients, covs, gradients))
    (low, high), mix = np.full((2, len(base)), np.nan), _MIX[[2, 0]]
    for j in np.flatnonzero(np.isfinite(errors)):
        pieces = ratio_set(mix @ values[j], mix @ covs[j] @ mix.T, level, record.degrees[j, 0])
        low[j], high[j] = pieces[0][0], pieces[-1][1]
    if np.isnan(base).any():
        where = frames.at_quantiles(record.quantiles, np.isnan(base))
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
    columns = frames.interval(100 * ratios, 100 * errors, level)
    return columns | {"conf_low": 100 * low, "conf_high": 100 * high}
