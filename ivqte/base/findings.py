"""What a fit has to say besides its numbers, and the log that collects it."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from types import FrameType
from typing import Literal, ParamSpec, TypeAlias

import numpy as np

from ivqte import errors
from ivqte.base.storable import Storable

_OURS = (os.path.dirname(errors.__file__) + os.sep, contextlib.__file__)
_P = ParamSpec("_P")
_OPEN, _CLOSE = "\ufdd0", "\ufdd1"  # Unicode keeps these for a program's own use
_QUOTE = re.compile(f"{_OPEN}[^{_CLOSE}]*{_CLOSE}")
_UNMARKED = str.maketrans("", "", _OPEN + _CLOSE)
OMITTED = "…"

# The table of findings in docs/inference.md explains each.
# fmt: off
Kind: TypeAlias = Literal[
    "file", "dropped_rows", "dropped_terms", "coding", "score", "smoother", "projection", "errors",
    "method", "first_stage", "few_compliers", "overlap", "support", "imbalance", "linearity",
    "few_units", "small_groups", "mass_point", "extreme_quantile", "solution", "undefined",
    "failed_draws", "attrition", "unclassified",
]
# fmt: on


@dataclass(frozen=True)
class Finding(Storable, stored_as="Finding"):
    """One remark on a fit: a `statement` for a table's note, and a `remedy` for the programmer.

    >>> fit = ivate("wage ~ I(educ > 12) | nearc2 + black + smsa66", datasets.load("card"))
    >>> [finding.kind for finding in fit.findings if finding.warns]
    ['first_stage']
    """

    kind: Kind
    statement: str
    remedy: str = ""
    warns: bool = False
    # The statement and the remedy without what they quote from the data, if they quote anything.
    _unquoted: tuple[str, str] | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return f"{self.statement} {self.remedy}".strip()


def quoted(text: str) -> str:
    """Mark a part of a finding as taken from the data's cells, so that `without_data()` omits it."""
    return f"{_OPEN}{unmarked(text)}{_CLOSE}"


def unmarked(text: str) -> str:
    return text.translate(_UNMARKED)


def omitting_quotes(text: str) -> str:
    return _QUOTE.sub(OMITTED, text)


def without_quotes(finding: Finding) -> Finding:
    statement, remedy = finding._unquoted or (finding.statement, finding.remedy)
    return Finding(finding.kind, statement, remedy, finding.warns)


def _finding(kind: Kind, statement: str, remedy: str, *, warns: bool) -> Finding:
    whole = unmarked(statement), unmarked(remedy)
    bare = omitting_quotes(statement), omitting_quotes(remedy)
    return Finding(kind, *whole, warns, None if bare == whole else bare)


@dataclass
class Log:
    """A note states what was done. A warning gives a reason to doubt the numbers, and is raised too."""

    findings: list[Finding] = field(default_factory=list)
    _checks: list[Callable[[], object]] = field(default_factory=list)

    def add(self, *findings: Finding) -> None:
        self.findings = list(dict.fromkeys([*self.findings, *findings]))

    def note(self, kind: Kind, statement: str) -> None:
        self.add(_finding(kind, statement, "", warns=False))

    def warn(self, kind: Kind, statement: str, remedy: str = "") -> None:
        self.add(_finding(kind, statement, remedy, warns=True))

    def as_routine(self, kind: Kind) -> None:
        """Turn the warnings of this kind into notes, once it is known that they were handled."""
        self.findings = [replace(f, warns=False) if f.kind == kind else f for f in self.findings]

    def later(self, check: Callable[_P, object], *given: _P.args, **named: _P.kwargs) -> None:
        """Put off a check that can only warn. A fit runs it once, and a bootstrap draw never."""
        self._checks.append(partial(check, *given, **named))

    def run_checks(self) -> None:
        while self._checks:
            self._checks.pop(0)()


@contextlib.contextmanager
def logged(*, warns: bool = True) -> Iterator[Log]:
    """Run with NumPy's own warnings off. At the end, each finding that warns is an IvqteWarning,
    unless the caller will raise those itself."""
    log = Log()
    try:
        with np.errstate(all="ignore"):
            yield log
            log.run_checks()
    except MemoryError as error:
        raise errors.IvqteError(
            f"The memory ran out ({error or 'no size given'}). Use fewer rows, terms or quantiles."
        ) from None
    for finding in log.findings:
        if warns and finding.warns:
            warn(str(finding))


def warn(text: str) -> None:
    """The warning points at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, errors.IvqteWarning, stacklevel=level)
