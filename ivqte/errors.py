"""The package's one error, its one warning, and the log that collects remarks during a fit."""

import contextlib
import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

import numpy as np

_OURS = (os.path.dirname(__file__) + os.sep, contextlib.__file__)


class IvqteError(ValueError):
    """The request cannot be answered. The message names the cause and the remedy.

    >>> ivqte("nettfa ~ p401k | e401k + icn", datasets.load("k401k"))
    Traceback (most recent call last):
    ivqte.errors.IvqteError: There is no column 'icn' in the data. Did you mean 'inc'?
    """


class IvqteWarning(UserWarning):
    """The numbers were computed, but deserve doubt. The summary's note repeats the message.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", IvqteWarning)
    ...     fit = ivqte("wage ~ I(educ > 12) | nearc2 + black + smsa66", datasets.load("card"))
    >>> "weak" in " ".join(fit.warnings)
    True
    """


@dataclass
class Log:
    """Remarks made while fitting: `notes` state what was done, `doubts` become warnings too."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    heard: bool = True  # nobody reads a bootstrap draw's, so it skips the checks that only warn
    settled: dict[str, Any] = field(default_factory=dict)  # what each "auto" came to, by keyword

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def doubt(self, text: str) -> None:
        if text not in self.doubts:
            self.doubts.append(text)


@contextlib.contextmanager
def logged() -> Iterator[Log]:
    """Run with NumPy's own warnings off, and raise the log's doubts at the end."""
    log = Log()
    with np.errstate(all="ignore"):
        yield log
    for text in log.doubts:
        warn(text)


def warn(text: str) -> None:
    """Issue an IvqteWarning that points at the first line outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, IvqteWarning, stacklevel=level)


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


def listing(items: Iterable[object], most: int = 8) -> str:
    """The items with commas between, cut short after `most`."""
    texts = [f"{item:g}" if isinstance(item, float) else str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: int, noun: str = "row") -> str:
    """For example "1 row" or "1,200 rows"."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"
