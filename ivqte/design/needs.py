"""What an estimator asks of the data besides the formula, and the terms of its first steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ivqte.design import groups
from ivqte.errors import IvqteError
from ivqte.files import frames
from ivqte.formula import foreign, syntax
from ivqte.formula.roles import Roles, apart_from_constant
from ivqte.formula.syntax import Term


@dataclass(frozen=True)
class Needs:
    """What the chosen estimator asks of the data besides the formula."""

    instrument: bool | None = None  # whether it must have one, or must not
    binary: bool = True  # one 0/1 treatment and one 0/1 instrument, and not any number of any kind
    arms: bool = False  # in place of a 0/1 treatment, it takes a category with several arms
    in_pairs: bool = False  # and compares them two at a time, so a stratum may lack one
    lost_outcomes: bool = False  # the rows that lack the outcome stay, with NaN for it
    regression: bool = False  # the treatment and the covariates enter one equation
    every_column: bool = False  # keep collinear columns for now: a second sample may differ in them
    population: Any = None  # that second sample, or the function that makes it
    terms: Sequence[str] = ()  # right-hand sides of first steps
    outcome_terms: Sequence[str] = ()  # those among them that may read the outcome
    models: Sequence[str] = ()  # and those that take in the absorbed factors
    absorbs: groups.Absorbs = "none"  # from how many levels it takes a factor without dummies
    arrays: Mapping[str, Any] = field(default_factory=dict)  # further columns, by a key of choice


def as_written(text: str, frame: pd.DataFrame) -> str:
    """Part of a formula, with R's dotted names of columns quoted."""
    return foreign.with_dotted_names(syntax.normalise(text), frames.names(frame))


def right_side(text: str, frame: pd.DataFrame) -> str:
    return as_written(text, frame).strip().removeprefix("~")


def first_step_terms(
    text: str, roles: Roles, frame: pd.DataFrame, needs: Needs
) -> tuple[Term, ...]:
    """Parse a first step's right-hand side. There, `.` stands for the formula's covariates."""
    written = right_side(text, frame)
    if len(syntax.split(written, "~")) > 1 or len(syntax.split(written, "|")) > 1 or not written:
        raise IvqteError(f'terms={text!r} must be a right-hand side, such as "x1 + x2" or "1".')
    side = syntax.parse_side(syntax.fill_dot(written, list(map(syntax.written, roles.covariates))))
    spans_constant = any(all(f.text.startswith("C(") for f in term) for term in side.terms)
    if side.drops_constant and not spans_constant:
        raise IvqteError(f'Every first step has a constant. Remove the "0" or "- 1" from {text!r}.')
    barred = {"the treatment": [roles.treatment]}
    barred["the instrument"] = [f for term in roles.instruments for f in term if len(term) == 1]
    if text not in needs.outcome_terms:
        barred["the outcome"] = [roles.outcome]
    read = [factor for term in side.terms for factor in term]
    for role, group in barred.items():
        for factor in group:
            is_inside = any(factor.text in f.unlagged_names for f in read)
            if factor in read or (factor.is_name and is_inside):
                raise IvqteError(
                    f"The terms {text!r} contain {factor}, which is {role}. Remove it from them."
                )
    return apart_from_constant(side.terms)
