"""Code a treatment or an instrument as 0 and 1, or say why that cannot be done."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.errors import IvqteError, listing
from ivqte.files import frames
from ivqte.files.labels import Codes
from ivqte.formula.syntax import Factor
from ivqte.numerics.arrays import Floats, is_binary

_PAIRS = [
    ("no", "yes"),
    ("n", "y"),
    ("false", "true"),
    ("control", "treated"),
    ("control", "treatment"),
    ("untreated", "treated"),
]
_MANY_VALUES = 20
_MEANING = {word: float(place) for pair in _PAIRS for place, word in enumerate(pair)}


def code(
    values: pd.Series,
    factor: Factor,
    role: str,
    log: Log,
    other_remedy: str = "",
    codes: Codes | None = None,
    for_many: str = "",
) -> tuple[Floats, dict[Any, float]]:
    """The 0/1 values, and the labels they came from (none for numbers). `for_many` is a remedy
    where there are more than two values."""
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if values.dtype.kind in "fiub":
        numbers = values.to_numpy(dtype=float)
        if is_binary(numbers) and numbers.min() < numbers.max():
            return numbers, {}
        raise _not_binary(np.unique(numbers).tolist(), factor, role, other_remedy, for_many)
    if values.hasnans:
        raise IvqteError(f"The {role} {factor} is undefined in some rows. Correct the expression.")
    if categorical:
        levels = values.cat.remove_unused_categories().cat.categories.tolist()
    else:
        frames.refuse_numbers_as_text(values, factor.text)
        levels = sorted(values.unique(), key=str)
    words = [str(level).strip().lower() for level in levels]
    coded = {code: label for code, label in (codes or {}).items() if label in levels}
    if any(set(words) == set(pair) for pair in _PAIRS):
        labels = {level: _MEANING[word] for level, word in zip(levels, words, strict=True)}
        if set(coded) == {0, 1} and labels[coded[0]] == 1:  # the words and the codes disagree
            _say_which(labels, factor, role, False, log)
    elif len(levels) == 2 and (set(levels) == {0, 1} or set(words) == {"0", "1"}):
        labels = {level: float(level) for level in levels}
    elif len(levels) == 2 and words[0] != words[1]:
        labels = {levels[0]: 0.0, levels[1]: 1.0}
        # An order that someone chose says which is treated, and the alphabet's does not.
        sure = coded == dict(enumerate(levels)) if coded else levels != sorted(levels, key=str)
        _say_which(labels, factor, role, sure, log)
    else:
        raise _not_binary(levels, factor, role, other_remedy, for_many, categorical)
    return values.astype(object).map(labels).to_numpy(dtype=float), labels


def as_named(
    values: pd.Series, factor: Factor, role: str, labels: dict[Any, float], log: Log
) -> Floats:
    """The 0/1 values under `labels` that the formula itself chose."""
    _say_which(labels, factor, role, True, log)
    return np.array(values.astype(object).map(labels), dtype=float)


def _say_which(labels: dict[Any, float], factor: Factor, role: str, sure: bool, log: Log) -> None:
    zero, one = sorted(labels, key=labels.__getitem__)
    text = f"The {role} {factor.text} is 1 for {one!r} and 0 for {zero!r}."
    if sure:
        log.note("coding", text)
    else:
        remedy = (
            f"For the reverse write I({factor} == {zero!r}), and to confirm I({factor} == {one!r})."
        )
        log.warn("coding", text, remedy)


def from_words(values: pd.Series, *, arms: bool = False) -> pd.Series:
    """Yes and no, or true and false, as 1 and 0; with `arms`, treated and control too. Anything
    else comes back as it is."""
    if values.dtype.kind != "O":
        return values
    words = {level: str(level).strip().lower() for level in values.unique()[:20]}
    if set(words.values()) not in map(
        set, _PAIRS if arms else _PAIRS[:3]
    ) or values.nunique() > len(words):
        return values
    return values.astype(object).map({level: _MEANING[word] for level, word in words.items()})


def recode(values: pd.Series, factor: Factor, labels: dict[Any, float], binary: bool) -> Floats:
    """The treatment of new rows, under the fit's labels; 0 and 1 are always understood."""
    if not binary:
        return np.asarray(frames.numeric(values, factor.text, "treatment"))
    known: dict[Any, float] = {0: 0.0, 1: 1.0} if not set(labels) & {0, 1} else {}
    known |= labels
    coded = {
        level: known.get(level, _MEANING.get(str(level).strip().lower()))
        for level in values.unique()
    }
    if unseen := [level for level, number in coded.items() if number is None]:
        raise IvqteError(
            f"The treatment {factor} has values that the fit never saw: "
            f"{listing(map(repr, unseen))}. Use {listing(map(repr, known))}."
        )
    return np.asarray(values.astype(object).map(coded).to_numpy(dtype=float))


def _not_binary(
    levels: list[Any],
    factor: Factor,
    role: str,
    other_remedy: str,
    for_many: str,
    ordered: bool = True,
) -> IvqteError:
    shown = listing(level if isinstance(level, float) else repr(level) for level in levels)
    if len(levels) == 1:
        return IvqteError(
            f"The {role} {factor} takes one value, {shown}, in the rows used. It needs both 0 and "
            f"1: check subset= and the missing values, or recode it with I(...).{other_remedy}"
        )
    odd = [
        level for level in levels if isinstance(level, float) and _is_missing_code(level, levels)
    ]
    words = {str(level).strip().lower() for level in levels}
    for pair in (pair for pair in _PAIRS if words > set(pair)):
        odd = [level for level in levels if str(level).strip().lower() not in pair]
    if odd and len(rest := [level for level in levels if level not in odd]) == 2:
        then = (
            ""
            if rest == [0, 1] or isinstance(rest[0], str)
            else f", and write I({factor} == {_exactly(rest[1])})"
        )
        kept = f"{factor} in [{', '.join(map(_exactly, rest))}]" if factor.is_name else "..."
        return IvqteError(
            f"The {role} {factor} must be 0 or 1, but takes the values {shown}, and {listing(odd)} "
            f'looks like a code for missing. Leave those rows out with subset="{kept}"{then}.'
        )
    if not isinstance(levels[-1], float):
        cut = f"== {levels[-1]!r}"
    elif len(levels) == 2:
        cut = f"== {_exactly(levels[1])}"
    else:
        cut = f"> {_exactly(levels[(len(levels) - 1) // 2])}"
    if role == "instrument" and len(levels) > 2:
        for_many = f" {_end_points(levels, factor, ordered)}{for_many}"
    return IvqteError(
        f"The {role} {factor} must be 0 or 1, but takes the values {shown}. Say which count as 1, "
        f"for example I({' * '.join(map(str, factor.parts))} {cut}).{for_many * (len(levels) > 2)}{other_remedy}"
    )


def _end_points(levels: list[Any], factor: Factor, ordered: bool) -> str:
    """Frölich and Melly's Section 2.1. One with many values has no rows at its very ends."""
    advice = (
        "If its values are in order of how much they encourage the treatment, its two end points "
        "give the most compliers"
    )
    name = str(factor) if factor.is_name else re.sub(r"^C\((\w+|`[^`]+`)\)$", r"\1", str(factor))
    if not (
        ordered
        and (factor.is_name or name != str(factor))
        and isinstance(levels[0], str | int | float)
    ):
        return f"{advice}: make a 0/1 column of those two, and keep their rows with subset=."
    if len(levels) > _MANY_VALUES and isinstance(levels[0], float):
        low, high = (_exactly(levels[j]) for j in (len(levels) // 10, -1 - len(levels) // 10))
        one, kept = f"{name} >= {high}", f"{name} <= {low} or {name} >= {high}"
    else:
        low, high = _exactly(levels[0]), _exactly(levels[-1])
        one, kept = f"{name} == {high}", f"{name} in [{low}, {high}]"
    return f'{advice}: write I({one}), with subset="{kept}".'


def _exactly(number: float | str) -> str:
    return repr(number).removesuffix(".0")


def _is_missing_code(value: float, levels: list[Any]) -> bool:
    """Surveys write 9, 98, 999, -1, -99 and the like."""
    if value < 0:
        return (value % 1 == 0 and {0, 1} <= set(levels)) or value <= -7
    return bool(re.fullmatch(r"9*[789]|(\d)\1+", _exactly(value))) and value >= 7
