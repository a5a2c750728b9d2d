"""The types of the estimators' keywords, and the check of a user's value against its type.

A `Literal` is a choice and a first step may be given by name. Any other rule is a function in
`Annotated`. A keyword that is `WithInstrument` is refused where there is none.
"""

import typing
from collections.abc import Mapping
from functools import cache
from types import UnionType
from typing import Annotated, Any, Literal, TypeAlias, TypeVar, Union, get_args, get_origin

from ivqte.base.arguments import flag, is_number
from ivqte.design.groups import Absorbs
from ivqte.design.needs import Needs
from ivqte.errors import IvqteError, choice
from ivqte.first_step import models
from ivqte.first_step.models import (
    Auto,
    Balancing,
    Kernel,
    Known,
    Learner,
    Logit,
    Model,
    Probit,
    Series,
)
from ivqte.first_step.scores.crump import CRUMP
from ivqte.formula.syntax import has_dot

_T = TypeVar("_T")
_WITH_INSTRUMENT = "with an instrument"


def _trim(keyword: str, value: Any) -> float | str | None:
    if value is None or (isinstance(value, str) and value == CRUMP):
        return value
    if not (is_number(value) and 0 <= value < 0.5):
        raise IvqteError(
            f'trim={value!r} must be at least 0 and below 0.5, "crump" for the cut that makes the '
            "variance least, or None to keep all."
        )
    return float(value)


def _terms(keyword: str, value: Any) -> str:
    if not isinstance(value, str):
        raise IvqteError(
            f'{keyword}={value!r} must be a right-hand side, such as "x1 + x2", or "." for the covariates.'
        )
    return value


def _support(keyword: str, value: Any) -> str | float:
    if not is_number(value):
        return choice(keyword, value, ("range", "density", "none"))
    if not 0 < value < 1:
        raise IvqteError(f"support={value!r} is the share to trim by density. Write, say, 0.02.")
    return float(value)


def _not_learnt(keyword: str, value: Any) -> Any:
    if isinstance(value, Learner):
        raise IvqteError(
            "This call has no orthogonal moment, so a Learner's error would escape its standard "
            'errors. Use method="weighting", or another first step.'
        )
    return models.resolve(keyword, value, (Auto, Logit, Probit, Balancing, Series, Kernel, Known))


WithInstrument: TypeAlias = Annotated[_T, _WITH_INSTRUMENT]
Propensity: TypeAlias = Annotated[Model, _not_learnt]
Trim: TypeAlias = Annotated[float | str | None, _trim]
Terms: TypeAlias = Annotated[str | None, _terms]
Convention: TypeAlias = Literal["stata"] | None
Target: TypeAlias = Literal["all", "treated", "untreated"]
Support: TypeAlias = Annotated[str | float, _support]


@cache
def _types(owner: type) -> dict[str, tuple[Any, ...]]:
    """Each field's type, followed by its annotations."""
    hints = typing.get_type_hints(owner, include_extras=True).items()
    return {name: get_args(h) if get_origin(h) is Annotated else (h,) for name, h in hints}


def keywords(owner: type, *, instrumented: bool = True) -> list[str]:
    return [k for k, kind in _types(owner).items() if instrumented or _WITH_INSTRUMENT not in kind]


def checked(owner: type[_T], given: Mapping[str, Any]) -> _T:
    """`owner` with those of the `given` keywords that are its own."""
    types = _types(owner)  # type: ignore[arg-type]
    return owner(**{k: _checked(k, value, *types[k]) for k, value in given.items() if k in types})


def _checked(keyword: str, value: Any, kind: Any, *annotations: Any) -> Any:
    for rule in filter(callable, annotations):
        return rule(keyword, value)
    either = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    kinds = tuple(each for each in either if each is not type(None))
    if get_origin(kinds[0]) is Literal:
        return choice(keyword, value, get_args(kinds[0]))
    if kinds[0] in get_args(Model):
        return models.resolve(keyword, value, kinds)
    if kind is bool:
        return flag(keyword, value)
    if not (isinstance(value, kinds) or (float in kinds and is_number(value))):
        raise IvqteError(f"{keyword}={value!r} has the wrong type. Give a {kinds[0].__name__}.")
    return value


def needs_of(*steps: Model | str | None, projection: Series | Kernel | None = None) -> Needs:
    """What some first steps, or right-hand sides, ask of the data."""
    texts = [step if isinstance(step, str) else getattr(step, "terms", None) for step in steps]
    terms = [text for text in texts if text is not None]
    projected_on = projection and projection.terms
    with_outcome = [t for t in [projected_on] if isinstance(t, str) and t not in terms]
    known = [step for step in steps if isinstance(step, Known) and not step.is_number]
    arrays = {score.key: score.column_or_number for score in known}
    modelled = [text for step in steps if (text := getattr(step, "terms", None)) is not None]
    modelled += filter(has_dot, with_outcome)
    absorbs: Absorbs = "several"
    if any(isinstance(step, Series) and step.terms is None for step in steps):
        absorbs = "many"  # it would multiply a few dozen dummies with the other covariates
    dense = any(isinstance(step, Kernel | Learner) for step in (*steps, projection))
    return Needs(
        terms=[*terms, *with_outcome],
        outcome_terms=with_outcome,
        models=modelled,
        absorbs="none" if dense else absorbs,
        arrays=arrays,
    )
