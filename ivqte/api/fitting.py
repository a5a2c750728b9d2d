"""One call from start to end: formula, design, estimator, result."""

import sys
from collections import ChainMap
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.api import dispatch
from ivqte.base import arguments, guesses
from ivqte.base.findings import Log, logged
from ivqte.base.progress import reporting
from ivqte.design import population
from ivqte.design.build import build
from ivqte.design.needs import Needs
from ivqte.design.rounding import with_rounding
from ivqte.design.sampling import Sampling
from ivqte.errors import IvqteError, choice
from ivqte.estimators.estimates import Estimator, Request
from ivqte.estimators.refitting import Refit
from ivqte.files import frames
from ivqte.files.intake import as_frame
from ivqte.formula import absorbing
from ivqte.formula.roles import Roles, parse
from ivqte.formula.syntax import normalise
from ivqte.inference import dummies
from ivqte.numerics.arrays import Bools
from ivqte.record import making
from ivqte.record.record import Inference, Untrimmed
from ivqte.record.resampled import resampled
from ivqte.results.result import Result
from ivqte.variance.rules import RULES


class Unset(float):
    """A numeric default that can be told from the same number typed by the user."""


def caller_scope(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The names a formula may use: `context`, then those of whoever called the public function."""
    if not (context is None or isinstance(context, Mapping)):
        raise IvqteError("context= must map names to objects, as in context={'f': my_function}.")
    frame = sys._getframe(2)
    return ChainMap(dict(context or {}), dict(frame.f_locals), frame.f_globals)


def _reserved(sampling: Sampling, needs: Needs) -> set[str]:
    return sampling.column_names() | {n for n in needs.arrays.values() if isinstance(n, str)}


def frame_for(
    formula: str,
    data: Any,
    sampling: Sampling,
    needs: Needs,
    log: Log,
    others: Collection[str] = (),
) -> pd.DataFrame:
    """The data, with the columns that the call names. A counterfactual is made from, or recognised
    by, any of the rest."""
    mentions = [normalise(formula), *_reserved(sampling, needs), *others, *needs.terms]
    mentions += absorbing.texts(sampling.absorb)
    return as_frame(data, log, mentions=mentions, with_others=needs.population is not None)


def read(
    formula: str, data: Any, sampling: Sampling, needs: Needs, log: Log, taken: Collection[str] = ()
) -> tuple[Roles, pd.DataFrame]:
    if isinstance(data, str) and "~" in data and not isinstance(formula, str):
        raise IvqteError("Pass the formula first and the data second.")
    reserved, absorb = _reserved(sampling, needs) | set(taken), absorbing.texts(sampling.absorb)
    frame = frame_for(formula, data, sampling, needs, log, taken)
    roles = parse(formula, frames.names(frame), reserved, absorb, not needs.binary)
    if (unnamed := frames.row_names(frame)) and roles != (
        roles := parse(formula, frames.names(frame), reserved | unnamed, absorb, not needs.binary)
    ):
        log.note(
            "dropped_terms", f"The column {min(unnamed)!r} holds row names, and is no covariate."
        )
    return roles, frame


def chosen(entry_point: str, call: Mapping[str, Any]) -> tuple[str, Estimator, dict[str, Any]]:
    """The method's name, its estimator, and those of its keywords that were given."""
    named = {
        name: call.get(name)
        for name in dispatch.keywords(entry_point)
        if name not in dispatch.OF_QUANTILES
    }
    given = {k: v for k, v in named.items() if v is not None and k != "trim"} | call["unknown"]
    given |= {} if isinstance(call["trim"], Unset) else {"trim": call["trim"]}
    for keyword in ("method", "vcov", "target"):
        guesses.refuse_foreign(keyword, call[keyword])
    return *dispatch.choose(entry_point, call["method"], given), given


def sampling_of(call: Mapping[str, Any]) -> Sampling:
    return Sampling(*(call[field.name] for field in fields(Sampling)))


def fit(
    entry_point: str,
    call: Mapping[str, Any],
    scope: Mapping[str, Any],
    taken: Collection[str] = (),
    which: str = "",
    target_rows: Bools | None = None,
) -> Result:
    """`call` holds a entry point's arguments as the user gave them, and they are checked here.
    If this is one of several fits, `which` says so, and the `taken` columns are no covariates,
    and `target_rows` are this group's in a counterfactual frame."""
    asked = arguments.quantiles_as_listed(call["quantiles"]) if "quantiles" in call else None
    quantiles = None if asked is None else np.unique(asked)
    name, estimator, given = chosen(entry_point, call)
    inference = Inference(
        RULES[choice("vcov", call["vcov"], list(RULES))].name,
        None if call["draws"] is None else arguments.draws(call["draws"], quantiles),
        arguments.level(call["level"]),
        arguments.whole_number("seed", 0 if call["seed"] is None else call["seed"], 0),
    )
    if (n_jobs := arguments.whole_number("n_jobs", call["n_jobs"], -1)) == 0:
        raise IvqteError("n_jobs=0 starts no worker. Give a positive number, or -1 for all cores.")
    ties = choice("ties", call.get("ties", "keep"), ("keep", "interpolate"))
    request = Request(quantiles, inference.seed, inference.rule.corrects, asked)
    needs = estimator.needs()
    with logged(which) as log, reporting(arguments.flag("progress", call["progress"])):
        sampling, second = population.split(sampling_of(call), needs.population)
        second |= {} if target_rows is None else {"subset": target_rows}
        roles, frame = read(call["formula"], call["data"], sampling, needs, log, taken)
        dispatch.admit(entry_point, name, estimator, given, roles)
        design, rows = build(roles, frame, needs, sampling, scope, log)
        if needs.every_column:
            design = population.attach(design, frame, rows, needs, sampling, second, log)
        del rows
        if needs.regression:
            dummies.require_room(design, 1 if quantiles is None else len(quantiles))
        design = with_rounding(design, log) if ties == "interpolate" else design
        found = estimator.estimate(design, request, log)
        if not np.isfinite(found.values).all():
            raise IvqteError(
                "The estimates overflowed. Rescale the outcome, or raise trim= if some scores are "
                "extreme."
            )
        log.run_checks()
        record = making.recorded(found, name, quantiles, inference, log)
        if inference.rule.refits:
            refit = Refit.of(found, estimator, request)
            record = resampled(record, design, refit, n_jobs, log)
        record = making.without_zero_errors(record, found.design, log)
    if record.rows and record.rows.outcomes:
        record = replace(
            record, rows=replace(record.rows, untrimmed=Untrimmed.of(design, found.design))
        )
    return Result(replace(record, findings=tuple(log.findings)))
