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
    frame.attrs = {key: _Shared(own) for key, own in found.items() if own}
    return frame


def value_labels(frame: pd.DataFrame, names: Any) -> dict[str, Codes]:
    """Those of the columns in `names`."""
    known = frame.attrs.get(VALUES)
    return {
        name: {float(code): str(label) for code, label in known[name].items()}
        for name in names
        if isinstance(known, Mapping) and name in known
    }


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


def as_labels(values: pd.Series, codes: Codes) -> pd.Series:
    """A column of codes as their labels, if each has one."""
    if values.dtype.kind not in "fiub" or not values.dropna().astype(float).isin(list(codes)).all():
        return values
    return labelled("", values.astype(float), codes, Log()).rename(values.name)
