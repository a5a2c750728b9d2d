"""One fit from start to end: formula, design, estimates, record."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.api import dispatch, spelling
from ivqte.api.call import Call
from ivqte.base.findings import Log
from ivqte.design import population
from ivqte.design.build import build
from ivqte.design.data import Design
from ivqte.design.needs import Needs
from ivqte.design.rounding import with_rounding
from ivqte.design.sampling import Sampling
from ivqte.diagnostics import attrition
from ivqte.errors import IvqteError
from ivqte.estimators.refitting import Refit
from ivqte.files import frames
from ivqte.files.intake import as_frame
from ivqte.formula import absorbing
from ivqte.formula.roles import Roles, parse
from ivqte.formula.syntax import normalise
from ivqte.inference import dummies
from ivqte.numerics.arrays import Bools
from ivqte.record import making, remarks
from ivqte.record.record import Record, Untrimmed
from ivqte.record.resampled import resampled


def fit(
    call: Call, log: Log, taken: Collection[str] = (), target_rows: Bools | None = None
) -> Record:
    """If this is one of several fits, the `taken` columns name their outcomes and groups and so are
    no covariates, and `target_rows` are this group's rows in a counterfactual frame."""
    (method, estimator), request = call.chosen, call.request
    design, columns = _design(call, taken, target_rows, log)
    estimates = estimator.estimate(design, request, log)
    if not np.isfinite(estimates.values).all():
        raise IvqteError(
            "The estimates overflowed. Rescale the outcome, or raise trim= if some scores are extreme."
        )
    log.run_checks()
    record = making.recorded(estimates, method, request.quantiles, call.inference, log)
    if call.inference.rule.refits:
        refit = Refit.of(estimates, estimator, request)
        record = resampled(record, design, refit, int(call.n_jobs), log)
    record = making.without_zero_errors(record, estimates.design, log)
    if record.rows and record.rows.outcomes:
        record = record.with_rows(untrimmed=Untrimmed.of(design, estimates.design))
    remarks.on_handled_ties(record, log)
    return replace(record, source=spelling.source(call, estimates.resolved, design, columns))


def _design(
    call: Call, taken: Collection[str], target_rows: Bools | None, log: Log
) -> tuple[Design, Collection[str]]:
    """And the names of the data's columns."""
    method, estimator = call.chosen
    needs = estimator.needs()
    sampling, of_target = population.split(call.sampling, needs.population)
    if target_rows is not None:
        of_target["subset"] = target_rows
    roles, frame = read(call.formula, call.data, sampling, needs, log, taken)
    dispatch.admit(call.entry_point, method, estimator, call.keywords, roles)
    design, rows = build(roles, frame, needs, sampling, call.scope, log)
    attrition.check(roles, frame, sampling, call.scope, log)
    if needs.every_column:
        design = population.attach(design, frame, rows, needs, sampling, of_target, log)
    if needs.regression:
        dummies.require_room(design, 1 if call.quantiles is None else len(set(call.quantiles)))
    design = with_rounding(design, log) if call.ties == "interpolate" else design
    return design, frames.names(frame)


def read(
    formula: str, data: Any, sampling: Sampling, needs: Needs, log: Log, taken: Collection[str] = ()
) -> tuple[Roles, pd.DataFrame]:
    """The formula's roles and the data. A `.` in it leaves out the columns that keywords name."""
    if isinstance(data, str) and "~" in data and not isinstance(formula, str):
        raise IvqteError("Pass the formula first and the data second.")
    reserved, absorb = _reserved(sampling, needs) | set(taken), absorbing.texts(sampling.absorb)
    frame = frame_for(formula, data, sampling, needs, log, taken)
    columns, several = frames.names(frame), not needs.binary
    roles = parse(formula, columns, reserved, absorb, several=several)
    if unnamed := frames.row_names(frame):
        with_names = roles
        roles = parse(formula, columns, reserved | unnamed, absorb, several=several)
        if roles != with_names:
            text = f"The column {min(unnamed)!r} holds row names, and is no covariate."
            log.note("dropped_terms", text)
    return roles, frame


def frame_for(
    formula: str, data: Any, sampling: Sampling, needs: Needs, log: Log, taken: Collection[str]
) -> pd.DataFrame:
    """The data, with the columns that the call names. A counterfactual is made from, or recognised
    by, any of the rest."""
    mentions = [normalise(formula), *_reserved(sampling, needs), *taken, *needs.terms]
    mentions += absorbing.texts(sampling.absorb)
    return as_frame(data, log, mentions=mentions, with_others=needs.population is not None)


def _reserved(sampling: Sampling, needs: Needs) -> set[str]:
    return sampling.column_names() | {n for n in needs.arrays.values() if isinstance(n, str)}
