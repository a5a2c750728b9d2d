"""The small frozen objects that name a first step."""

import numbers
from dataclasses import dataclass
from typing import Any, TypeAlias

from ivqte.errors import IvqteError, suggest


@dataclass(frozen=True)
class _WithTerms:
    terms: str | None = None

    def __post_init__(self) -> None:
        if not (self.terms is None or isinstance(self.terms, str)):
            raise IvqteError(
                f'terms must be a right-hand side such as "x1 + x2", not {self.terms!r}.'
            )


@dataclass(frozen=True)
class Logit(_WithTerms):
    """A logit, fitted by maximum likelihood. It is the default propensity score.

    `terms` is a right-hand side; "1" is a constant, and None means the formula's covariates.

    >>> score = Logit("poly(inc, 3) + age")
    >>> ivqte("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"), propensity=score).nobs
    9275
    """


@dataclass(frozen=True)
class Probit(_WithTerms):
    """A probit, fitted by maximum likelihood. `terms` is as for `Logit`.

    >>> ivqte("nettfa ~ p401k | e401k + inc", datasets.load("k401k"), propensity=Probit()).nobs
    9275
    """


@dataclass(frozen=True)
class Series(_WithTerms):
    """Least squares on `terms`, or with none, on a polynomial of cross-validated order.

    It serves as a propensity score, and as the projection that makes weights nonnegative. A
    projection's terms may contain the outcome.

    >>> fit = ivqte("nettfa ~ p401k | e401k + inc", datasets.load("k401k"), "kappa", 0.5,
    ...             propensity=Series(), projection=Series("poly(nettfa, 3) + inc"))
    >>> list(fit.tidy().term)
    ['p401k', 'inc', 'Intercept']
    """


@dataclass(frozen=True)
class Known:
    """A propensity score fixed by the design: a number, a column's name, or an array.

    >>> ivqte("re78 ~ treat", datasets.load("nsw"), quantiles=0.75, propensity=Known(0.4)).nobs
    445
    """

    column_or_number: Any

    def __post_init__(self) -> None:
        if self.is_number and not 0 < self.column_or_number < 1:
            raise IvqteError(
                f"Known({self.column_or_number!r}) is not a probability. Give a number strictly "
                "between 0 and 1, or the name of a column."
            )

    @property
    def is_number(self) -> bool:
        return isinstance(self.column_or_number, numbers.Real)

    @property
    def key(self) -> str:
        """The name of its column in a Design."""
        value = self.column_or_number
        return f"Known({value!r})" if isinstance(value, str) else "Known(...)"


Model: TypeAlias = Logit | Probit | Series | Known

_BY_NAME: dict[str, type] = {"logit": Logit, "probit": Probit, "series": Series}


def resolve(keyword: str, value: Any, allowed: tuple[type, ...]) -> Any:
    """The first step that `value` names, if `keyword` takes that kind."""
    names = [name for name, kind in _BY_NAME.items() if kind in allowed]
    if isinstance(value, str) and value in names:
        return _BY_NAME[value]()
    if isinstance(value, allowed):
        return value
    kinds = ", ".join(f"{kind.__name__}(...)" for kind in allowed)
    hint = f" {suggest(value, names)}" if isinstance(value, str) else ""
    shown = repr(value) if len(repr(value)) < 80 else f"a {type(value).__name__}"
    raise IvqteError(f"{keyword}= cannot be {shown} here. It takes one of {kinds}.{hint}")
