"""Linear combinations of a fit's estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.arguments import is_number
from ivqte.base.findings import Log
from ivqte.derived import several_arms
from ivqte.derived.combinations import combined
from ivqte.errors import IvqteError, listing
from ivqte.numerics.arrays import Floats, Ints
from ivqte.record import frames
from ivqte.record.record import Record

_SAME_QUANTILE = 1e-9  # so that 0.1 + 0.2 names the quantile 0.3
_USAGE = (
    "contrast() takes two estimates, as in contrast(0.9, 0.1), or a weight for each, as in "
    'contrast({"d": 1, "d:female": 1}). Name an estimate by its quantile, its term, or both in a tuple.'
)


def contrast(
    record: Record, first: Any, second: Any, term: str | None, level: float, log: Log
) -> pd.DataFrame:
    pairs = _weights(record, first, second)
    places = [_places(record, key, term) for key, _ in pairs]
    if len(sizes := set(map(len, places))) > 1:
        raise IvqteError("Name the quantile of every estimate in the contrast, or of none.")
    mix = np.zeros((sizes.pop(), record.values.size))
    for positions, (_, weight) in zip(places, pairs, strict=True):
        mix[np.arange(len(mix)), positions] += weight
    if not mix.any():
        raise IvqteError(
            "The contrast's weights cancel, so it is zero by construction. Change them."
        )
    errors, degrees = _errors(record, mix.reshape(len(mix), *record.values.shape), log)
    columns = frames.interval(mix @ record.values.ravel(), errors, level, degrees)
    if ties := several_arms.on_ties(
        record, mix.reshape(len(mix), *record.values.shape), degrees, level
    ):
        ties.put(columns, level)
    if np.isnan(columns["conf_low"]).any():
        log.warn(
            "mass_point",
            "An estimate in the contrast has no standard error, as on a mass point, so it has none.",
            'For a rounded outcome, fit with ties="interpolate".',
        )
    by_quantile = len(mix) == len(record.values) and all(isinstance(key, str) for key, _ in pairs)
    name = " ".join(_spelled(key, weight, term or record.terms[0]) for key, weight in pairs)
    quantiles = record.quantiles if by_quantile else None
    return frames.tidy([name.removeprefix("+ ")], quantiles, columns)


def _errors(record: Record, mix: Floats, log: Log) -> tuple[Floats, Floats]:
    """`mix` is contrasts × quantiles × terms. Each distinct combination of terms gets its own error,
    and a contrast is a weighted sum of those across the quantiles."""
    contrast, quantile = np.nonzero(mix.any(axis=2))
    weights = mix[contrast, quantile]
    scales = weights[np.arange(len(weights)), (weights != 0).argmax(axis=1)]
    distinct, which = np.unique(weights / scales[:, None], axis=0, return_inverse=True)
    combination = combined(record, record.terms, distinct.T, log, allow_for_ties=True)
    places, errors, degrees = quantile * len(distinct) + which.ravel(), [], []
    for parts in (contrast == j for j in range(len(mix))):
        cov = combination.cov[np.ix_(places[parts], places[parts])]
        errors.append(np.sqrt(scales[parts] @ cov @ scales[parts]))
        degrees.append(combination.degrees.ravel()[places[parts]].min())
    return np.array(errors), np.array(degrees)


def _weights(record: Record, first: Any, second: Any) -> list[tuple[Any, float]]:
    pairs: list[tuple[Any, Any]] = []
    if second is not None:
        pairs = [(first, 1), (second, -1)]
    elif isinstance(first, Mapping | pd.Series):
        pairs = list(first.items())
    elif isinstance(first, list | np.ndarray):
        # A list has a weight for every estimate, or for each of the treatment's quantiles.
        keys = list(frames.index(record.terms, record.quantiles))
        if len(first) != len(keys) and record.quantiles is not None:
            keys = record.quantiles.tolist()
        pairs = list(zip(keys, first, strict=True)) if len(keys) == len(first) else []
    if not (pairs and all(is_number(weight) and np.isfinite(weight) for _, weight in pairs)):
        raise IvqteError(_USAGE)
    return [(key, float(weight)) for key, weight in pairs if weight] or pairs


def _places(record: Record, key: Any, term: str | None) -> Ints:
    if isinstance(key, str):
        return record.positions(key)
    name, tau = key if isinstance(key, tuple) and len(key) == 2 else (term or record.terms[0], key)
    if not is_number(tau):
        raise IvqteError(_USAGE)
    fitted: Floats = np.empty(0) if record.quantiles is None else record.quantiles
    if not (matches := np.isclose(fitted, tau, 0, _SAME_QUANTILE)).any():
        raise IvqteError(
            f"The fit has no quantile {tau:g}: it has {listing(fitted.tolist(), 20) or 'only the mean'}. "
            "Fit it with ivqte(..., quantiles=)."
        )
    return np.asarray(record.positions(name)[matches])


def _spelled(key: Any, weight: float, term: str) -> str:
    if not isinstance(key, str):
        key = "{} at {:g}".format(*(key if isinstance(key, tuple) else (term, key)))
    factor = "" if abs(weight) == 1 else f"{abs(weight):g} × "
    return f"{'+' if weight > 0 else '-'} {factor}{key}"
