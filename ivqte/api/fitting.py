"""One call from start to end: formula, design, estimator, result."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ivqte.api import dispatch
from ivqte.base import arguments
from ivqte.base.findings import Log, logged
from ivqte.base.progress import reporting
from ivqte.core.covariance import covariance
from ivqte.design import population
from ivqte.design.build import Needs, build, drop_collinear
from ivqte.design.data import Design
from ivqte.design.sample import Sampling
from ivqte.errors import IvqteError, choice
from ivqte.estimators.estimates import Estimates, Estimator, Request
from ivqte.files import frames
from ivqte.files.intake import as_frame
from ivqte.formula.roles import Roles, parse
from ivqte.inference import bootstrap
from ivqte.numerics.arrays import Floats
from ivqte.results.record import Inference, Record, Rows, Sample
from ivqte.results.result import Result


class Unset(float):
    """A numeric default that can be told from the same number typed by the user."""


def caller_scope(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The names a formula may use: `context`, then those of whoever called the public function."""
    if not (context is None or isinstance(context, Mapping)):
        raise IvqteError("context= must map names to objects, as in context={'f': my_function}.")
    frame = sys._getframe(2)
    return ChainMap(dict(context or {}), dict(frame.f_locals), frame.f_globals)


def read(
    formula: str, data: Any, sampling: Sampling, needs: Needs | None = None
) -> tuple[Roles, pd.DataFrame]:
    if isinstance(data, str) and "~" in data and not isinstance(formula, str):
        raise IvqteError("Pass the formula first and the data second.")
    frame = as_frame(data)
    reserved = {name for name in (needs.arrays.values() if needs else ()) if isinstance(name, str)}
    return parse(formula, frames.names(frame), sampling.column_names() | reserved), frame


def fit(door: str, call: Mapping[str, Any], scope: Mapping[str, Any]) -> Result:
    """`call` holds a front door's arguments as the user gave them, and they are checked here."""
    quantiles = arguments.quantiles(call["quantiles"]) if "quantiles" in call else None
    named = {name: call.get(name) for name in dispatch.keywords(door) if name != "quantiles"}
    given = {k: v for k, v in named.items() if v is not None and k != "trim"} | call["unknown"]
    given |= {} if isinstance(call["trim"], Unset) else {"trim": call["trim"]}
    name, estimator = dispatch.choose(door, call["method"], given)
    inference = Inference(
        choice("vcov", call["vcov"], ("auto", "analytic", "bootstrap")),
        None if call["draws"] is None else arguments.whole_number("draws", call["draws"], 2),
        arguments.level(call["level"]),
        arguments.whole_number("seed", 0 if call["seed"] is None else call["seed"], 0),
    )
    if (n_jobs := arguments.whole_number("n_jobs", call["n_jobs"], -1)) == 0:
        raise IvqteError("n_jobs=0 starts no worker. Give a positive number, or -1 for all cores.")
    request, needs = Request(quantiles, inference.seed, inference.vcov == "auto"), estimator.needs()
    with logged() as log, reporting(arguments.flag("progress", call["progress"])):
        sampling = Sampling(call["weights"], call["cluster"], call["subset"])
        sampling, second = population.split(sampling, needs.population)
        roles, frame = read(call["formula"], call["data"], sampling, needs)
        dispatch.admit(door, name, estimator, given, roles)
        design, rows = build(roles, frame, needs, sampling, scope, log)
        if needs.every_column:
            design = population.attach(design, frame, rows, needs, sampling, second, log)
        found = estimator.estimate(design, request, log)
        if not np.isfinite(found.values).all():
            raise IvqteError(
                "The estimates overflowed. Rescale the outcome, or raise trim= if some scores are "
                "extreme."
            )
        log.run_checks()
        record = _record(found, name, quantiles, inference)
        if inference.vcov == "bootstrap":
            refit = partial(_refit, found.settled or estimator, request, _terms(found))
            draws = inference.draws or bootstrap.DRAWS
            cov, degrees = bootstrap.covariance(design, refit, draws, inference.seed, n_jobs, log)
            record = _with_covariance(record, cov, degrees)
        record = _without_zero_errors(record, found.design, log)
    return Result(replace(record, findings=tuple(log.findings)))


def _record(found: Estimates, name: str, quantiles: Floats | None, inference: Inference) -> Record:
    influence, response, design = found.influence(), found.response, found.design
    if response and (response.link != "identity" or design.roles.interactions):
        response = replace(response, influence=influence)
    clusters, first = (found.outcomes or design).clusters, found.first_stage
    return Record(
        method=name,
        title=found.title,
        subject=found.subject,
        terms=found.terms,
        quantiles=quantiles,
        values=found.values,
        cov=covariance(influence, clusters, found.fitted_terms),
        degrees=found.degrees() if found.degrees else np.full(len(found.values), np.inf),
        student=found.student,
        link=response.link if response else None,
        inference=inference,
        findings=(),
        sample=Sample.of(design, found.score),
        encoder=design.encoder,
        first_stage=_record(first, name, None, inference) if first else None,
        rows=Rows(design, found.score, found.outcomes, response, found.carrier),
    )


def _without_zero_errors(record: Record, design: Design, log: Log) -> Record:
    """A standard error of zero says that nothing varied, not that the estimate is exact."""
    zero = record.errors == 0
    zero[:, 0] |= record.errors[:, 0] < 1e-12 * np.ptp(design.outcome) / np.ptp(design.treatment)
    if not zero.any():
        return record
    log.doubt(
        "undefined",
        "The fit is exact, or every bootstrap draw gave the same value, so there is no variation "
        "to give a standard error.",
        "Use more rows or fewer terms.",
    )
    lost = zero.ravel()
    return replace(record, cov=np.where(lost[:, None] | lost, np.nan, record.cov))


def _terms(found: Estimates) -> tuple[tuple[str, ...], ...]:
    return found.terms, found.first_stage.terms if found.first_stage else ()


def _refit(
    estimator: Estimator, request: Request, terms: tuple[tuple[str, ...], ...], design: Design
) -> Floats:
    """One bootstrap draw's estimates, followed by those of its first stage."""
    design = drop_collinear(design, True, Log()) if len(terms[0]) > 1 else design
    found = estimator.estimate(design, request, Log())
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
