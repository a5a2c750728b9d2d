"""The small frozen objects that name a first step."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ivqte.base import arguments
from ivqte.base.parts import Part
from ivqte.base.storable import Storable
from ivqte.errors import IvqteError, choice, listing, suggest
from ivqte.numerics.kernel.shapes import KERNELS
from ivqte.numerics.kernel.smoother import RIDGE

Added: TypeAlias = tuple[str | float, ...]
# The types that follow each kind of added term.
_ADDED: dict[str, list[tuple[type, ...]]] = {
    **{kind: [(str,)] for kind in ("rank cubic", "rank quintic", "rank square", "square")},
    **{kind: [(str, str)] for kind in ("rank product", "product")},
    "step": [(str, numbers.Real), (str, numbers.Real, str, numbers.Real)],
}


@dataclass(frozen=True)
class _WithTerms(Storable, Part):
    terms: str | None = None

    def __post_init__(self) -> None:
        if not (self.terms is None or isinstance(self.terms, str)):
            raise IvqteError(
                f'terms must be a right-hand side such as "x1 + x2", not {self.terms!r}.'
            )


@dataclass(frozen=True)
class Logit(_WithTerms, stored_as="Logit"):
    """A logit, fitted by maximum likelihood on exactly the terms that you give.

    `terms` is a right-hand side; "1" is a constant, and None means the formula's covariates.

    >>> score = Logit("poly(inc, 3) + age")
    >>> ivqte("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"), propensity=score).nobs
    9275

    `added` and `recalibrated` fix what the default score would choose, and `fit.call()` writes them.
    Each added term is a kind and its variables: ("rank cubic", x), ("rank quintic", x) for the fourth
    and fifth powers, ("rank square", x), ("square", x), ("rank product", x, w), ("product", x, w),
    ("step", x, threshold) or ("step", x, threshold, w, threshold).
    """

    added: Sequence[Added] = field(default=(), kw_only=True, repr=False)
    recalibrated: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.flag("recalibrated", self.recalibrated)
        if not (isinstance(self.added, list | tuple) and all(map(_is_added, self.added))):
            raise IvqteError(
                'added= is a list of terms such as ("product", "age", "inc") or ("step", "age", 65), as '
                f"fit.call() writes them. Their kinds are {listing(_ADDED, 10)}."
            )
        object.__setattr__(self, "added", tuple(map(tuple, self.added)))
        if self.is_enlarged and self.terms is not None:
            raise IvqteError(
                "added= and recalibrated= build on the formula's covariates. Remove terms=."
            )

    @property
    def is_enlarged(self) -> bool:
        return bool(self.added) or self.recalibrated


def _is_added(term: Any) -> bool:
    if not (isinstance(term, list | tuple) and term and isinstance(term[0], str)):
        return False
    forms = (form for form in _ADDED.get(term[0], ()) if len(form) == len(term) - 1)
    return any(all(map(isinstance, term[1:], form)) for form in forms)


@dataclass(frozen=True)
class Probit(_WithTerms, stored_as="Probit"):
    """A probit, fitted by maximum likelihood. `terms` is as for `Logit`.

    >>> ivqte("nettfa ~ p401k | e401k + inc", datasets.load("k401k"), propensity=Probit()).nobs
    9275
    """


@dataclass(frozen=True)
class Balancing(_WithTerms, stored_as="Balancing"):
    """A logit that is fitted so that its weights balance the means of its terms exactly.

    It is Imai and Ratkovic's (2014) covariate balancing propensity score. With `target=`, the other
    arm is balanced to that one. `terms` is as for `Logit`.

    >>> fit = ivate("re78 ~ treat + age + educ", datasets.load("nsw"), propensity=Balancing())
    >>> bool(fit.diagnostics().balance.after.abs().max() < 1e-9)
    True
    """


@dataclass(frozen=True)
class Series(_WithTerms, stored_as="Series"):
    """Least squares on `terms`, or with none, on a polynomial of cross-validated order.

    It serves as a propensity score, and as the projection that makes weights nonnegative. A
    projection's terms may contain the outcome.

    >>> fit = ivqte("nettfa ~ p401k | e401k + inc", datasets.load("k401k"), "kappa", 0.5,
    ...             propensity=Series(), projection=Series("poly(nettfa, 3) + inc"))
    >>> list(fit.tidy().term)
    ['p401k', 'inc', 'Intercept']
    """


@dataclass(frozen=True)
class Known(Storable, stored_as="Known"):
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


@dataclass(frozen=True, kw_only=True)
class Kernel(_WithTerms, stored_as="Kernel"):
    """Kernel regression, as a `smoother`, a `propensity` or a `projection`.

    Parameters
    ----------
    degree
        1 for local linear and 0 for local constant. A higher `order` or a `boundary` implies 0.
    bandwidth
        A number, or one for each continuous variable, in the variables' own units; or "cv" to
        cross-validate. With None, a smoother uses the rule below and the other roles use "cv".
        A bandwidth that you give is never widened; otherwise sparse windows are.
    constant, rate
        The rule h = constant × standard deviation × n^(-rate), within each arm. The rate's
        default is 1/(k + 4) for k continuous variables.
    kernel, order, boundary
        "epanechnikov", "biweight", "triweight", "uniform", "triangular" or "gaussian"; its even
        order; and whether it adapts to the edges of the support.
    discrete
        The weight of a row whose category differs, from 0 (exact cells) to 1, or "cv". Factors
        and 0/1 columns are discrete.
    ridge
        Steadies a local linear fit whose neighbours all lie to one side.
    correct_bias
        Smoother only: add back the smoothed residuals. The default is to do so unless you chose
        the bandwidth, its rule, the order or the boundary.
    log_odds
        Matching on the score only: smooth on its log-odds (the default) or on the score itself.
    link
        Propensity only: "logit" for a local logit, or "identity" for local least squares.
    terms
        Propensity and projection only: the variables, as for `Logit`.

    Examples
    --------
    >>> plain = Kernel(degree=0, bandwidth=0.06, log_odds=False)
    >>> ivate("re78 ~ treat + age + educ", datasets.load("nsw"), "matching", smoother=plain).nobs
    445
    """

    degree: int | None = None
    bandwidth: float | Sequence[float] | str | None = None
    constant: float | None = None
    rate: float | None = None
    kernel: str = "epanechnikov"
    order: int = 2
    boundary: bool = False
    discrete: float | str = 0.0
    ridge: float = RIDGE
    correct_bias: bool | None = None
    log_odds: bool = True
    link: str = "logit"

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("kernel", self.kernel, KERNELS)
        choice("link", self.link, ("logit", "identity"))
        arguments.flag("boundary", self.boundary)
        arguments.flag("log_odds", self.log_odds)
        if self.correct_bias is not None:
            arguments.flag("correct_bias", self.correct_bias)
        if isinstance(self.bandwidth, str):
            choice("bandwidth", self.bandwidth, ("cv",))
        elif self.bandwidth is not None:
            widths = tuple(np.ravel(self.bandwidth).tolist())
            _require(bool(widths) and all(map(_positive, widths)), "bandwidth", 'positive, or "cv"')
            object.__setattr__(self, "bandwidth", widths if np.ndim(self.bandwidth) else widths[0])
        for name, value in (("constant", self.constant), ("rate", self.rate)):
            if value is not None:
                _require(_positive(value), name, "positive")
                _require(self.bandwidth is None, name, "left out when bandwidth is set")
        _require(self.degree in (None, 0, 1), "degree", "0 (local constant) or 1 (local linear)")
        _require(self.order in (2, 4, 6, 8), "order", "2, 4, 6 or 8")
        _require(self.is_plain or not self.degree, "degree", "0 with a higher order or a boundary")
        share = arguments.is_number(self.discrete) and 0 <= float(self.discrete) <= 1
        _require(share or self.discrete == "cv", "discrete", 'between 0 and 1, or "cv"')
        _require(self.ridge == 0 or _positive(self.ridge), "ridge", "zero or positive")

    @property
    def is_plain(self) -> bool:
        return self.order == 2 and not self.boundary

    @property
    def is_fixed(self) -> bool:
        """Whether the bandwidth is a number that the user gave."""
        return not (self.bandwidth is None or isinstance(self.bandwidth, str))

    @property
    def is_automatic(self) -> bool:
        return self.is_plain and not self.is_fixed and self.constant is None and self.rate is None


def _positive(value: Any) -> bool:
    return arguments.is_number(value) and 0 < value < np.inf


def _require(condition: bool, name: str, what: str) -> None:
    if not condition:
        raise IvqteError(f"In Kernel(...), {name} must be {what}.")


@dataclass(frozen=True)
class Learner(Storable, stored_as="Learner"):
    """A scikit-learn classifier as the first step of `method="weighting"`, cross-fitted.

    Copies of `estimator` learn the score and the outcome's conditional distribution on all folds
    but one, and the effect solves the orthogonal moment. `terms` is as for `Logit`.

    Forests and boosting give noisy or shrunken probabilities. Where the data show that, the score is
    recalibrated by a logit, and the weights are adjusted to balance the covariates exactly.
    `calibrate=False` uses the predictions as they come.

    >>> from sklearn.tree import DecisionTreeClassifier
    >>> tree = Learner(DecisionTreeClassifier(min_samples_leaf=300))
    >>> ivate("nettfa ~ p401k | e401k + inc + age", datasets.load("k401k"), propensity=tree).nobs
    9275
    """

    estimator: Any
    folds: int = 5
    terms: str | None = None
    calibrate: bool = True

    def __post_init__(self) -> None:
        _WithTerms(self.terms)
        arguments.flag("calibrate", self.calibrate)
        arguments.whole_number("folds", self.folds, 2)
        if not _is_classifier(self.estimator):
            raise IvqteError(
                "Learner takes a scikit-learn classifier that has predict_proba, such as "
                f"LogisticRegression(), not {self.estimator!r}."
            )


def _is_classifier(estimator: Any) -> bool:
    if isinstance(estimator, type) or not all(hasattr(estimator, n) for n in ("get_params", "fit")):
        return False
    # A stack that leaves its last classifier to the default has predict_proba only once it is fitted.
    is_stack = any(name.endswith("final_estimator") for name in estimator.get_params())
    return is_stack or hasattr(estimator, "predict_proba")


@dataclass(frozen=True)
class Auto:
    """What "auto" names: the package's own choice, made once it has seen the data."""


@dataclass(frozen=True)
class Splines(Auto, Part):
    """The flexible regression, which the default smoother may turn to, and which "splines" names."""


@dataclass(frozen=True)
class Line(Series):
    """The projection of Stata's ivqte: a straight line in the outcome and any covariates."""


Model: TypeAlias = Auto | Logit | Probit | Balancing | Series | Known | Kernel | Learner

_BY_NAME = {
    kind.__name__.lower(): kind
    for kind in (Auto, Logit, Probit, Balancing, Series, Kernel, Splines)
}
# Kernel's fields that belong to some roles only.
_ROLES = {
    "correct_bias": ("smoother",),
    "log_odds": ("smoother",),
    "link": ("propensity",),
    "terms": ("propensity", "projection"),
}


def refuse_log_odds(smoother: Model) -> None:
    if isinstance(smoother, Kernel) and not smoother.log_odds:
        raise IvqteError("Kernel(log_odds=) applies to matching on the score only. Remove it.")


def resolve(keyword: str, value: Any, allowed: tuple[type, ...]) -> Any:
    """The first step that `value` names, if `keyword` takes that kind."""
    names = [name for name, kind in _BY_NAME.items() if kind in allowed]
    if isinstance(value, str) and value in names:
        return _BY_NAME[value]()
    if isinstance(value, Logit) and value.is_enlarged and keyword != "propensity":
        raise IvqteError(
            f"added= and recalibrated= are for a propensity score. Remove them from {keyword}=."
        )
    if isinstance(value, allowed):
        for name, roles in _ROLES.items() if isinstance(value, Kernel) else ():
            unused = keyword not in roles and getattr(value, name) != getattr(Kernel(), name)
            _require(not unused, name, f"left out of a {keyword}, which would ignore it")
        return value
    kinds = ", ".join(f"{kind.__name__}(...)" for kind in allowed if not issubclass(kind, Auto))
    hint = f" {suggest(value, names)}" if isinstance(value, str) else ""
    shown = repr(value) if len(repr(value)) < 80 else f"a {type(value).__name__}"
    raise IvqteError(f"{keyword}= cannot be {shown} here. It takes one of {kinds}.{hint}")
