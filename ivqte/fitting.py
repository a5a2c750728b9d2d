"""One call from start to end: parse, build the design, dispatch, and wrap the result."""

import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte import dispatch, options
from ivqte.design import frames
from ivqte.design.build import build
from ivqte.design.roles import Roles, parse
from ivqte.design.sample import Sampling
from ivqte.errors import IvqteError, Log, suggest
from ivqte.estimators.estimates import Estimates
from ivqte.first_step.models import Learner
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


@contextmanager
def logged(progress: bool = False) -> Iterator[Log]:
    """Run with NumPy's own warnings off, and raise the log's doubts at the end."""
    log = Log()
    with np.errstate(all="ignore"), reporting(progress):
        yield log
    log.warn()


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
    return parse(formula, [str(label) for label in frame.columns], reserved), frame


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
    with logged(progress) as log:
        roles, frame = read(formula, data, sampling, keywords)
        name, method = dispatch.choose(door, name, roles, keywords)
        needs = dispatch.needs(method, keywords)
        design, _ = build(roles, frame, needs, sampling, scope, log)
        if quantiles is not None:
            keywords = {**keywords, "quantiles": quantiles}
        if isinstance(keywords.get("propensity"), Learner):
            keywords = {**keywords, "seed": inference.seed}
        found = method.run(design, log, **keywords)
        if not np.isfinite(found.values).all():
            raise IvqteError(
                "The estimates overflowed. Rescale the outcome, or raise trim= if some scores are "
                "extreme."
            )
        record = _record(found, name, quantiles, inference, log)
    return Result(record)


def _record(
    found: Estimates, name: str, quantiles: Floats | None, inference: Inference, log: Log
) -> Record:
    influence, response = found.influence(), found.response
    if response and (response.link != "identity" or found.design.roles.interactions):
        response = replace(response, influence=influence)
    return Record(
        name,
        found.title,
        found.subject,
        found.terms,
        quantiles,
        found.values,
        covariance(influence, found.clusters, found.fitted_terms),
        inference,
        tuple(log.notes),
        tuple(log.doubts),
        found.design,
        found.score,
        found.outcomes,
        response,
        _record(found.first_stage, name, None, inference, log) if found.first_stage else None,
    )
