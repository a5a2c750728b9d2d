"""Code a treatment or an instrument as 0 and 1, or say why that cannot be done."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ivqte.base.findings import Log
from ivqte.errors import IvqteError, listing
from ivqte.files import frames
from ivqte.files.labels import Codes
from ivqte.formula.syntax import Factor
from ivqte.numerics.arrays import Floats, is_binary

# Pairs of words that say by themselves which is 0 and which is 1.
_ANSWERS = [("no", "yes"), ("n", "y"), ("false", "true")]
_PAIRS = [*_ANSWERS, ("control", "treated"), ("control", "treatment"), ("untreated", "treated")]
_MANY_VALUES = 20  # an instrument with more is cut at its outer deciles in the advice
_MOST_SPELLINGS = 20  # a column with more distinct values is not one of two words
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
    """The 0/1 values, and the labels they came from (none for numbers).

    `other_remedy` ends any error, and `for_many` one about more than two values.
    """
    if values.dtype.kind in "fiub":
        numbers = values.to_numpy(dtype=float)
        if is_binary(numbers) and numbers.min() < numbers.max():
            return numbers, {}
        levels, ordered = np.unique(numbers).tolist(), True
    else:
        if values.hasnans:
            raise IvqteError(
                f"The {role} {factor} is undefined in some rows. Correct the expression."
            )
        if ordered := isinstance(values.dtype, pd.CategoricalDtype):
            levels = values.cat.remove_unused_categories().cat.categories.tolist()
        else:
            frames.refuse_numbers_as_text(values, factor.text)
            levels = sorted(values.unique(), key=str)
        if labels := _labels(levels, codes or {}, factor, role, log):
            return _mapped(values, labels), labels
    raise _not_binary(levels, factor, role, other_remedy, for_many, ordered=ordered)


def are_arms(levels: list[Any], *, declared: bool) -> bool:
    """Whether the labels are of three arms or more. Unless that is `declared`, yes and no with a third
    word are an answer that some did not give."""
    words = set(map(_word, levels))
    return len(words) > 2 and (declared or not any(words > set(pair) for pair in _ANSWERS))


def _labels(
    levels: list[Any], codes: Codes, factor: Factor, role: str, log: Log
) -> dict[Any, float]:
    """Which level is 0 and which is 1, or nothing if they are not two."""
    words = list(map(_word, levels))
    coded = {code: label for code, label in codes.items() if label in levels}
    if any(set(words) == set(pair) for pair in _PAIRS):
        labels = {level: _MEANING[_word(level)] for level in levels}
        if set(coded) == {0, 1} and labels[coded[0]] == 1:  # the words and the codes disagree
            _report_coding(labels, factor, role, log, chosen=False)
        return labels
    if len(levels) != 2 or words[0] == words[1]:
        return {}
    if set(levels) == {0, 1} or set(words) == {"0", "1"}:
        return {level: float(level) for level in levels}
    labels = {levels[0]: 0.0, levels[1]: 1.0}
    # An order that someone chose says which is treated, and the alphabet's does not. Nor is
    # there any doubt when 0 is the negation of 1, as nonsmoker is of smoker.
    chosen = coded == dict(enumerate(levels)) if coded else levels != sorted(levels, key=str)
    is_negation = re.fullmatch(rf"(non|not|no|un)[-_ ]?{re.escape(words[1])}", words[0])
    _report_coding(labels, factor, role, log, chosen=chosen or bool(is_negation))
    return labels


def _word(level: Any) -> str:
    return str(level).strip().lower()


def _mapped(values: pd.Series, labels: Mapping[Any, float | None]) -> Floats:
    return np.array(values.astype(object).map(labels), dtype=float)


def as_named(
    values: pd.Series, factor: Factor, role: str, labels: dict[Any, float], log: Log
) -> Floats:
    """The 0/1 values under `labels` that the formula itself chose."""
    _report_coding(labels, factor, role, log, chosen=True)
    return _mapped(values, labels)


def _report_coding(
    labels: dict[Any, float], factor: Factor, role: str, log: Log, *, chosen: bool
) -> None:
    """A coding that the user has `chosen` gets a note, and one that was guessed a warning."""
    zero, one = sorted(labels, key=labels.__getitem__)
    text = f"The {role} {factor.text} is 1 for {one!r} and 0 for {zero!r}."
    if chosen:
        log.note("coding", text)
    else:
        reverse, confirm = f"I({factor} == {zero!r})", f"I({factor} == {one!r})"
        log.warn("coding", text, f"For the reverse write {reverse}, and to confirm {confirm}.")


def from_words(values: pd.Series, *, arms: bool = False) -> pd.Series:
    """Yes and no, or true and false, as 1 and 0; with `arms`, treated and control too. Anything
    else comes back as it is."""
    if values.dtype.kind != "O":
        return values
    words = {level: _word(level) for level in values.unique()[:_MOST_SPELLINGS]}
    is_pair = set(words.values()) in map(set, _PAIRS if arms else _ANSWERS)
    if not is_pair or values.nunique() > len(words):
        return values
    return values.astype(object).map({level: _MEANING[word] for level, word in words.items()})


def recode(values: pd.Series, factor: Factor, labels: dict[Any, float]) -> Floats:
    """The binary treatment of new rows, under the fit's labels; 0 and 1 are always understood."""
    known: dict[Any, float] = labels if set(labels) & {0, 1} else {0: 0.0, 1: 1.0, **labels}
    coded = {level: known.get(level, _MEANING.get(_word(level))) for level in values.unique()}
    if unseen := [level for level, number in coded.items() if number is None]:
        raise IvqteError(
            f"The treatment {factor} has values that the fit never saw: "
            f"{listing(map(repr, unseen))}. Use {listing(map(repr, known))}."
        )
    return _mapped(values, coded)


def _not_binary(
    levels: list[Any], factor: Factor, role: str, other_remedy: str, for_many: str, *, ordered: bool
) -> IvqteError:
    shown = listing(level if isinstance(level, float) else repr(level) for level in levels)
    if len(levels) == 1:
        return IvqteError(
            f"The {role} {factor} takes one value, {shown}, in the rows used. It needs both 0 and "
            f"1: check subset= and the missing values, or recode it with I(...).{other_remedy}"
        )
    fault = f"The {role} {factor} must be 0 or 1, but takes the values {shown}"
    missing = _missing_codes(levels)
    if missing and len(rest := [level for level in levels if level not in missing]) == 2:
        is_coded = rest == [0, 1] or isinstance(rest[0], str)
        then = "" if is_coded else f", and write I({factor} == {_exactly(rest[1])})"
        kept = f"{factor} in [{', '.join(map(_exactly, rest))}]" if factor.is_name else "..."
        return IvqteError(
            f"{fault}, and {listing(missing)} looks like a code for missing. Leave those rows out "
            f'with subset="{kept}"{then}.'
        )
    if not isinstance(levels[-1], float):
        cut = f"== {levels[-1]!r}"
    elif len(levels) == 2:
        cut = f"== {_exactly(levels[1])}"
    else:
        cut = f"> {_exactly(levels[(len(levels) - 1) // 2])}"
    if len(levels) == 2:
        for_many = ""
    elif role == "instrument":
        for_many = f" {_end_points(levels, factor, ordered=ordered)}{for_many}"
    example = f"I({' * '.join(map(str, factor.parts))} {cut})"
    return IvqteError(
        f"{fault}. Say which count as 1, for example {example}.{for_many}{other_remedy}"
    )


def _missing_codes(levels: list[Any]) -> list[Any]:
    """The levels that look like a survey's codes for missing, or stand beside a pair of words."""
    for pair in reversed(_PAIRS):
        if set(map(_word, levels)) > set(pair):
            return [level for level in levels if _word(level) not in pair]
    return [v for v in levels if isinstance(v, float) and _is_missing_code(v, levels)]


def _end_points(levels: list[Any], factor: Factor, *, ordered: bool) -> str:
    """Advice to keep the two ends of an instrument (Frölich and Melly 2007, Section 2.1).

    One with many values has too few rows at its very ends, so it is cut at its outer deciles.
    """
    advice = (
        "If its values are in order of how much they encourage the treatment, its two end points "
        "give the most compliers"
    )
    name = str(factor) if factor.is_name else re.sub(r"^C\((\w+|`[^`]+`)\)$", r"\1", str(factor))
    is_column = factor.is_name or name != str(factor)
    if not (ordered and is_column and isinstance(levels[0], str | int | float)):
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
