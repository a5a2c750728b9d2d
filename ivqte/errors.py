"""The package's one error and its one warning, and the phrases that their messages share."""

import difflib
from collections.abc import Iterable, Sequence


class IvqteError(ValueError):
    """The request cannot be answered. The message names the cause and the remedy.

    >>> ivqte("nettfa ~ p401k | e401k + icn", datasets.load("k401k"))
    Traceback (most recent call last):
    ivqte.IvqteError: There is no column 'icn' in the data. Did you mean 'inc'?
    """


class IvqteWarning(UserWarning):
    """The numbers were computed, but may not be reliable. The summary's note repeats the message.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", IvqteWarning)
    ...     fit = ivqte("wage ~ I(educ > 12) | nearc2 + black + smsa66", datasets.load("card"))
    >>> "weak" in " ".join(fit.warnings)
    True
    """


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists some when none is near."""
    names = [str(item) for item in known]
    by_case = {item.lower(): item for item in names}
    near = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    if near:
        return f"Did you mean {by_case[near[0]]!r}?"
    return f"Choose from {listing([repr(item) for item in names], 12)}."


def choice(keyword: str, value: object, allowed: Sequence[str]) -> str:
    """Return `value` if it is one of `allowed`, and refuse it otherwise."""
    if isinstance(value, str) and value in allowed:
        return value
    raise IvqteError(f"{keyword}={value!r} is not known. {suggest(value, allowed)}")


def in_words(items: Iterable[str]) -> str:
    """As a sentence lists them: "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def listing(items: Iterable[object], most: int = 8) -> str:
    """The items with commas between, cut short after `most`."""
    texts = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def quantiles_named(quantiles: Iterable[float], most: int = 8) -> str:
    """For example "quantile 0.5" or "quantiles 0.1 and 0.2"."""
    texts = [f"{tau:g}" for tau in quantiles]
    named = in_words(texts) if len(texts) <= most else listing(texts, most)
    return f"quantile{'s' * (len(texts) > 1)} {named}"


def counted(count: int, noun: str = "row") -> str:
    """For example "1 row" or "1,200 rows"."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"
