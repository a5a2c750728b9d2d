"""What a file says of its columns besides their values. It travels in a frame's `attrs`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.errors import listing

Codes: TypeAlias = dict[float, str]  # each code's label
# From a file's column names to those that are to be read.
Wanted: TypeAlias = Callable[[Sequence[str]], Sequence[str]]

VALUES, VARIABLES, UNREAD = "value_labels", "variable_labels", "unread_columns"
_IN_WORDS = "read_as_labels"


class _Shared(dict[str, Any]):
    """Pandas copies `attrs` in depth at every step, which is slow for hundreds of columns."""

    def __deepcopy__(self, _: Any) -> "_Shared":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def framed(
    columns: Mapping[str, Any],
    every: Sequence[str],
    codes: Mapping[str, Codes] | None = None,
    titles: Mapping[str, str | None] | None = None,
) -> pd.DataFrame:
    frame = pd.DataFrame(columns, copy=False)
    found: dict[str, dict[str, Any]] = {
        VALUES: {name: own for name, own in (codes or {}).items() if name in columns and own},
        VARIABLES: {
            n: t.strip() for n, t in (titles or {}).items() if n in columns and t and t.strip()
        },
        UNREAD: dict.fromkeys(name for name in every if name and name not in columns),
    }
    found[_IN_WORDS] = {name: True for name in found[VALUES] if columns[name].dtype.kind == "O"}
    frame.attrs = {key: _Shared(own) for key, own in found.items() if own}
    return frame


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
    own = {n: str(known[n]) for n in sorted(names) if isinstance(known, Mapping) and n in known}
    return {name: text for name, text in own.items() if list(own.values()).count(text) == 1}


def labelled(name: str, numbers: pd.Series, codes: Codes, log: Log) -> pd.Series:
    """A category if every value has a label of its own, and else the numbers."""
    places, present = pd.factorize(numbers.to_numpy(), sort=True)
    words = [codes[value] for value in present.tolist() if value in codes]
    if len(set(words)) < len(words):
        log.doubt("file", f"{name!r} has repeated value labels, so its numbers were kept.")
    elif words and len(words) == len(present):
        return pd.Series(pd.Categorical.from_codes(places, words, ordered=True))
    elif words:
        log.doubt(
            "file",
            f"{name!r} has labels for some values only ({listing(map(repr, words))}), so its "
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
    return pd.Series(
        np.array([*(numbers[label] for label in present), np.nan])[places], values.index
    )


def readings(
    columns: Mapping[str, pd.Series], codes: Mapping[str, Codes]
) -> list[dict[str, pd.Series]]:
    """The columns as they are and then, for what cannot take labels, with any of those as codes."""
    numbers = {name: as_codes(values, codes.get(name)) for name, values in columns.items()}
    changed = {name: own for name, own in numbers.items() if own is not None}
    return [dict(columns), {**columns, **changed}] if changed else [dict(columns)]


def as_labels(values: pd.Series, codes: Codes) -> pd.Series:
    """A column of codes as their labels, if each has one."""
    if values.dtype.kind not in "fiub" or not values.dropna().astype(float).isin(list(codes)).all():
        return values
    return labelled("", values.astype(float), codes, Log()).rename(values.name)
