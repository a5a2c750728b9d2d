"""What a file says of its columns besides their values. It travels in a frame's `attrs`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ivqte.base.findings import Log, quoted
from ivqte.errors import IvqteError, listing
from ivqte.files import conversion, dates
from ivqte.numerics.arrays import Floats

Codes: TypeAlias = dict[float, str]  # each code's label
# From a file's column names to those that are to be read.
Wanted: TypeAlias = Callable[[Sequence[str]], Sequence[str]]

VALUES, VARIABLES, UNREAD = "value_labels", "variable_labels", "unread_columns"
_IN_WORDS = "read_as_labels"  # the labelled columns that were read as categories


class _Shared(dict[str, Any]):
    """Pandas copies `attrs` in depth at every step, which is slow for hundreds of columns."""

    def __deepcopy__(self, _: Any) -> "_Shared":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def framed(
    columns: Mapping[str, Any],
    every: Sequence[str],
    log: Log,
    codes: Mapping[str, Codes] | None = None,
    titles: Mapping[str, str | None] | None = None,
    *,
    units: Mapping[str, str] | None = None,
    unreadable: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """The frame of those `columns` of a file that were read, among `every` one. A column that is
    `unreadable` is left out, and its reason is kept for a call that names it."""
    for name, why in (unreadable or {}).items():
        log.warn("file", f"{name!r} was left out, because {quoted(why)}.")
    frame = pd.DataFrame(columns, copy=False)
    codes = {name: coded for name, coded in (codes or {}).items() if name in columns and coded}
    titles = {name: (title or "").strip() for name, title in (titles or {}).items()}
    attrs: dict[str, Mapping[str, Any]] = {
        VALUES: codes,
        VARIABLES: {name: title for name, title in titles.items() if name in columns and title},
        UNREAD: {**dict.fromkeys(n for n in every if n and n not in columns), **(unreadable or {})},
        dates.UNIT: units or {},
        _IN_WORDS: {name: True for name in codes if columns[name].dtype.kind == "O"},
    }
    frame.attrs = {key: _Shared(by_column) for key, by_column in attrs.items() if by_column}
    return frame


def read_each(
    parts: Iterable[tuple[str, Any]], read: Callable[[Any], pd.Series]
) -> tuple[dict[str, pd.Series], dict[str, str]]:
    """The columns that can be read from their named `parts`, and why each other one cannot."""
    columns, unreadable = {}, {}
    for name, part in parts:
        try:
            columns[name] = read(part)
        except MemoryError:
            raise
        except IvqteError as error:
            unreadable[name] = str(error)
        except Exception as error:  # each library has its own errors
            unreadable[name] = f"it failed with {type(error).__name__}: {error}"
    return columns, unreadable


def dated(
    name: str, counts: pd.Series, convert: Callable[[Floats, str], pd.Series], kind: str, log: Log
) -> Any:
    """A file's numbers as the times that they stand for."""
    try:
        return convert(counts.to_numpy(float), kind).array
    except (OverflowError, ValueError):
        log.warn("file", f"{name!r} holds a date beyond any calendar, so its numbers were kept.")
        return counts


def assembled(
    frame: pd.DataFrame,
    every: Sequence[str],
    codes: Mapping[str, Codes],
    titles: Mapping[str, str | None],
    log: Log,
    *,
    blank_is_missing: bool = True,
    units: Mapping[str, str] | None = None,
    unreadable: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """A statistical program's frame, with its value labels applied."""
    columns, numbered = {}, {}
    for name, column in frame.reset_index(drop=True).items():
        if column.dtype.kind in "iuf" and codes.get(name):
            # The labels of tagged missing values have a letter or NaN for a code.
            untagged = (code for code in codes[name] if not isinstance(code, str) and code == code)
            numbered[name] = {float(code): str(codes[name][code]) for code in untagged}
            column = labelled(name, column, numbered[name], log)
        elif blank_is_missing and pd.api.types.is_string_dtype(column.dtype):
            column = column.mask(column == "")
        columns[name] = conversion.widened(column)
    return framed(columns, every, log, numbered, titles, units=units, unreadable=unreadable)


def value_labels(frame: pd.DataFrame, columns: Mapping[str, pd.Series]) -> dict[str, Codes]:
    """Those of some of the frame's columns. Labels that the user has since turned into numbers may
    have other numbers than the file's, and so have none."""
    known, in_words = frame.attrs.get(VALUES), frame.attrs.get(_IN_WORDS, ())
    return {
        name: {float(code): str(label) for code, label in known[name].items()}
        for name, values in columns.items()
        if isinstance(known, Mapping) and name in known
        if values.dtype.kind == "O" or name not in in_words
    }


def in_codes(frame: pd.DataFrame, values: pd.Series) -> pd.Series:
    """A labelled column of `frame` as its codes, and any other as it is."""
    name = str(values.name)
    numbers = as_codes(values, value_labels(frame, {name: values}).get(name))
    return values if numbers is None else numbers.rename(name)


def variable_labels(frame: pd.DataFrame, names: Any) -> dict[str, str]:
    """A label that two of the columns share would not tell them apart, and is left out."""
    known = frame.attrs.get(VARIABLES)
    titles = {n: str(known[n]) for n in sorted(names) if isinstance(known, Mapping) and n in known}
    return {name: text for name, text in titles.items() if list(titles.values()).count(text) == 1}


def labelled(name: str, numbers: pd.Series, codes: Codes, log: Log) -> pd.Series:
    """A category if every value has a label of its own, and else the numbers."""
    places, present = pd.factorize(numbers.to_numpy(), sort=True)
    words = [codes[value] for value in present.tolist() if value in codes]
    if len(set(words)) < len(words):
        log.warn("file", f"{name!r} has repeated value labels, so its numbers were kept.")
    elif words and len(words) == len(present):
        return pd.Series(pd.Categorical.from_codes(places, words, ordered=True))
    elif words:
        log.warn(
            "file",
            f"{name!r} has labels for some values only ({quoted(listing(map(repr, words)))}), so its "
            "numbers were kept.",
            "If those are codes for missing, replace them.",
        )
    return numbers


def as_codes(values: pd.Series, codes: Codes | None) -> pd.Series | None:
    """The codes behind a column of labels, or None if it is not one."""
    if not codes or values.dtype.kind != "O":
        return None
    places, present = pd.factorize(values)
    numbers = {label: code for code, label in codes.items()}
    if not all(label in numbers for label in present):
        return None
    by_place = np.array([*(numbers[label] for label in present), np.nan])  # a missing one is at -1
    return pd.Series(by_place[places], values.index)


def readings(
    columns: Mapping[str, pd.Series], codes: Mapping[str, Codes]
) -> list[dict[str, pd.Series]]:
    """The columns as they are; and then, for what cannot take them so, with labels as their codes,
    Stata's periods as its numbers, and Python's dates as timestamps."""
    changed: dict[str, pd.Series] = {}
    for name, values in columns.items():
        numbers = as_codes(values, codes.get(name))
        for reading in (numbers, dates.as_periods(values), dates.as_timestamps(values)):
            if reading is not None:
                changed[name] = reading
    return [dict(columns), {**columns, **changed}] if changed else [dict(columns)]


def as_labels(values: pd.Series, codes: Codes) -> pd.Series:
    """A column of codes as their labels, if each has one."""
    if values.dtype.kind not in "fiub" or not values.dropna().astype(float).isin(list(codes)).all():
        return values
    return labelled("", values.astype(float), codes, Log()).rename(values.name)
