"""The entry point of the attrition bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ivqte.api import fitting
from ivqte.api.call import caller_scope, inference
from ivqte.api.splitting import has_several_outcomes
from ivqte.base import arguments, guesses
from ivqte.base.findings import logged
from ivqte.derived import attrition
from ivqte.design.build import build
from ivqte.design.sampling import Sampling
from ivqte.errors import IvqteError, choice, listing
from ivqte.estimators import options
from ivqte.estimators.unconditional.attrition import Trimming, lee_bounds
from ivqte.first_step.models import Model
from ivqte.first_step.scores.score import DEFAULT_TRIM
from ivqte.formula.syntax import spell
from ivqte.record import making
from ivqte.report import bounds_paragraphs
from ivqte.results.bounds import AttritionBounds


@dataclass(frozen=True)
class _Options:
    propensity: options.Propensity
    trim: options.Trim


def attrition_bounds(
    formula: str,
    data: Any,
    quantiles: Any = None,
    *,
    propensity: Model | str = "auto",
    trim: float | str | None = DEFAULT_TRIM,
    absorb: str | Sequence[str] | None = None,
    weights: Any = None,
    cluster: Any = None,
    subset: Any = None,
    frequency: Any = None,
    vcov: str = "auto",
    level: float = 0.95,
    context: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> AttritionBounds:
    """Bound an effect when the outcome is missing for some rows, as Lee (2009) does.

    The bounds are for the people whose outcome would be seen with or without the treatment, and with an
    instrument for such compliers. They assume that the treatment moves everyone's response in one
    direction. Keep the rows whose outcome is missing in the data: they give the response rates.

    Parameters
    ----------
    quantiles
        Those at which to bound the effect. The default is the mean.
    formula, data, propensity, trim, absorb, weights, cluster, subset, frequency, level, context
        As for `ivqte`. Covariates and strata enter the propensity score.
    vcov
        "auto", or "analytic" for no correction in small samples.

    Examples
    --------
    >>> data = datasets.load("nsw").assign(pay=lambda rows: rows.re78.where(rows.re78 > 0))
    >>> attrition_bounds("log(pay) ~ treat", data).tidy()[["lower", "upper"]].round(2)
       lower  upper
    0  -0.14   0.41
    """
    guesses.refuse_keywords(attrition_bounds, unknown)
    given = options.checked(_Options, {"propensity": propensity or "auto", "trim": trim})
    at = None if quantiles is None else arguments.quantiles(quantiles)
    errors = inference(choice("vcov", vcov, ("auto", "analytic", "robust")), None, level, 0)
    sampling, scope = Sampling(weights, cluster, subset, frequency, absorb), caller_scope(context)
    if has_several_outcomes(formula):
        raise IvqteError(
            "attrition_bounds() takes one outcome, as each has its own response. Bound each by itself."
        )
    with logged() as log:
        needs = replace(options.needs_of(given.propensity), lost_outcomes=True)
        roles, frame = fitting.read(formula, data, sampling, needs, log)
        if roles.interactions:
            raise IvqteError(
                f"The bounds have no equation for {listing(spell(roles.interactions))} to enter. Bound "
                "each group's effect by itself, with subset=."
            )
        design = build(roles, frame, needs, sampling, scope, log)[0]
        # A row that lacks its treatment or a covariate may be a dropout too, and is not allowed for.
        log.findings = [
            replace(f, warns=True) if "missing values" in f.statement else f for f in log.findings
        ]
        trimming = Trimming.of(design, given.propensity, given.trim, log)
        estimates = lee_bounds(trimming, at, log)
        record = making.recorded(estimates, "attrition", at, errors, log)
        record = making.without_zero_errors(record, estimates.design, log)
        rows = attrition.tidy(estimates, record, log)
    return AttritionBounds(
        tuple(log.findings),
        rows,
        roles.outcome.text,
        errors.level,
        " ".join(bounds_paragraphs.attrition_note(trimming, record)),
        " ".join(bounds_paragraphs.of_attrition(trimming, record)),
        tuple(design.titles.items()),
        record.sample.size,
        (float(trimming.rates[0]), float(trimming.rates[1])),
    )
