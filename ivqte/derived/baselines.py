"""What a reader wants beside an effect: the outcome without and with the treatment, and the effect
as a percentage of the first."""

import re

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.core.potential import PotentialOutcomes
from ivqte.core.response import Response
from ivqte.derived.combinations import coefficients_of, combined
from ivqte.derived.fit_statistics import is_least_squares
from ivqte.derived.prediction import fitted_values
from ivqte.design.data import Design
from ivqte.inference.weak_iv import ratio_set
from ivqte.numerics.arrays import Floats, is_binary
from ivqte.numerics.bordered import Span
from ivqte.record import frames
from ivqte.record.record import Record

LABELS = {"Y0": "Without treatment", "Y1": "With treatment", "percent": "Effect, in percent"}
_MIX = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 1.0]])  # Y0, Y1 and the effect, from Y0 and Y1


def lacking(record: Record, row: str) -> str | None:
    """Why the fit has no such row, if it has none."""
    if record.rows is None:
        return "it does not hold its rows"
    design = record.rows.design
    if record.rows.outcomes is not None:
        return None
    if record.has_several_arms:
        return None if row == "Y0" else "it has several arms"
    if record.link is None:
        return "it is a first stage"
    if not is_binary(design.treatment):
        return "its treatment is not binary"
    if _has_several_treatments(design) and not is_binary(design.interactions.observed.values):
        return "its treatments are not all binary"
    return "it has several treatments" if _has_several_treatments(design) and row != "Y0" else None


def _has_several_treatments(design: Design) -> bool:
    return bool(design.encoder.lead or design.roles.further)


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
    """The response at x̄ with the treatment off and on, where x̄ has the mean covariates and fixed effects
    of the treated, as in Abadie, Angrist and Imbens' footnote 9. The covariance is that which the
    coefficients give it, plus that of the means."""
    design, values = record.rows_for("").design, coefficients_of(record)
    response = record.rows_for("").response or Response("identity", None)
    on, off = design.regressors(), design.regressors().copy()
    endogenous = slice(len(design.endogenous_names))
    shares = design.weights * design.treatment
    off[:, endogenous] = np.column_stack([0 * shares, design.interactions.untreated])
    if _has_several_treatments(design):
        shares, off[:, endogenous] = design.weights * on[:, endogenous].any(axis=1), 0.0
    shares /= shares.sum()
    if design.effects:
        return _with_fixed_effects(record, (off, on), shares)
    points, (estimates, covs) = np.array([shares @ off, shares @ on]), ([], [])
    beyond = values.shape[1] - len(design.regressor_names)  # such as a probit's correlation
    terms = (*design.regressor_names, *record.terms[len(record.terms) - beyond :])
    # The gradient is the same at every quantile, as those fits are linear. The effect is combined too,
    # so that its error is the one that margins() gives.
    index, gradient = response.index(points, values[0])
    slopes = response.curve(index)[1]
    combination = combined(record, terms, gradient.T * slopes @ _MIX.T, log, allow_for_ties=True)
    variances = np.diag(combination.cov).reshape(-1, len(_MIX))
    for b, (untreated, treated, effect) in zip(values, variances, strict=True):
        indices = np.column_stack([response.index(columns, b)[0] for columns in (off, on)])
        deviations = shares[:, None] * (indices - shares @ indices) * slopes
        covariance = (untreated + treated - effect) / 2
        of_the_fit = np.array([[untreated, covariance], [covariance, treated]])
        covs.append(of_the_fit + design.variance.covariance(deviations))
        estimates.append(response.mean(points, b))
    return np.array(estimates), np.array(covs)


def _with_fixed_effects(
    record: Record, by_arm: tuple[Floats, Floats], shares: Floats
) -> tuple[Floats, Floats]:
    """Where the effects have no dummies, only OLS and 2SLS have a covariance.

    Let s be the treated's `shares`, and w p their projection on the covariates and the effects. Given the
    coefficients β of the endogenous terms D, the rest of the fit is that projection of y - D'β. So the
    outcome at D = d is Σ w p (y - D'β) + Σ s d'β, and its error is Σ w p e + (Σ s d - Σ w p D)'(β̂ - β).
    """
    rows = record.rows_for("")
    design, fitted = rows.design, np.stack([fitted_values(record, x) for x in by_arm], axis=2)
    estimates = np.tensordot(shares, fitted, 1)
    if not (is_least_squares(record) and rows.influence):
        return estimates, np.full((len(estimates), 2, 2), np.nan)
    weights, endogenous = design.weights, slice(len(design.endogenous_names))
    span = Span.of(design.covariates.values, weights, design.within)
    projected = weights * span.fitted(shares / weights)
    gaps = np.array([shares @ x - projected @ by_arm[1] for x in by_arm])[:, endogenous]
    influence = (projected * (design.outcome - fitted[:, 0, 1]))[
        :, None
    ] + rows.influence() @ gaps.T
    influence += shares[:, None] * (fitted[:, 0] - estimates)
    return estimates, design.variance.covariance(influence)[None]


def _of_several_arms(record: Record, level: float) -> pd.DataFrame:
    """Each arm's own mean or quantiles. The base arm's term is Y0, and that of the arm b is Y(b)."""
    arms, values, variances = record.rows_for("").arms, [], []
    assert arms is not None
    for arm in range(1, len(record.terms) + 1):
        estimates, covs = _of_distributions(arms.between(0, arm), record.quantiles)
        sides = (0, 1) if arm == 1 else (1,)
        values += [estimates[:, side] for side in sides]
        variances += [covs[:, side, side] for side in sides]
    degrees = record.degrees.min(axis=1, keepdims=True)
    columns = frames.interval(np.array(values).T, np.sqrt(variances).T, level, degrees)
    names = [f"Y({label})" for label in record.rows_for("").design.arm_labels[1:]]
    return frames.tidy(["Y0", *names], record.quantiles, columns)


def tidy(record: Record, level: float, log: Log) -> pd.DataFrame:
    """The terms Y0, Y1, effect and percent."""
    if record.has_several_arms:
        return _of_several_arms(record, level)
    if (outcomes := record.rows_for("").outcomes) is None:
        values, covs = _of_regression(record, log)
    else:
        values, covs = _of_distributions(outcomes, record.quantiles)
    variances = np.column_stack([covs[:, 0, 0], covs[:, 1, 1], covs @ _MIX[2] @ _MIX[2]])
    columns = frames.interval(values @ _MIX.T, np.sqrt(variances), level, record.degrees[:, :1])
    if not record.sample.interactions and record.link in (None, "identity"):
        # The effect is the fit's, with its vcov and any ties.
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
