"""Which estimator answers which call. A new estimator is one file and one row here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ivqte.design.build import Needs
from ivqte.design.roles import Roles
from ivqte.design.syntax import spell
from ivqte.errors import IvqteError, choice, listing
from ivqte.estimators.biprobit import biprobit
from ivqte.estimators.counterfactual import counterfactual
from ivqte.estimators.estimates import Estimates
from ivqte.estimators.kappa_means import kappa_means
from ivqte.estimators.kappa_quantiles import kappa_quantiles
from ivqte.estimators.matching import matching
from ivqte.estimators.two_stage import two_stage
from ivqte.estimators.weighting import weighting
from ivqte.first_step.models import Auto, Kernel, Known, Learner


@dataclass(frozen=True)
class Method:
    """An estimator, and the keywords it takes with and without an instrument (None: refused)."""

    run: Callable[..., Estimates]
    with_instrument: str | None
    without: str | None
    conditional: bool = False  # it fits a response function, so it takes treatment interactions
    binary: bool = True
    corrects: bool = False  # it takes `corrected`, which says whether vcov is "auto"


_SCORE = "propensity trim"
_PROJECTED = f"{_SCORE} projection"
_MATCHING = f"{_SCORE} target match_on smoother adjust support"
_CARRYING = "counterfactual target smoother support"
_PLANES = "noncrossing solver bandwidth"

# fmt: off
METHODS: dict[tuple[str, str], Method] = {
    ("ivqte", "kappa"):          Method(kappa_quantiles, f"{_PROJECTED} {_PLANES}", _PLANES, conditional=True),
    ("ivqte", "weighting"):      Method(weighting, f"{_PROJECTED} target", f"{_SCORE} target"),
    ("ivqte", "matching"):       Method(matching, _MATCHING, _MATCHING),
    ("ivqte", "counterfactual"): Method(counterfactual, None, _CARRYING, corrects=True),
    ("ivate", "kappa"):          Method(kappa_means, f"{_SCORE} link loss", "link loss", conditional=True),
    ("ivate", "weighting"):      Method(weighting, f"{_PROJECTED} target", f"{_SCORE} target", corrects=True),
    ("ivate", "matching"):       Method(matching, _MATCHING, _MATCHING),
    ("ivate", "counterfactual"): Method(counterfactual, None, _CARRYING, corrects=True),
    ("ivate", "2sls"):           Method(two_stage, "", None, conditional=True, binary=False),
    ("ivate", "biprobit"):       Method(biprobit, "", None, conditional=True),
}
# fmt: on


def choose(door: str, name: Any, roles: Roles, keywords: Mapping[str, Any]) -> tuple[str, Method]:
    """The method's name and row, once it is clear that it can use the formula and every keyword."""
    if name == "auto":
        name = "counterfactual" if "counterfactual" in keywords else "weighting"
    here = [method for front, method in METHODS if front == door]
    if isinstance(name, str) and name not in here and ("ivate", name) in METHODS:
        raise IvqteError(f"method={name!r} estimates an average effect. Call ivate(...) for it.")
    method = METHODS[door, choice("method", name, here)]
    taken = method.with_instrument if roles.instruments else method.without
    if taken is None:
        raise _refusal(name, roles)
    for keyword in keywords:
        if keyword not in taken.split():
            raise _ignored(door, name, keyword, bool(roles.instruments))
    _check_first_steps(name, keywords)
    if roles.interactions and not method.conditional:
        raise IvqteError(
            f"method={name!r} has no response function for {listing(spell(roles.interactions))} "
            'to enter. Use method="kappa", or fit each group by itself with subset=.'
        )
    return name, method


def _check_first_steps(name: str, keywords: Mapping[str, Any]) -> None:
    smoother = keywords.get("smoother", Auto())
    if isinstance(keywords.get("propensity"), Learner) and name != "weighting":
        raise IvqteError(
            f"method={name!r} has no orthogonal moment, so a Learner's error would escape its "
            'standard errors. Use method="weighting", or another first step.'
        )
    if name == "matching" and not isinstance(smoother, Auto | Kernel):
        raise IvqteError("Matching takes smoother=Kernel(...). For linear terms use adjust=.")
    if keywords.get("match_on") == "covariates":
        for keyword in keywords.keys() & _SCORE.split():
            raise IvqteError(
                f'match_on="covariates" uses no score and would ignore {keyword}=. Remove it.'
            )
    on_score = name == "matching" and keywords.get("match_on") != "covariates"
    if isinstance(smoother, Kernel) and not (smoother.log_odds or on_score):
        raise IvqteError("Kernel(log_odds=) applies to matching on the score only. Remove it.")


def _refusal(name: str, roles: Roles) -> IvqteError:
    if roles.instruments:
        return IvqteError(
            f"method={name!r} takes no instrument: it assumes selection on observables, and "
            "carrying an effect for compliers to another population needs further assumptions. "
            f'If the treatment is as good as random given the covariates, write "'
            f'{roles.spelled(None)}".'
        )
    return IvqteError(
        f'method={name!r} needs an instrument, as in "{roles.spelled("z")}". Without one, use '
        'method="kappa" for least squares, probit and logit.'
    )


def _ignored(door: str, name: str, keyword: str, instrumented: bool) -> IvqteError:
    users = [
        repr(method)
        for (front, method), row in METHODS.items()
        if front == door
        and keyword in ((row.with_instrument if instrumented else row.without) or "").split()
    ]
    case = "with an instrument" if instrumented else "without an instrument"
    others = f", or use method={' or '.join(users)}" if users else ""
    return IvqteError(f"method={name!r} {case} would ignore {keyword}=. Remove it{others}.")


def needs(method: Method, keywords: Mapping[str, Any]) -> Needs:
    """What the first steps among `keywords` ask of the data."""
    terms = {key: getattr(value, "terms", None) for key, value in keywords.items()}
    terms["adjust"] = keywords.get("adjust")
    projection = terms.pop("projection", None)
    covariate_terms = [text for text in terms.values() if text is not None]
    outcome_terms = [str(projection)] if projection not in (None, *covariate_terms) else []
    score = keywords.get("propensity")
    return Needs(
        method.binary,
        method.conditional,
        method.run is counterfactual,
        [*covariate_terms, *outcome_terms],
        outcome_terms,
        {score.key: score.column_or_number}
        if isinstance(score, Known) and not score.is_number
        else {},
    )
