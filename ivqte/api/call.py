"""One call of an entry point, with each argument checked as far as it can be without the data."""

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ivqte.api import dispatch
from ivqte.base import arguments, guesses
from ivqte.design.sampling import Sampling
from ivqte.errors import IvqteError, choice
from ivqte.estimators.estimates import Estimator, Request
from ivqte.numerics.arrays import Floats
from ivqte.record.record import Inference
from ivqte.variance.rules import RULES


class Unset(float):
    """A numeric default that can be told from the same number typed by the user."""


@dataclass(frozen=True, kw_only=True)
class Call:
    entry_point: str
    formula: str
    data: Any
    method: str
    keywords: Mapping[str, Any]  # those that only some methods take, and any unknown ones
    by: str | Sequence[str] | None
    sampling: Sampling
    inference: Inference
    n_jobs: int
    progress: bool
    scope: Mapping[str, Any]  # the names that the formula may use besides the columns
    quantiles: Floats | None = None  # as the user listed them; None asks for the mean
    ties: str = "keep"

    def __post_init__(self) -> None:
        workers(self.n_jobs)
        choice("ties", self.ties, ("keep", "interpolate"))
        arguments.flag("progress", self.progress)

    @cached_property
    def chosen(self) -> tuple[str, Estimator]:
        """The method's name with "auto" resolved, and its estimator with the keywords' values."""
        guesses.refuse_foreign("method", self.method)
        guesses.refuse_foreign("target", self.keywords.get("target"))
        return dispatch.choose(self.entry_point, self.method, self.keywords)

    @property
    def request(self) -> Request:
        ordered = None if self.quantiles is None else np.unique(self.quantiles)
        return Request(ordered, self.inference.seed, self.inference.rule.corrects, self.quantiles)


def workers(n_jobs: Any) -> int:
    if (count := arguments.whole_number("n_jobs", n_jobs, -1)) == 0:
        raise IvqteError("n_jobs=0 starts no worker. Give a positive number, or -1 for all cores.")
    return count


def given(trim: float | str | None, **keywords: Any) -> dict[str, Any]:
    """The keywords that the user gave. For `trim`, None is a choice and not the default."""
    named = {keyword: value for keyword, value in keywords.items() if value is not None}
    return named if isinstance(trim, Unset) else named | {"trim": trim}


def inference(
    vcov: str, draws: int | None, level: float, seed: int | None, quantiles: Floats | None = None
) -> Inference:
    guesses.refuse_foreign("vcov", vcov)
    distinct = None if quantiles is None else np.unique(quantiles)
    return Inference(
        vcov=RULES[choice("vcov", vcov, list(RULES))].name,
        draws=None if draws is None else arguments.draws(draws, distinct),
        level=arguments.level(level),
        seed=arguments.whole_number("seed", 0 if seed is None else seed, 0),
    )


def caller_scope(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The names a formula may use: `context`, then those of whoever called the public function."""
    if not (context is None or isinstance(context, Mapping)):
        raise IvqteError("context= must map names to objects, as in context={'f': my_function}.")
    frame = sys._getframe(2)
    return ChainMap(dict(context or {}), dict(frame.f_locals), frame.f_globals)
