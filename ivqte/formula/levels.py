"""Warnings for categories that are probably not what the user meant."""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from ivqte.base.findings import Log, quoted
from ivqte.errors import listing
from ivqte.formula import uses
from ivqte.formula.expressions import python_code
from ivqte.formula.factors import State
from ivqte.formula.syntax import Factor

_FOR_MISSING = {"", ".", "null", "n/a", "nan", "#n/a", "<na>"}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?")
_DATE = re.compile(
    rf"{_ISO.pattern}\S*|\d{{4}}/\d\d?/\d\d?|\d\d?([/.-])\d\d?\2(\d\d){{1,2}}( [\d:]+)?"
    r"|\d\d?[ -]?[A-Za-z]{3}[ -]?(\d\d){1,2}"
)
_FEW_DATES = 5  # as many waves of a survey are rightly dummies


def check(used: Iterable[Factor], state: State, log: Log) -> None:
    for factor in used:
        levels = state.levels.get(factor.text, [])
        check_spelling(factor.text, levels, log)
        if not factor.is_name:
            _report_labels_or_codes(factor, state, log)
        elif len(levels) > _FEW_DATES:
            _check_dates(factor, levels, log)
        if factor.is_name and levels and factor.text in state.in_words:
            text = (
                f"{factor.text} has value labels, and enters as their categories, not as its codes."
            )
            remedy = f"Write I(+{factor}) for the codes, or C({factor}) for this."
            if len(levels) > 2:
                log.warn("coding", text, remedy)
            else:  # two categories and their codes span the same columns
                log.note("coding", text)


def _report_labels_or_codes(factor: Factor, state: State, log: Log) -> None:
    for name in factor.names.intersection(state.in_words):
        if factor.text == f"I({name})":
            taken = "labels" if factor.text in state.levels else "codes"
            log.note("coding", f"{factor.text} takes the {taken} of {name}.")
        is_argument = re.search(rf"[(,] ?{re.escape(name)}[,)]", factor.text)
        for function in python_code(factor.text).functions:
            if is_argument and uses.is_users(function, state.names):
                log.warn(
                    "coding",
                    f"{function} is given the labels of {name}, and its codes only if it fails on them.",
                    f"For the codes, write +{name} in its place.",
                )


def check_spelling(name: str, levels: Sequence[Any], log: Log) -> None:
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[_bare(level)].append(repr(level))
    if variants := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
        log.warn(
            "coding",
            f"Some values of {name} differ only in case, spaces or a full stop, and count as different: "
            f"{quoted('; '.join(variants[:4]))}.",
            "If they are one, clean the column with .str.strip().str.lower().",
        )
    if missing_words := [group[0] for word, group in spellings.items() if word in _FOR_MISSING]:
        log.warn(
            "coding",
            f"In {name}, {quoted(listing(missing_words))} counts as a value like any other, and not as missing.",
            "If it is missing, replace it with None.",
        )


def _bare(level: str) -> str:
    words = " ".join(unicodedata.normalize("NFKC", level).casefold().split())
    return words.removesuffix(".") or words


def _check_dates(factor: Factor, levels: Sequence[Any], log: Log) -> None:
    if all(isinstance(level, datetime.date) or _DATE.fullmatch(str(level)) for level in levels):
        trend = f"I({factor}.astype('datetime64[s]').astype('int64') / 86400)"
        is_iso = all(_ISO.fullmatch(str(level)) for level in levels)
        first = "" if is_iso else "use pandas.to_datetime and "
        log.warn(
            "coding",
            f"{factor.text} holds dates, and each of its {len(levels):,} values has a dummy.",
            f"For a trend in days, {first}write {trend}. If dummies were meant, write C({factor}).",
        )
