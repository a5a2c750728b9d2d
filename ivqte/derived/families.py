"""A family of tests: the effects in several fits, with their joint correlation."""

from collections.abc import Sequence
from itertools import accumulate, combinations, pairwise

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ivqte.base.findings import Log
from ivqte.derived.difference import Side, correlation_between
from ivqte.errors import counted
from ivqte.inference import families
from ivqte.inference.process import Simulation
from ivqte.numerics.arrays import Floats
from ivqte.record.record import Record

COLUMNS = ("p_holm", "p_stepdown", "q_value")


def with_adjusted(
    members: Sequence[tuple[Record, Sequence[str]]],
    simulation: Simulation,
    log: Log,
    *,
    shared: bool | None,
) -> list[pd.DataFrame]:
    """Each member is a fit with the terms to test. For each, the rows of `tidy()` with the adjusted p-values."""
    sides = [
        Side(
            record, np.arange(len(record.values)), np.array([record.terms.index(t) for t in terms])
        )
        for record, terms in members
    ]
    parts = [
        side.record.tidy().iloc[np.argsort(side.record.by_term)[side.positions]] for side in sides
    ]
    p_values = np.concatenate([part.p_value for part in parts])
    if not (known := ~np.isnan(p_values)).all():
        text = f"The family leaves out {counted((~known).sum(), 'estimate')} with no p-value."
        log.warn("undefined", text, 'For a rounded outcome, fit with ties="interpolate".')
    columns = {name: np.full(len(known), np.nan) for name in COLUMNS}
    if known.any():
        correlation = _correlation(sides, log, shared=shared)[np.ix_(known, known)]
        for name, values in families.adjusted(p_values[known], correlation, simulation).items():
            columns[name][known] = values
    spans = pairwise(accumulate(map(len, parts), initial=0))
    return [
        part.assign(**{name: values[start:end] for name, values in columns.items()}).sort_index()
        for part, (start, end) in zip(parts, spans, strict=True)
    ]


def _correlation(sides: Sequence[Side], log: Log, *, shared: bool | None) -> Floats:
    """An estimate with no standard error, as on a mass point, counts as independent of the others. For
    two-sided tests that errs on the safe side (Šidák 1967)."""
    blocks = [side.record.cov[np.ix_(side.positions, side.positions)] for side in sides]
    whole = block_diag(*(cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov))) for cov in blocks))
    spans = [slice(*ends) for ends in pairwise(accumulate(map(len, blocks), initial=0))]
    for (a, rows), (b, columns) in combinations(zip(sides, spans, strict=True), 2):
        whole[rows, columns] = correlation_between(a, b, log, shared=shared)
        whole[columns, rows] = whole[rows, columns].T
    np.fill_diagonal(whole := np.nan_to_num(whole), 1.0)
    # The pieces come from different estimators, and so need not fit together exactly.
    variances, axes = np.linalg.eigh(whole)
    whole = axes * np.maximum(variances, 0.0) @ axes.T
    return np.asarray(whole / np.sqrt(np.outer(np.diag(whole), np.diag(whole))))
