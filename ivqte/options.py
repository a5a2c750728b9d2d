"""Check each keyword's value once, at the front door."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ivqte.checks import flag, is_number, level, whole_number
from ivqte.errors import IvqteError, choice
from ivqte.first_step import models
from ivqte.first_step.models import Auto, Kernel, Known, Learner, Logit, Probit, Series
from ivqte.results.record import Inference

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


class Unset(float):
    """A numeric default that can be told from the same number typed by the user."""


def inference(vcov: Any, draws: Any, confidence: Any, seed: Any) -> Inference:
    return Inference(
        choice("vcov", vcov, ("auto", "analytic", "bootstrap")),
        None if draws is None else whole_number("draws", draws, 2),
        level(confidence),
        whole_number("seed", 0 if seed is None else seed, 0),
    )


def workers(value: Any) -> int:
    if whole_number("n_jobs", value, -1) == 0:
        raise IvqteError("n_jobs=0 starts no worker. Give a positive number, or -1 for all cores.")
    return int(value)


def _trim(keyword: str, value: Any) -> float | None:
    if value is not None and not (is_number(value) and 0 <= value < 0.5):
        raise IvqteError(f"trim={value!r} must be at least 0 and below 0.5, or None to keep all.")
    return None if value is None else float(value)


def _adjust(keyword: str, value: Any) -> str:
    if not isinstance(value, str):
        raise IvqteError(f'adjust={value!r} must be a right-hand side, such as "x1 + x2".')
    return value


def _support(keyword: str, value: Any) -> str | float:
    if not is_number(value):
        return choice(keyword, value, ("range", "density", "none"))
    if not 0 < value < 1:
        raise IvqteError(f"support={value!r} is the share to trim by density. Write, say, 0.02.")
    return float(value)


# The keywords that belong to some methods only.
CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "propensity": partial(
        models.resolve, allowed=(Auto, Logit, Probit, Series, Kernel, Learner, Known)
    ),
    "trim": _trim,
    "target": partial(choice, allowed=("all", "treated")),
    "projection": partial(models.resolve, allowed=(Series, Kernel)),
    "smoother": partial(models.resolve, allowed=(Auto, Kernel, Series, Logit)),
    "match_on": partial(choice, allowed=("propensity", "covariates")),
    "adjust": _adjust,
    "counterfactual": lambda _, value: value,  # checked where it is read
    "support": _support,
    "link": partial(choice, allowed=("identity", "probit", "logit", "random_probit")),
    "loss": partial(choice, allowed=("ls", "ml")),
    "noncrossing": flag,
    "solver": partial(choice, allowed=("auto", "cvxpy")),
    "bandwidth": partial(choice, allowed=("robust", "paper")),
}
