"""Dates. Each is a timestamp, and in a formula it also answers to what its own program calls it.

A column remembers that in its `attrs`, under UNIT: the period in which Stata counted it, or that
SPSS or SAS gave it as a day or a time of day.
"""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from ivqte.errors import IvqteError
from ivqte.numerics.arrays import Floats

UNIT = "date_units"
CALENDAR = "calendar"  # as a term, each of its values is a category
# Stata's %ty, %th, %tq and %tm: the months in a period, and the year in which period zero begins.
_MONTHS = {"y": (12, 0), "h": (6, 1960), "q": (3, 1960), "m": (1, 1960)}
PERIODS = (*_MONTHS, "w")
_WEEKS = 52  # Stata's last week of a year takes the days that are left
_FARTHEST = 2.0**62  # ticks, which must fit in 64 bits


def durations(seconds: Floats) -> pd.Series:
    return pd.Series(_ticks(seconds * 1e6, "us"))


def after(origin: str, counts: Floats, unit: str) -> pd.Series:
    """The times that lie so many of NumPy's `unit` after the `origin`."""
    if unit == "s" and np.any(counts % 1 > 0):
        counts, unit = counts * 1e6, "us"
    times = np.datetime64(origin, unit) + _ticks(counts, unit)  # type: ignore[call-overload]
    return pd.Series(times.astype("M8[s]") if unit in "DMY" else times)


def _ticks(counts: Floats, unit: str) -> np.ndarray:
    # Days, months and years end up as seconds, which must fit too.
    stretch = {"Y": 366 * 86400, "M": 31 * 86400, "D": 86400}.get(unit, 1)
    if np.any(np.abs(counts) > _FARTHEST / stretch):
        raise OverflowError("a date lies beyond any calendar")
    whole = np.floor(counts) if unit in "DMY" else np.rint(counts)
    ticks = np.where(np.isnan(counts), 0, whole).astype(np.int64).astype(f"m8[{unit}]")
    ticks[np.isnan(counts)] = np.timedelta64("NaT", unit)  # type: ignore[call-overload]
    return np.asarray(ticks)


def from_stata(counts: Floats, unit: str) -> pd.Series:
    """`unit` is the letter after %t in the column's format."""
    if unit in _MONTHS:
        months, year = _MONTHS[unit]
        return after(f"{year:04}-01", np.trunc(counts) * months, "M")
    if unit == "w":
        return after("1960", counts // _WEEKS, "Y") + _ticks(7 * (counts % _WEEKS), "D")
    return after("1960-01-01", counts, {"d": "D", "c": "ms"}[unit])


def as_periods(values: pd.Series) -> pd.Series | None:
    """Stata's own numbers, if it counted the column in years, halves, quarters, months or weeks."""
    if values.dtype.kind != "M" or (unit := values.attrs.get(UNIT)) not in PERIODS:
        return None
    if unit == "w":
        week = ((values.dt.day_of_year - 1) // 7).clip(upper=_WEEKS - 1)
        return ((values.dt.year - 1960) * _WEEKS + week).astype(float)
    months, year = _MONTHS[unit]
    return (((values.dt.year - year) * 12 + values.dt.month - 1) // months).astype(float)


def as_timestamps(values: pd.Series) -> pd.Series | None:
    """Those of a column of Python's dates, as Arrow and Parquet give them."""
    if values.dtype != object or pd.api.types.infer_dtype(values, skipna=True) != "date":
        return None
    days = [day if isinstance(day, datetime.date) else None for day in values]
    return pd.Series(np.array(days, "M8[D]").astype("M8[s]"), values.index, name=values.name)


def among(values: pd.Series, texts: list[Any]) -> tuple[pd.Series, list[float]] | None:
    """The timestamps and the dates that the `texts` spell, both as seconds, if all are texts."""
    if not all(isinstance(text, str) for text in texts):
        return None
    origin = pd.Timestamp("1970-01-01", tz=values.dt.tz)
    try:
        asked = [(pd.Timestamp(text, tz=values.dt.tz) - origin).total_seconds() for text in texts]
    except ValueError as error:
        raise IvqteError(
            f"{values.name!r} holds dates, and is compared with a text that is none ({error}). "
            'Write it as "2020-04-10".'
        ) from None
    return (values - origin).dt.total_seconds(), asked


def as_term(values: pd.Series) -> pd.Series:
    """What a column of dates is when it stands alone in a formula, if its program says."""
    return as_levels(values) if (numbers := as_periods(values)) is None else numbers


def as_levels(values: pd.Series) -> pd.Series:
    """SPSS's and SAS's days, and their times within one day, as Python's own."""
    if values.dtype.kind not in "mM" or values.attrs.get(UNIT) != CALENDAR:
        return values
    if values.dtype.kind == "M":
        return values.dt.date
    is_clock = (values.dropna().dt.days == 0).all()
    return (pd.Timestamp(0) + values).dt.time if is_clock else values.astype(object)
