"""Estimates and standard errors as labelled pandas objects."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ivqte.errors import quantiles_named
from ivqte.numerics.arrays import Bools, Floats
from ivqte.numerics.student import as_normal, as_student


def interval(
    estimate: Floats, error: Floats, level: float, degrees: Floats | float = np.inf
) -> dict[str, Floats]:
    """The columns from `estimate` to `conf_high`, for the interval estimate ± critical value × error.
    The critical value and the p-value are the normal's, or Student's with finite `degrees`."""
    with np.errstate(all="ignore"):
        statistic = estimate / error
    half_width = as_student(ndtri((1 + level) / 2), degrees) * error
    return {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "p_value": p_values(statistic, degrees),
        "conf_low": estimate - half_width,
        "conf_high": estimate + half_width,
    }


def p_values(statistic: Floats, degrees: Floats | float = np.inf) -> Floats:
    return np.asarray(2 * ndtr(-np.abs(as_normal(statistic, degrees))))


def tidy(
    terms: Sequence[str], quantiles: Floats | None, columns: Mapping[str, Floats]
) -> pd.DataFrame:
    """One row for each term and quantile, from arrays of quantiles × terms."""
    labels = np.array([np.nan]) if quantiles is None else quantiles
    keys = {"term": [t for t in terms for _ in labels], "quantile": np.tile(labels, len(terms))}
    return pd.DataFrame(keys | {name: values.T.flatten() for name, values in columns.items()})


def index(terms: Sequence[str], quantiles: Floats | None) -> pd.Index:
    if quantiles is None:
        return pd.Index(terms, name="term")
    codes = np.divmod(np.arange(len(terms) * len(quantiles)), len(quantiles))
    return pd.MultiIndex([list(terms), quantiles.copy()], codes, names=["term", "quantile"])


def quantile_index(quantiles: Floats | None) -> pd.Index:
    return pd.Index([np.nan] if quantiles is None else quantiles.tolist(), name="quantile")


def for_maketables(rows: pd.DataFrame) -> pd.DataFrame:
    """A tidy frame under maketables' names. It has one level of rows, so a quantile joins its term."""
    labels = [
        row.term if np.isnan(row.quantile) else f"{row.term} ({row.quantile:g})"
        for row in rows.itertuples()
    ]
    numbers = rows.loc[:, "estimate":"conf_high"].to_numpy()
    columns = ["b", "se", "t", "p", "ci95l", "ci95u"]
    return pd.DataFrame(numbers, pd.Index(labels, name="Coefficient"), columns)


def at_quantiles(quantiles: Floats | None, which: Bools) -> str:
    """The words " at quantiles 0.1 and 0.2" for a finding, or nothing for a mean."""
    return "" if quantiles is None else f" at {quantiles_named(quantiles[which])}"
