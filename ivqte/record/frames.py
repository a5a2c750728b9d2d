"""Estimates and standard errors as labelled pandas objects."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ivqte.inference.process import as_normal, as_student
from ivqte.numerics.arrays import Floats


def interval(
    estimate: Floats, error: Floats, level: float, degrees: Floats | float = np.inf
) -> dict[str, Floats]:
    """The columns from `estimate` to `conf_high`: normal, or Student's with finite `degrees`."""
    with np.errstate(all="ignore"):
        statistic = estimate / error
    reach = as_student(ndtri((1 + level) / 2), degrees) * error
    return {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "p_value": 2 * ndtr(-np.abs(as_normal(statistic, degrees))),
        "conf_low": estimate - reach,
        "conf_high": estimate + reach,
    }


def tidy(
    terms: Sequence[str], quantiles: Floats | None, columns: Mapping[str, Floats]
) -> pd.DataFrame:
    """One row for each term and quantile, from arrays of quantiles × terms."""
    labels = np.array([np.nan]) if quantiles is None else quantiles
    return pd.DataFrame(
        {
            "term": [term for term in terms for _ in labels],
            "quantile": np.tile(labels, len(terms)),
            **{name: values.T.flatten() for name, values in columns.items()},
        }
    )


def index(terms: Sequence[str], quantiles: Floats | None) -> pd.Index:
    if quantiles is None:
        return pd.Index(terms, name="term")
    codes = np.divmod(np.arange(len(terms) * len(quantiles)), len(quantiles))
    return pd.MultiIndex([list(terms), quantiles.copy()], codes, names=["term", "quantile"])


def quantile_index(quantiles: Floats | None) -> pd.Index:
    return pd.Index([np.nan] if quantiles is None else quantiles.tolist(), name="quantile")


def for_maketables(rows: pd.DataFrame) -> pd.DataFrame:
    """A tidy frame under maketables' names. It has one level of rows, so a quantile joins its term."""
    names = {
        "estimate": "b",
        "std_error": "se",
        "statistic": "t",
        "p_value": "p",
        "conf_low": "ci95l",
        "conf_high": "ci95u",
    }
    labels = [
        row.term if np.isnan(row.quantile) else f"{row.term} ({row.quantile:g})"
        for row in rows.itertuples()
    ]
    return rows[list(names)].rename(columns=names).set_axis(pd.Index(labels, name="Coefficient"))
