"""The response function of a conditional fit, on new rows."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.core.response import Response
from ivqte.design import sample
from ivqte.design.data import CONSTANT
from ivqte.design.sampling import Sampling
from ivqte.errors import IvqteError
from ivqte.files.intake import as_frame
from ivqte.formula import constants
from ivqte.numerics.arrays import Floats, Ints
from ivqte.results.frames import quantile_index
from ivqte.results.record import Record, needs_rows


def predict(record: Record, link: str, new: Any, log: Log) -> pd.Series | pd.DataFrame:
    if new is None:
        columns = record.rows_for("predict() without new data").design.regressors()
        index, rows = pd.RangeIndex(len(columns)), np.arange(len(columns))
    else:
        frame = as_frame(new, log, "new data")
        index, (rows, columns) = frame.index, _regressors(record, frame, log)
    fitted, response = np.full((len(index), len(record.values)), np.nan), Response(link, None)
    fitted[rows] = np.column_stack([response.mean(columns, values) for values in record.values])
    if record.quantiles is None:
        return pd.Series(fitted[:, 0], index=index, name=record.sample.roles.outcome.text)
    return pd.DataFrame(fitted, index=index, columns=quantile_index(record.quantiles))


def _regressors(record: Record, frame: pd.DataFrame, log: Log) -> tuple[Ints, Floats]:
    if (encoder := record.encoder) is None:
        raise needs_rows("With a spline, an unlisted category or an object of yours, predict()")
    columns, required = encoder.columns(frame, encoder.regressors, "new data")
    chosen = sample.select(frame, columns, required, Sampling(), {}, gaps := Log(), "new data")
    for gap in gaps.findings:
        log.doubt(gap.kind, gap.statement.replace(" dropped", " are predicted as NaN"))
    known, interactions = encoder.state, record.sample.interactions
    encoder = replace(encoder, state=replace(known, transforms=deepcopy(known.transforms)))
    last = max(j for j, term in enumerate(record.terms) if term == CONSTANT)
    covariates, treatment = (
        record.terms[1 + len(interactions) : last],
        encoder.treatment(chosen.columns),
    )
    parts = (
        encoder.interactions(chosen.columns, treatment, interactions),
        encoder.matrix(encoder.roles.covariates, chosen.columns, covariates, len(treatment)),
    )
    if len(constants.listed(encoder.state)) > len(constants.listed(known)):
        raise IvqteError(
            "This version of formulaic does not use the constants that the fit learnt, so the "
            "predictions would be wrong. Upgrade ivqte, or fit again."
        )
    return chosen.rows, np.column_stack([treatment, *(part.values for part in parts)])
