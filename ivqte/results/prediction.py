"""The response function of a conditional fit, on new rows."""

from typing import Any

import numpy as np
import pandas as pd

from ivqte.design import frames, sample
from ivqte.design.data import Design
from ivqte.errors import Log, warn
from ivqte.inference.response import Response
from ivqte.numerics.arrays import Floats, Ints
from ivqte.results.frames import quantile_index
from ivqte.results.record import Record


def predict(record: Record, response: Response, new: Any) -> pd.Series | pd.DataFrame:
    design, log = record.design, Log()
    if new is None:
        index, rows, columns = (
            pd.RangeIndex(design.size),
            np.arange(design.size),
            design.regressors(),
        )
    else:
        frame = frames.as_frame(new, "new data")
        index, (rows, columns) = frame.index, _regressors(design, frame, log)
    fitted = np.full((len(index), len(record.values)), np.nan)
    fitted[rows] = np.column_stack([response.mean(columns, values) for values in record.values])
    if len(rows) < len(index):
        cause = (log.notes + log.doubts)[0].replace(" dropped", " are predicted as NaN")
        warn(cause)
    if record.quantiles is None:
        return pd.Series(fitted[:, 0], index=index, name=design.roles.outcome.text)
    return pd.DataFrame(fitted, index=index, columns=quantile_index(record.quantiles))


def _regressors(design: Design, frame: pd.DataFrame, log: Log) -> tuple[Ints, Floats]:
    roles, encoder = design.roles, design.encoder
    used = [roles.treatment, *(f for term in roles.covariates + roles.interactions for f in term)]
    columns, required = encoder.columns(frame, used, "new data")
    chosen = sample.select(frame, columns, required, sample.Sampling(), {}, log, "new data")
    treatment = encoder.treatment(chosen.columns)
    parts = (
        encoder.interactions(chosen.columns, treatment, design.interactions.observed),
        encoder.matrix(roles.covariates, chosen.columns, design.covariates, len(treatment)),
    )
    return chosen.rows, np.column_stack([treatment, *(part.values for part in parts)])
