"""The response function of a conditional fit, on new rows."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.core.response import Response
from ivqte.derived.combinations import coefficients_of
from ivqte.design import sample
from ivqte.design.data import Design
from ivqte.design.sampling import Sampling
from ivqte.errors import IvqteError, counted, listing
from ivqte.files.intake import as_frame
from ivqte.formula import constants
from ivqte.formula.fixed_effects import FixedEffects
from ivqte.formula.roles import CONSTANT
from ivqte.formula.terms import Matrix
from ivqte.numerics.arrays import Bools, Floats, Ints
from ivqte.numerics.linalg import orthonormal_basis
from ivqte.record.frames import quantile_index
from ivqte.record.record import Record, needs_rows

_PROBES = 2  # so that a row is missed only if both happen to agree there
_SAME = 1e-5  # of a column's range: a relation that holds in the data holds so closely in new rows


@dataclass(frozen=True)
class _NewRows:
    places: Ints  # of those that have no missing value
    columns: Matrix  # every term's, including the ones that the fit dropped
    effects: FixedEffects | None

    def values(self, names: Sequence[str]) -> Floats:
        places = {name: j for j, name in enumerate(self.columns.names)}
        return self.columns.values[:, [places[name] for name in names]]


def link_of(record: Record, caller: str) -> str:
    if record.link is None:
        raise IvqteError(
            f"A fit by method={record.method!r} has no response function, so {caller}() does "
            'not apply. Use .distributions, or fit with method="kappa".'
        )
    return record.link


def predict(record: Record, new: Any, log: Log) -> pd.Series | pd.DataFrame:
    response = Response(link_of(record, "predict"), None, None, record.values)
    names, effects = record.terms, None
    if record.rows and record.rows.response and record.rows.response.coefficients is not None:
        design = record.rows.design
        response, names, effects = record.rows.response, design.regressor_names, design.effects
    if new is None:
        index, design = _fitted_rows(record.rows_for("predict() without new data").design)
        fitted = _fitted(response, design.regressors(), design.effects if effects else None)
    else:
        frame = as_frame(new, log, "new data", [record.sample.roles.formula], with_others=True)
        rows = _encoded(record, effects, frame, log)
        names = names[: max(j for j, term in enumerate(names) if term == CONSTANT)]
        known = _fitted(response, rows.values(names), rows.effects)
        known[_unidentified(record, rows, names, log)] = np.nan
        index, fitted = frame.index, np.full((len(frame), len(record.values)), np.nan)
        fitted[rows.places] = known
    if record.quantiles is None:
        return pd.Series(fitted[:, 0], index=index, name=record.sample.roles.outcome.text)
    return pd.DataFrame(fitted, index=index, columns=quantile_index(record.quantiles))


def fitted_values(record: Record, columns: Floats | None = None) -> Floats:
    """Rows × quantiles, for the fit's own rows, or for them with other `columns` of regressors."""
    rows = record.rows_for("")
    response = replace(
        rows.response or Response("identity", None), coefficients=coefficients_of(record)
    )
    columns = rows.design.regressors() if columns is None else columns
    return _fitted(response, columns, rows.design.effects)


def _fitted_rows(design: Design) -> tuple[pd.Index, Design]:
    """Each row of the data that was used, once however frequent it is, and its label there."""
    if design.origin is None:  # the first release stored no labels
        return pd.RangeIndex(design.size), design
    origin = design.origin.pared()
    if origin.places is None or len(origin.labels) == design.size:
        return origin.index, design
    return origin.labels, design.take(np.unique(origin.places, return_index=True)[1])


def _fitted(response: Response, columns: Floats, effects: FixedEffects | None) -> Floats:
    assert response.coefficients is not None
    fitted = np.column_stack([response.mean(columns, b) for b in response.coefficients])
    if effects and response.levels is not None:
        fitted += effects.spread(response.levels.T)
    return fitted


def _encoded(
    record: Record, effects: FixedEffects | None, frame: pd.DataFrame, log: Log
) -> _NewRows:
    if (encoder := record.encoder) is None:
        raise needs_rows(
            "With fixed effects, a spline, an unlisted category or an object of yours, predict()"
        )
    known = encoder.state
    # Coding new rows can add to the state, and the result must not change.
    state = replace(known, transforms=deepcopy(known.transforms), codes=dict(known.codes))
    encoder = replace(encoder, state=state)
    columns, required = encoder.columns(frame, encoder.regressors, "new data")
    chosen = sample.select(frame, columns, required, Sampling(), {}, gaps := Log(), "new data")
    for gap in gaps.findings:
        log.warn(gap.kind, gap.statement.replace(" dropped", " are predicted as NaN"))
    treatment, fixed = encoder.treatment(chosen.columns), effects.names if effects else ()
    terms = [term for term in encoder.roles.controls if term[1:] or term[0].text not in fixed]
    parts = (
        Matrix(treatment[:, None], record.terms[:1], (0,)),
        encoder.interactions(chosen.columns, treatment),
        encoder.matrix(terms, chosen.columns, len(treatment)),
    )
    if len(constants.listed(encoder.state)) > len(constants.listed(known)):
        raise IvqteError(
            "This version of formulaic does not use the constants that the fit learnt, so the "
            "predictions would be wrong. Upgrade ivqte, or fit again."
        )
    if effects:
        effects = replace(effects, ids=tuple(encoder.ids(name, chosen.columns) for name in fixed))
    return _NewRows(chosen.rows, Matrix.joined(parts), effects)


def _unidentified(record: Record, rows: _NewRows, names: Sequence[str], log: Log) -> Bools:
    """The new rows whose prediction depends on which redundant terms were given a zero."""
    design = record.rows.design if record.rows else None
    aliased = design.aliased.names if design and design.aliased else ()
    if unchecked := sorted(set(rows.columns.names).difference(names, aliased)):
        log.warn(
            "dropped_terms",
            f"The fit dropped {listing(unchecked)} as collinear. A prediction is identified only in "
            "rows where that holds too, which this stored result cannot check.",
            "Predict from a fresh fit.",
        )
    unidentified = np.zeros(len(rows.places), dtype=bool)
    if design and (aliased or (design.effects and design.effects.rank < design.effects.width)):
        unidentified = _beyond_the_span(design, rows)
    if unidentified.any():
        log.warn(
            "dropped_rows",
            f"{counted(unidentified.sum())} of the new data are predicted as NaN, because the fit does not "
            "identify them: they have a level that it dropped, join levels that no fitted row "
            "connects, or vary a term that it dropped as collinear.",
        )
    return unidentified


def _beyond_the_span(design: Design, rows: _NewRows) -> Bools:
    """A prediction x'β is identified only if x is a combination of the fitted rows.
    Then any exact outcome Xγ is predicted without error, whatever γ gives to the
    redundant columns. For a random γ, no other row is."""
    rng, weights = np.random.default_rng(0), design.weights
    fitted, new = np.zeros((design.size, _PROBES)), np.zeros((len(rows.places), _PROBES))
    if aliased := design.aliased:
        ranges = np.ptp(aliased.values, axis=0) + _SAME * np.abs(aliased.values).max(axis=0)
        draws = rng.uniform(1, 2, (len(ranges), _PROBES)) / np.where(ranges, ranges, 1)[:, None]
        fitted, new = aliased.values @ draws, rows.values(aliased.names) @ draws
    within, effects = design.within, rows.effects
    if within and effects:
        draws = rng.uniform(1, 2, (effects.width, _PROBES))
        fitted, new = fitted + within.effects.spread(draws), new + effects.spread(draws)
    inner = design.inner.regressors()
    basis = orthonormal_basis(inner, weights)
    left = within.residual(fitted) if within else fitted
    slopes = basis.to_columns() @ (basis(inner).T @ (left * weights[:, None]))
    new = new - rows.values(design.regressor_names[:-1]) @ slopes[:-1] - slopes[-1]
    if within and effects:
        unexplained = fitted - design.regressors() @ slopes[:-1] - slopes[-1]
        new -= effects.spread(within.levels(unexplained))
    return np.asarray((np.abs(new) > _SAME).any(axis=1))
