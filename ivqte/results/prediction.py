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
from ivqte.errors import IvqteError, counted
from ivqte.files.intake import as_frame
from ivqte.formula import constants
from ivqte.formula.held import Held
from ivqte.numerics.arrays import Floats, Ints
from ivqte.results.frames import quantile_index
from ivqte.results.record import Record, needs_rows


def predict(record: Record, link: str, new: Any, log: Log) -> pd.Series | pd.DataFrame:
    response, names, held = Response(link, None, None, record.values), record.terms, None
    if record.rows and record.rows.response and record.rows.response.coefficients is not None:
        design = record.rows.design
        response, names, held = record.rows.response, design.regressor_names, design.effects
    if new is None:
        columns = record.rows_for("predict() without new data").design.regressors()
        index, rows = pd.RangeIndex(len(columns)), np.arange(len(columns))
    else:
        frame = as_frame(new, log, "new data")
        index, (rows, columns, held) = frame.index, _regressors(record, names, held, frame, log)
    fitted = np.full((len(index), len(record.values)), np.nan)
    assert response.coefficients is not None
    fitted[rows] = np.column_stack([response.mean(columns, each) for each in response.coefficients])
    if held and response.levels is not None:
        fitted[rows] += held.spread(response.levels.T)
        if (gone := held.spread(1.0 * (design.effects.sizes == 0)) > 0).any():  # type: ignore[union-attr]
            fitted[rows[gone]] = np.nan
            log.doubt(
                "dropped_rows",
                f"{counted(gone.sum())} in levels that the fit dropped are predicted as NaN.",
            )
    if record.quantiles is None:
        return pd.Series(fitted[:, 0], index=index, name=record.sample.roles.outcome.text)
    return pd.DataFrame(fitted, index=index, columns=quantile_index(record.quantiles))


def _regressors(
    record: Record, names: tuple[str, ...], held: Held | None, frame: pd.DataFrame, log: Log
) -> tuple[Ints, Floats, Held | None]:
    if (encoder := record.encoder) is None:
        raise needs_rows(
            "With fixed effects, a spline, an unlisted category or an object of yours, predict()"
        )
    columns, required = encoder.columns(frame, encoder.regressors, "new data")
    chosen = sample.select(frame, columns, required, Sampling(), {}, gaps := Log(), "new data")
    for gap in gaps.findings:
        log.doubt(gap.kind, gap.statement.replace(" dropped", " are predicted as NaN"))
    known, interactions = encoder.state, record.sample.interactions
    encoder = replace(encoder, state=replace(known, transforms=deepcopy(known.transforms)))
    last = max(j for j, term in enumerate(names) if term == CONSTANT)
    covariates, treatment = (
        names[1 + len(interactions) : last],
        encoder.treatment(chosen.columns),
    )
    apart = held.names if held else ()
    terms = [term for term in encoder.roles.controls if term[1:] or term[0].text not in apart]
    parts = (
        encoder.interactions(chosen.columns, treatment, interactions),
        encoder.matrix(terms, chosen.columns, covariates, len(treatment)),
    )
    if len(constants.listed(encoder.state)) > len(constants.listed(known)):
        raise IvqteError(
            "This version of formulaic does not use the constants that the fit learnt, so the "
            "predictions would be wrong. Upgrade ivqte, or fit again."
        )
    held = held and replace(held, ids=tuple(encoder.ids(name, chosen.columns) for name in apart))
    return chosen.rows, np.column_stack([treatment, *(part.values for part in parts)]), held
