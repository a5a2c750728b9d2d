"""One call from start to end: parse, build the design, dispatch, and wrap the result."""

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivqte import dispatch, options
from ivqte.design import frames, population
from ivqte.design.build import build, drop_collinear
from ivqte.design.data import Design
from ivqte.design.roles import Roles, parse
from ivqte.design.sample import Sampling
from ivqte.errors import IvqteError, Log, logged, suggest
from ivqte.estimators.estimates import Estimates
from ivqte.first_step.models import Learner
from ivqte.inference import bootstrap
from ivqte.inference.covariance import covariance
from ivqte.numerics.arrays import Floats
from ivqte.progress import reporting
from ivqte.results.record import Inference, Record
from ivqte.results.result import Result


def caller_scope(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The names a formula may use: `context`, then those of whoever called the public function."""
    if not (context is None or isinstance(context, Mapping)):
        raise IvqteError("context= must map names to objects, as in context={'f': my_function}.")
    frame = sys._getframe(2)
    return ChainMap(dict(context or {}), dict(frame.f_locals), frame.f_globals)


def checked_keywords(
    door: str, given: Mapping[str, Any], unknown: Mapping[str, Any]
) -> dict[str, Any]:
    """The method keywords that the user set, with their values checked."""
    for name in unknown:
        if name in options.CHECKS or name == "quantiles":
            other = "ivate" if door == "ivqte" else "ivqte"
            raise IvqteError(f"{door}() has no use for {name}=. Remove it, or call {other}().")
        common = ["weights", "cluster", "subset", "vcov", "draws", "level", "seed", "n_jobs"]
        known = [*given, *common, "method", "progress", "context"]
        known += ["quantiles"] if door == "ivqte" else []
        raise IvqteError(f"{door}() has no keyword {name!r}. {suggest(name, known)}")
    return {
        name: options.CHECKS[name](name, value)
        for name, value in given.items()
        if not isinstance(value, options.Unset) and (value is not None or name == "trim")
    }


def read(
    formula: str, data: Any, sampling: Sampling, keywords: Mapping[str, Any]
) -> tuple[Roles, pd.DataFrame]:
    if isinstance(data, str) and "~" in data and not isinstance(formula, str):
        raise IvqteError("Pass the formula first and the data second.")
    frame = frames.as_frame(data)
    score = getattr(keywords.get("propensity"), "column_or_number", None)
    reserved = sampling.column_names() | ({score} if isinstance(score, str) else set())
    return parse(formula, frames.names(frame), reserved), frame


def fit(
    door: str,
    formula: str,
    data: Any,
    name: str,
    quantiles: Floats | None,
    keywords: dict[str, Any],
    sampling: Sampling,
    inference: Inference,
    n_jobs: int,
    progress: bool,
    scope: Mapping[str, Any],
) -> Result:
    with logged() as log, reporting(progress):
        sampling, second_sampling = population.split(sampling, keywords.get("counterfactual"))
        roles, frame = read(formula, data, sampling, keywords)
        name, method = dispatch.choose(door, name, roles, keywords)
        needs = dispatch.needs(method, keywords)
        design, rows = build(roles, frame, needs, sampling, scope, log)
        if needs.every_column:
            other = keywords.pop("counterfactual", None)
            design = population.attach(
                design, frame, rows, other, needs, sampling, second_sampling, log
            )
        if quantiles is not None:
            keywords["quantiles"] = quantiles
        if isinstance(keywords.get("propensity"), Learner):
            keywords["seed"] = inference.seed
        if method.corrects:
            keywords["corrected"] = inference.vcov == "auto"
        found = method.run(design, log, **keywords)
        if not np.isfinite(found.values).all():
            raise IvqteError(
                "The estimates overflowed. Rescale the outcome, or raise trim= if some scores are "
                "extreme."
            )
        record = _record(found, name, quantiles, inference)
        if inference.vcov == "bootstrap":
            run = partial(method.run, **{**keywords, **log.settled})
            draws, refit = inference.draws or bootstrap.DRAWS, partial(_refit, run, _terms(found))
            cov, degrees = bootstrap.covariance(design, refit, draws, inference.seed, n_jobs, log)
            record = _with_covariance(record, cov, degrees)
        record = _without_zero_errors(record, log)
    return Result(replace(record, notes=tuple(log.notes), doubts=tuple(log.doubts)))


def _record(found: Estimates, name: str, quantiles: Floats | None, inference: Inference) -> Record:
    influence, response = found.influence(), found.response
    if response and (response.link != "identity" or found.design.roles.interactions):
        response = replace(response, influence=influence)
    return Record(
        method=name,
        title=found.title,
        subject=found.subject,
        terms=found.terms,
        quantiles=quantiles,
        values=found.values,
        cov=covariance(influence, found.clusters, found.fitted_terms),
        inference=inference,
        notes=(),
        doubts=(),
        design=found.design,
        score=found.score,
        outcomes=found.outcomes,
        response=response,
        first_stage=_record(found.first_stage, name, None, inference)
        if found.first_stage
        else None,
        carrier=found.carrier,
        degrees=found.degrees() if found.degrees else np.full(len(found.values), np.inf),
        student=found.student,
    )


def _without_zero_errors(record: Record, log: Log) -> Record:
    """A standard error of zero says that nothing varied, not that the estimate is exact."""
    design = record.design
    zero = record.errors == 0
    zero[:, 0] |= record.errors[:, 0] < 1e-12 * np.ptp(design.outcome) / np.ptp(design.treatment)
    if not zero.any():
        return record
    log.doubt(
        "The fit is exact, or every bootstrap draw gave the same value, so there is no variation "
        "to give a standard error. Use more rows or fewer terms."
    )
    lost = zero.ravel()
    return replace(record, cov=np.where(lost[:, None] | lost, np.nan, record.cov))


def _terms(found: Estimates) -> tuple[tuple[str, ...], ...]:
    return found.terms, found.first_stage.terms if found.first_stage else ()


def _refit(
    run: Callable[[Design, Log], Estimates], terms: tuple[tuple[str, ...], ...], design: Design
) -> Floats:
    """One bootstrap draw's estimates, followed by those of its first stage."""
    conditional = len(terms[0]) > 1
    found = run(drop_collinear(design, True, Log()) if conditional else design, Log(heard=False))
    first = found.first_stage
    if not set(terms[0]) <= set(found.terms) or terms[1] != (first.terms if first else ()):
        raise IvqteError("A rare term was constant or collinear in the draw.")
    values = found.values[:, [found.terms.index(term) for term in terms[0]]]
    return np.append(values, first.values if first else [])


def _with_covariance(record: Record, cov: Floats, degrees: float) -> Record:
    """The bootstrap fails on a mass point as the formula does, so those entries stay missing."""
    size, first = len(record.cov), record.first_stage
    own = np.where(np.isnan(record.cov), np.nan, cov[:size, :size])
    first = first and replace(first, cov=cov[size:, size:])
    return replace(
        record, cov=own, first_stage=first, degrees=np.full(len(record.values), float(degrees))
    )
