"""The front doors."""

from collections.abc import Mapping, Sequence
from typing import Any

from ivqte import checks, fitting, options
from ivqte.design.sample import Sampling
from ivqte.first_step.models import Kernel, Logit, Model, Series
from ivqte.first_step.propensity import DEFAULT_TRIM
from ivqte.numerics.arrays import Floats
from ivqte.results.result import Result

_TRIM = options.Unset(DEFAULT_TRIM)


def ivqte(
    formula: str,
    data: Any,
    method: str = "auto",
    quantiles: float | Sequence[float] | Floats = options.DECILES,
    *,
    propensity: Model | str | None = None,
    trim: float | None = _TRIM,
    target: str | None = None,
    projection: Series | Kernel | str | None = None,
    smoother: Kernel | Series | Logit | str | None = None,
    match_on: str | None = None,
    adjust: str | None = None,
    support: str | float | None = None,
    counterfactual: Any = None,
    noncrossing: bool | None = None,
    solver: str | None = None,
    bandwidth: str | None = None,
    weights: Any = None,
    cluster: Any = None,
    subset: Any = None,
    vcov: str = "analytic",
    draws: int | None = None,
    level: float = 0.95,
    seed: int | None = 0,
    n_jobs: int = 1,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Result:
    """Estimate the effects of a binary treatment on the quantiles of an outcome."""
    given = {
        "propensity": propensity,
        "trim": trim,
        "target": target,
        "projection": projection,
        "smoother": smoother,
        "match_on": match_on,
        "adjust": adjust,
        "support": support,
        "counterfactual": counterfactual,
        "noncrossing": noncrossing,
        "solver": solver,
        "bandwidth": bandwidth,
    }
    return fitting.fit(
        "ivqte",
        formula,
        data,
        method,
        checks.quantiles(quantiles),
        fitting.checked_keywords("ivqte", given, unknown),
        Sampling(weights, cluster, subset),
        options.inference(vcov, draws, level, seed),
        options.workers(n_jobs),
        checks.flag("progress", progress),
        fitting.caller_scope(context),
    )


def ivate(
    formula: str,
    data: Any,
    method: str = "auto",
    *,
    propensity: Model | str | None = None,
    trim: float | None = _TRIM,
    target: str | None = None,
    projection: Series | Kernel | str | None = None,
    smoother: Kernel | Series | Logit | str | None = None,
    match_on: str | None = None,
    adjust: str | None = None,
    support: str | float | None = None,
    counterfactual: Any = None,
    link: str | None = None,
    loss: str | None = None,
    weights: Any = None,
    cluster: Any = None,
    subset: Any = None,
    vcov: str = "analytic",
    draws: int | None = None,
    level: float = 0.95,
    seed: int | None = 0,
    n_jobs: int = 1,
    progress: bool = True,
    context: Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Result:
    """Estimate the effect of a treatment on the mean of an outcome."""
    given = {
        "propensity": propensity,
        "trim": trim,
        "target": target,
        "projection": projection,
        "smoother": smoother,
        "match_on": match_on,
        "adjust": adjust,
        "support": support,
        "counterfactual": counterfactual,
        "link": link,
        "loss": loss,
    }
    return fitting.fit(
        "ivate",
        formula,
        data,
        method,
        None,
        fitting.checked_keywords("ivate", given, unknown),
        Sampling(weights, cluster, subset),
        options.inference(vcov, draws, level, seed),
        options.workers(n_jobs),
        checks.flag("progress", progress),
        fitting.caller_scope(context),
    )
